import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.ui.history import History


def trace(k, y):
    return {"k": list(k), "u": [[-v] for v in y], "y": [[v] for v in y], "setpoint": [None] * len(y)}


@given(st.integers(0, 2**32), st.integers(1, 3000), st.integers(1, 300))
def test_an_outline_has_each_columns_extremes_and_few_points(seed, ticks, columns):
    y, history = np.random.default_rng(seed).standard_cauchy(ticks), History(1, [0], 4 * 4000)
    for start in range(0, ticks, 700):
        history.add(trace(range(ticks)[start : start + 700], y[start : start + 700]))
    outline = history.outline(0, ticks - 1, columns)
    k, drawn, width = np.array(outline["k"]), np.array(outline["y"][0]), -(-ticks // columns)
    assert len(k) <= 2 * columns + 2 and (np.diff(k) >= 0).all()
    for column in range(0, ticks, width):
        own, true = drawn[(k >= column) & (k < column + width)], y[column : column + width]
        assert (own.min(), own.max()) == (true.min(), true.max())


def test_the_oldest_samples_make_room():
    history = History(1, [0], 4 * 400)
    for start in range(0, 5000, 100):
        history.add(trace(range(start, start + 100), range(start, start + 100)))
    oldest, newest = history.ticks
    assert newest == 4999 and 4600 <= oldest <= 4700
    assert history.outline(0, 4999, 5000)["y"] == [list(range(oldest, 5000))]


def test_no_line_is_drawn_across_lost_samples_or_a_new_count():
    history = History(1, [0], 4 * 400)
    history.add(trace([0, 1, 50, 51], [1, np.inf, 3, 4]))
    assert history.outline(0, 51, 100)["y"] == [[1, None, None, 3, 4]]
    history.add(trace([52, 0, 1], [5, 6, 7]))
    assert history.outline(0, 52, 100)["y"] == [[6, 7]]


@pytest.mark.parametrize(("goal", "turn"), [(0, 0), (180, 360), (-400, -360)])
def test_an_angle_is_drawn_in_the_turn_of_its_setpoint(goal, turn):
    """The daemon gives the reference in the turn of each reading."""
    history = History(1, [360], 4 * 400)
    history.add(trace(range(4), [359, 1, np.nan, 359]) | {"setpoint": [[360], [0], [0], None]}, goal)
    outline = history.outline(0, 3, 100)
    assert outline["y"] == [[turn - 1, turn + 1, None, 359]]
    assert outline["setpoint"] == [[turn, turn, turn, None]]
