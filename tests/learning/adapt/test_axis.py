"""An axis needs no input to rest, so only its speed tells a slipping sensor from a payload."""

from dataclasses import replace

import numpy as np
import pytest

from tests.learning.adapt.test_following import RIGS, change_inertia, loop, tour
from tests.learning.adapt.test_sliding import slide

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("share", [0.4, 0.65])
def test_a_reading_that_has_shrunk_is_not_learned_and_the_finding_clears_when_it_is_mended(share):
    rig = loop("servo", dwells=1)
    rig.sensor = lambda y: share * y
    for goal in (0.7, 0.3, 0.6, 0.4, 0.5):
        rig.go_to(goal)
    assert rig.fault is None and not rig.adaptation.updates
    assert "sensor" in rig.adaptation.changed
    rig.sensor = lambda y: y
    tour(rig)
    assert rig.adaptation.changed is None and not rig.adaptation.updates


@pytest.mark.parametrize("payload", [1.0, 2.5])
def test_one_that_slides_while_the_axis_works_is_a_fault_near_the_limit(payload):
    rig = loop("servo", dwells=1)
    change_inertia(rig, payload)
    tour(rig, 1.5)
    updates = rig.adaptation.updates
    slide(rig, 0.25, 24)
    for k in range(24):
        rig.go_to(0.1 + 0.8 * (k % 2))
    assert "had slipped" in rig.fault and rig.adaptation.updates == updates
    assert np.abs(rig.true).max() < 1.25 * RIGS["servo"].y_limits.high


@pytest.mark.parametrize(("name", "speeds"), [("stage", (0, 2)), ("stage", (2,)), ("servo", (1,))])
def test_a_payload_is_no_sensor(name, speeds):
    def laden(x, u, load, dt):
        light, heavy = (RIGS[name].physics(x, u, load, step) for step in (dt, dt / 3))
        return [heavy[i] if i in speeds else light[i] for i in range(len(x))]

    rig = loop(name, dwells=1)
    rig.plant.rig = replace(RIGS[name], physics=laden)
    for goal in (0.9, 0.1, 0.98, 0.02, 0.5):
        rig.go_to(goal, 1.5)
    assert rig.fault is None and "sensor" not in (rig.adaptation.changed or "")
