from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from controller.runtime.loop.deadlines import Deadlines


@given(st.lists(st.tuples(st.floats(0, 5), st.floats(0, 3)), min_size=2))
def test_deadlines_stay_on_their_grid_and_never_come_in_a_burst(delays):
    deadlines, now, sent, skipped = Deadlines(1.0, 0.0), 0.0, [], 0
    for work, oversleep in delays:
        deadline = deadlines.next(now + work)
        skipped += deadlines.skipped
        assert deadline == len(sent) + skipped
        now = max(deadline, now + work) + oversleep
        deadlines.met(now)
        sent.append(now)
    assert all(b - a >= 0.5 - 1e-9 for a, b in pairwise(sent))
