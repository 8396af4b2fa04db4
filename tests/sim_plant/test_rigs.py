from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq

from protocol.errors import BadInput
from sim_plant.rigs import RIGS, Simulation, Span
from sim_plant.server import PlantServer
from tests.support.shapes import LOOPS, SHAPES


def play(simulation, inputs):
    """The readings, with a row for each tick."""
    return np.array([simulation.step(u)[0] for u in inputs])


def settled(name, u, ticks, load=False, strength=1.0):
    simulation = Simulation(RIGS[name])
    simulation.load, simulation.strength = load, strength
    for _ in range(ticks):
        simulation.hold([u])
    return simulation.true[0]


@pytest.mark.parametrize("rig", (LOOPS | SHAPES).values(), ids=LOOPS | SHAPES)
def test_a_copy_moves_as_a_single_rig_does(rig):
    inputs = np.random.default_rng(0).uniform(*rig.u_limits, (40, rig.channels, 3))
    together = play(Simulation(rig, seed=5, copies=3), inputs)
    np.testing.assert_allclose(together[:, :, 2], play(Simulation(rig, seed=5), inputs[:, :, 2]))
    assert together.shape == (40, rig.outputs, 3)
    assert (np.clip(together[0].T, *rig.y_limits) == together[0].T).all()


def test_rigs_come_to_rest_where_their_forces_balance():
    nozzle = brentq(lambda t: 0.068 * (t - 25) + 4e-11 * ((t + 273) ** 4 - 298**4) - 16, 25, 400)
    assert settled("hotend", 0.4, 8000) == pytest.approx(nozzle, abs=0.1)
    assert settled("cone_tank", 0.6, 1500) == pytest.approx((2 / 3.2) ** 2, abs=1e-3)
    assert settled("propeller_arm", 0.3**0.5, 1000) == pytest.approx(30, abs=0.1)
    assert settled("maglev", 1.0, 50) == pytest.approx(10)


@pytest.mark.parametrize(
    ("name", "u", "ticks", "expected"),
    [
        ("chamber", [0.25, 0.0], 3000, [22 + 100 / 2.5]),
        ("chamber", [0.0, 0.5], 3000, [(2.5 * 22 - 85 * 0.8) / (2.5 + 0.85)]),
        ("vat", [0.25], 4000, [20 + 1000 / 25, 60 + 1000 / 150]),
        ("drive", [12.0], 1000, [(0.6 - 0.008) / 0.00255, 12 - 0.05 * (0.6 - 0.008) / 0.00255]),
        ("column", [0.1, 0.05], 500, [1.28 - 0.945, 0.66 - 0.97]),
    ],
)
def test_shapes_come_to_rest_where_their_forces_balance(name, u, ticks, expected):
    simulation = Simulation(SHAPES[name])
    for _ in range(ticks):
        simulation.hold(u)
    assert simulation.true == pytest.approx(expected, abs=0.01)


def test_each_channel_has_its_own_limits_and_noise():
    chamber = replace(RIGS["chamber"], u_limits=Span.each((0, 1), (0.2, 0.5)))
    assert Simulation(chamber).step([7.0, 7.0])[1] == [1.0, 0.5]
    assert Simulation(chamber, copies=3).hold(np.zeros((2, 3))).tolist() == [[0.0] * 3, [0.2] * 3]
    assert play(Simulation(RIGS["drive"]), [[0.0]] * 500).std(axis=0) == pytest.approx([0.3, 0.04], rel=0.15)


def test_friction_load_and_strength_set_a_motors_speed():
    one_count = 2.0
    assert settled("gearmotor", 0.17, 100) == 0
    assert settled("gearmotor", 0.52, 200) == pytest.approx(140, abs=one_count)
    assert settled("gearmotor", 0.52, 200, load=True) == pytest.approx(98, abs=one_count)
    assert settled("gearmotor", 0.4, 200, strength=1.3) == pytest.approx(140, abs=one_count)


def test_readings_are_seeded_noisy_and_quantised():
    first, again, other = (play(Simulation(RIGS["hotend"], seed), [[0.0]] * 500) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    assert first.std() == pytest.approx(np.hypot(0.06, 0.1 / 12**0.5), rel=0.15)
    np.testing.assert_allclose(first, first.round(1))


def test_an_input_is_limited_at_once_and_acts_after_the_delay():
    rig = replace(RIGS["kettle"], noise=0.0, quantisation=0.0)
    late, prompt = (play(Simulation(each), [[1.0]] * 20) for each in (rig, replace(rig, delay=0)))
    np.testing.assert_allclose(late[3:], prompt[:-3])
    assert Simulation(rig).step([7.0])[1] == [1.0]


def test_a_rig_takes_the_flaws_of_a_linear_model_within_its_own_limits():
    simulation = Simulation(RIGS["hotend"], sensor_noise=0.0, sensor_offset=3.0, saturation=0.5)
    assert simulation.step([7.0]) == ([pytest.approx(28.0)], [0.5])
    assert simulation.step([-7.0])[1] == [0.0]


@pytest.mark.parametrize("name", ["kettle", "gearmotor"])
def test_another_period_samples_the_same_physics(name):
    rig = RIGS[name]
    usual = play(Simulation(rig), [[0.8]] * 91)[-1]
    assert play(Simulation(rig.at_period(3 * rig.period)), [[0.8]] * 31)[-1] == pytest.approx(usual, rel=0.01)
    with pytest.raises(BadInput, match="too far"):
        rig.at_period(1e6)


@pytest.mark.parametrize(("period", "warns"), [(0.3, False), (0.01, True)])
def test_a_plant_warns_of_a_rig_file_with_another_period(capsys, period, warns):
    hello = {"type": "hello", "version": 1, "period": period, "timeout": 1.0, "u_safe": [0.0]}
    transport = SimpleNamespace(receive=lambda _: hello, send=lambda _: None)
    PlantServer(Simulation(RIGS["hotend"]), transport, "host", 0.3).turn()
    said = capsys.readouterr().err
    assert ("moves 0.3 s on each tick, and the rig file's period is 0.01 s" in said) is bool(said) is warns
