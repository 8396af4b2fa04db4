import numpy as np
import pytest

from controller.learning.auto import learn
from controller.learning.record import Record
from tests.learning.auto.rigs import from_transfer, make_rig

pytestmark = pytest.mark.filterwarnings("error")


def motor(samples, friction, resolution, seed):
    """A DC motor near standstill, whose states are the current and the speed."""
    rng = np.random.default_rng(seed)
    u = 0.3 + rng.choice([-1.0, 1.0], (samples // 5, 1)).repeat(5, axis=0)
    y, current, speed = rng.normal(0, 0.02, u.shape), 0.0, 0.0
    for k in range(samples):
        y[k] += speed
        for _ in range(5):
            current += 0.05 * (u[k, 0] - 2 * current - 0.05 * speed)
            speed += 10 * (0.05 * current - 3e-4 * speed - friction * np.tanh(2 * speed))
    return Record(u, np.round(y / resolution) * resolution)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("friction", "resolution"), [(0, 0.5), (0.004, 0.2), (0.01, 0.001)])
def test_a_motor_with_dry_friction_or_a_coarse_sensor_keeps_its_two_states(friction, resolution, seed):
    assert learn(motor(4000, friction, resolution, seed)).evidence["order"] == 2


def test_a_curved_sensor_does_not_cost_a_plant_its_true_states():
    rig = make_rig(*from_transfer([2, 0.2, 8], np.polymul([1, 0.5], [1, 0.3, 9]), 0.15))
    record = rig.record(3000)
    gain = learn(Record(record.u, record.y + 0.03 * record.y**2 / record.y.std()), rig.Qy, rig.R)
    assert (gain.grade, gain.evidence["order"]) == ("firm", 3)
    assert rig.cost_ratio(gain) < 1.1
