import numpy as np
import pytest

from controller.core.limits import Limits
from tests.design.regulated import aimed, lqg, siso
from tests.support.offline_loop import OfflineLoop

ONE = np.ones(1)


@pytest.mark.parametrize("delay", range(10, 26))
def test_a_limit_cycle_is_found_though_the_heater_rests_in_every_other_swing(delay):
    gain = aimed(lqg(siso(0.99, 0.05), effort=0.01), 1.5 * ONE)
    loop = OfflineLoop(gain, Limits(0 * ONE, ONE, 0 * ONE, np.inf * ONE, -50 * ONE, 50 * ONE), np.inf)
    y, on_the_way = 1.5, [0.3] * delay
    for _ in range(5000):
        u = loop.u
        loop.take(u, y * ONE)
        on_the_way.append(u[0])
        y = 0.99 * y + 0.05 * on_the_way.pop(0)
    assert loop.alarm
