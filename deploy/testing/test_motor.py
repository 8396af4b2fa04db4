"""What a motor's speed loop must do. See docs/testing.md. In this folder, against a simulated motor:

pytest --etaloop-rig simulated.toml --etaloop-plant gearmotor --etaloop-lockstep
"""

import pytest


@pytest.mark.parametrize(("start", "end"), [(60, 140), (180, 100)])
def test_a_step_is_quick_and_clean(rig, start, end):
    rig.step([start], seconds=2)  # come to rest first
    response = rig.step([end], seconds=2)
    assert response.rise_time < 0.1
    assert response.overshoot < 0.1
    assert response.final_error < 2


def test_it_holds_its_speed(rig):
    rig.step([100], seconds=2)
    response = rig.record(seconds=3)
    assert response.iae < 6  # a mean error of 2 rad/s
    assert response.u.std() < 0.05


def test_the_measured_margins(rig):
    rig.step([100], seconds=2)
    rig.sweep()
    sweep = rig.get_sweep(wait=True)
    assert sweep["phase_margin"] > 30
    assert sweep["sensitivity_peak"] < 2.5
