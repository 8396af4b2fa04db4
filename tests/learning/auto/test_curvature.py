import numpy as np
import pytest

from controller.learning.auto import learn
from controller.learning.record import Record
from tests.learning.auto.rigs import from_transfer, make_rig

pytestmark = pytest.mark.filterwarnings("error")


def motor(samples, friction, resolution, seed, gain=None):
    """A DC motor near standstill, whose states are the current and the speed. A gain's is disturbed."""
    rng = np.random.default_rng(seed)
    u = 0.3 + rng.choice([-1.0, 1.0], (samples // 5, 1)).repeat(5, axis=0)
    y, current, speed, eta = rng.normal(0, 0.02, u.shape), 0.0, 0.0, np.zeros(gain.states if gain else 0)
    for k in range(samples):
        y[k], load = np.round((y[k] + speed) / resolution) * resolution, 0.0
        if gain:
            u[k], load = gain.u0 - gain.K @ eta, rng.normal()
            eta = gain.G1 @ eta + gain.G2 @ np.r_[u[k] - gain.u0, y[k] - gain.y0]
        for _ in range(5):
            current += 0.05 * (u[k, 0] + load - 2 * current - 0.05 * speed)
            speed += 10 * (0.05 * current - 3e-4 * speed - friction * np.tanh(2 * speed))
    return Record(u, y)


@pytest.mark.parametrize(("friction", "resolution"), [(0, 0.5), (0.004, 0.2)])
def test_a_motor_with_some_friction_or_a_coarse_sensor_keeps_its_two_states(friction, resolution):
    assert learn(motor(4000, friction, resolution, 0)).evidence["order"] == 2


@pytest.mark.slow
def test_the_states_that_heavy_friction_adds_cost_little():
    def cost(gain):
        run = motor(3000, 0.01, 0.001, 2, gain)
        return (
            (run.y - gain.y0) ** 2 * gain.evidence["Qy"] + (run.u - gain.u0) ** 2 * gain.evidence["R"]
        ).mean()

    record = motor(4000, 0.01, 0.001, 1)
    assert cost(learn(record)) < 1.05 * cost(learn(record, order=2))


def test_a_curved_sensor_does_not_cost_a_plant_its_true_states():
    rig = make_rig(*from_transfer([2, 0.2, 8], np.polymul([1, 0.5], [1, 0.3, 9]), 0.15))
    record = rig.record(3000)
    gain = learn(Record(record.u, record.y + 0.03 * record.y**2 / record.y.std()), rig.Qy, rig.R)
    assert (gain.grade, gain.evidence["order"]) == ("firm", 3)
    assert rig.cost_ratio(gain) < 1.1
