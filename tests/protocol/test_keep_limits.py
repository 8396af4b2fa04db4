from math import inf
from pathlib import Path

import numpy as np
import pytest

from controller.runtime.supervisor.rig_setup import limits_of
from protocol.errors import BadInput
from protocol.rig import Rig
from tests.support.processes import toml


def limits(y_min, y_max, channels=None, **regulation):
    content = {
        "period": 1.0,
        "plant": {"driver": "zmq"},
        "limits": {"u_min": 0.0, "u_max": 1.0, "y_min": y_min, "y_max": y_max},
        "excitation": {"amplitude": 0.1},
        "channels": channels or {},
        "regulation": regulation,
    }
    rig = Rig(Path("rig.toml"), toml(content))
    return limits_of(rig, rig.channels(np.size(y_min)))


@pytest.mark.parametrize(
    ("y_min", "y_max", "more", "low", "high"),
    [
        (0, 100, {}, [5], [95]),
        (0, 100, {"setpoint": 98}, [5], [99]),
        (0, 100, {"setpoint_min": 4, "setpoint_max": 60}, [2], [95]),
        (-inf, 6, {}, [-inf], [5.7]),
        (-inf, inf, {}, [-inf], [inf]),
        (0, 360, {"channels": {"wrap": 360}}, [-inf], [inf]),
        (0, 200, {"channels": {"wrap": 360}}, [10], [190]),
        ([0] * 4, 20, {"channels": {"roles": ["held", "free", "monitor", "disturbance"]}},
         [1, 1, 1, -inf], [19, 19, 19, inf]),
        ([0, -9], [100, 9], {"keep_max": [inf, 6]}, [5, -8.1], [inf, 6]),
        (0, 100, {"keep_max": 60, "setpoint": 60}, [5], [60]),
    ],
)  # fmt: skip
def test_the_keep_limits_are_as_written_or_a_little_inside_the_fault_limits(y_min, y_max, more, low, high):
    found = limits(y_min, y_max, **more)
    np.testing.assert_allclose([found.keep_min, found.keep_max], [low, high])


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"keep_max": [50, 100]}, "keep_max is 100 for output 2. It must lie between limits.y_min and y_max"),
        ({"keep_min": -1}, "keep_min is -1 for output 1. It must lie between"),
        ({"keep_min": 50, "keep_max": 40}, "keep_min must be below keep_max"),
        ({"keep_min": inf}, "keep_min must be below keep_max"),
        ({"keep_max": [1, 2, 3]}, "one for each of 3"),
        ({"keep_max": "high"}, "wanted a number"),
        ({"keep_max": 50, "setpoint": [40, 60]}, "output 2, and regulation.setpoint lies beyond it, at 60"),
        ({"keep_min": 20, "setpoint_min": 10, "setpoint_max": 30}, "the working range lies beyond it, at 10"),
        ({"keep_max": 50, "channels": {"roles": ["held", "disturbance"]}}, "a disturbance.*Give it inf"),
        ({"keep_min": 5, "channels": {"wrap": [0, 100]}}, "an angle that may go round. Give it -inf"),
    ],
)  # fmt: skip
def test_a_keep_limit_that_cannot_be_meant_is_refused(more, words):
    with pytest.raises(BadInput, match=words):
        limits([0, 0], [100, 100], **more)


def test_only_a_written_keep_limit_rules_a_setpoint_out():
    found = limits([0, 0], [100, 100], {"roles": ["free", "held"]}, keep_max=[20, 80])
    assert found.unkept(np.array([[1.0], [80.0]])) is None
    assert "81 for y2 is beyond regulation.keep_max = 80" in found.unkept(np.array([81.0]))
