"""Arming a rig that is still moving, before the guard knows its sensor's noise."""

import numpy as np
import pytest

from tests.runtime.operated import Operated

TABLES = {
    "period": 0.005,
    "limits": {"u_min": [0.0], "u_max": [2.0]},
    "excitation": {"amplitude": 0.2, "seed": 0},
    "learning": {"u0": [1.0]},
}


class Tank:
    def __init__(self):
        self.true = [1.0]

    def read(self):
        return np.array(self.true)

    def advance(self, u):
        self.true = [max(self.true[0] + 0.05 * (u - self.true[0] ** 0.5), 0.0)]


@pytest.mark.slow
def test_a_quick_answer_is_not_taken_for_noise_but_none_is_a_fault(bench):
    rig = Operated(bench, Tank(), TABLES)
    rig.learn()
    rig.set_setpoint([1.2])
    for pause in (2, 5, 7, 12, 30):
        rig.run(60)
        assert rig.true(1)[0] == pytest.approx(1.2, abs=0.01)
        rig.do("stop")
        rig.drift(pause)
        rig.do("arm", resume=True)
    rig.run(60)
    rig.do("stop")
    rig.drift(7)
    rig.freeze()
    rig.do("arm", resume=True)
    assert "frozen" in rig.drift(30)["fault"]
    assert rig.true(30).max() < 1.3
