"""Gains that were learned with no working range. The right answers are those of the simulated physics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.design.levels.gentle import bandwidth_of, gentler
from controller.learning.adapt import words
from controller.learning.record import Record
from controller.model.change import Change, answer, transfer
from controller.model.gain import constant_gain
from controller.model.gain_file import gain_from_dict, gain_to_dict
from controller.runtime.ipc.jobs import Learn
from controller.runtime.learner.fit import fit
from controller.runtime.supervisor.modes import adaptation, commands
from controller.runtime.supervisor.modes.value import Entry
from sim_plant.rigs import SimRig, Simulation, Span
from tests.learning.adapt.test_following import a_load_with_each_step, change_inertia, sines, steps_with_loads
from tests.support.adapting import Adapting
from tests.support.learned import surveyed
from tests.support.shapes import LOOPS

pytestmark = pytest.mark.slow


def heater(x, u, load, quick):
    return quick * (300 * (u[0] - 0.05 * load) + 20 - x[0]) / 150, (x[0] - x[1]) / 4


def speed(x, u, load, quick):
    return (quick * (200 * (u[0] - 0.1 * load) - x[0]) / 40,)


def position(x, u, load, quick):
    return quick * (0.1 * (u[0] - 0.1 * load) - x[0]) / 15, x[0]


def runaway(x, u, load, quick):
    return (quick * (x[0] + 4 * (u[0] - 0.05 * load)) / 100,)


def zones(x, u, load, quick):
    """Only the first changes."""
    return quick * (200 * (u[0] - 0.05 * load) + 20 - x[0] + 0.3 * (x[1] - x[0])) / 100, (
        200 * u[1] + 20 - x[1] + 0.3 * (x[0] - x[1])
    ) / 60


def tanks(x, u, load, quick):
    """Each is filled and drained by both pumps, which take time to start. Only the first changes."""
    flows = quick * (x[0] + 0.3 * x[1] - 0.1 * load), x[1] - 0.4 * x[0]
    return *(u - x[:2]) / 3, *np.divide(flows, 40)


# x0, the input's limits, the output's, the setpoints, the noise and the dead time
FACTS = {
    heater: ((110.0, 110.0), (0, 1), (0, 260), (100, 125), 0.05, 6),
    speed: ((0.0,), (-1, 1), (-400, 400), (-25, 25), 0.3, 3),
    position: ((0.0, 0.0), (-1, 1), (-20, 20), (-1, 1), 0.004, 2),
    runaway: ((0.0,), (-1, 1), (-3, 3), (-0.3, 0.3), 0.003, 2),
    zones: ((80.0, 80.0), (0, 1), (0, 260), (72, 90), 0.05, 3),
}
TANKS = {tanks: ((0.0,) * 4, (-1, 1), (-20, 20), (-1, 1), 0.004, 1)}


def rig_of(rates, quick=1.0):
    x0, u, y, setpoints, noise, delay = (FACTS | TANKS)[rates]
    channels = 2 if rates in (zones, tanks) else 1
    return SimRig(
        name=rates.__name__,
        summary="",
        physics=lambda x, u, load, dt: np.add(x, dt * np.array(rates(x, np.ravel(u), load, quick))),
        sensors=lambda x, *_: x[-channels:],
        x0=x0,
        period=1.0,
        u_limits=Span(*u),
        y_limits=Span(*y),
        working_range=Span(*setpoints),
        dwell=300,
        noise=noise,
        delay=delay,
        channels=channels,
    )


def random_steps(rig):
    shares = np.random.default_rng(0).choice([-0.1, 0.1], (200, rig.channels))
    return np.repeat(shares, 8, axis=0) * rig.u_limits.width


@cache
def learned_at_the_middle(name):
    """Of a built-in rig's range, with no feedback. The survey's gain only takes it there."""
    rig = Adapting(LOOPS[name], surveyed(name), source="operator", dwells=6)
    start = constant_gain(np.mean(rig.inputs[-50:], axis=0), LOOPS[name].channels)
    u, y = start.u0 + random_steps(LOOPS[name]), []
    for one in u:
        y.append(rig.plant.read())
        rig.plant.hold(one)
    job = Learn("auto", Record(u, np.array(y)), start, None, None, 1.0, start.u0, None, None, True, True)
    return fit(replace(job, period=LOOPS[name].period, stable=True), lambda _: None).gain


@cache
def learned(rates, R=None):
    """Under a weak feedback, where the plant needs one."""
    rig = rig_of(rates)
    plant, m = Simulation(rig), rig.channels
    start = constant_gain(np.full(m, 0.0 if rig.u_limits.low else 0.3), m)
    if kp := {position: 0.2, runaway: 1.0, tanks: 0.2}.get(rates):
        start = replace(start, G1=np.zeros((m, m)), G2=np.eye(m, 2 * m, m), K=kp * np.eye(m))
    u, y = [], [np.zeros(m)]
    for step in random_steps(rig):
        u.append(start.u0 + step - (kp or 0) * y[-1])
        y.append(plant.read())
        plant.hold(u[-1])
    record = Record(np.array(u[100:]), np.array(y[101:]))
    job = Learn("auto", record, start, None, R and np.array([[R]]), 1.0, start.u0, None, None, True, True)
    return fit(job, lambda _: None).gain


def loop(rates, **options):
    return Adapting(rig_of(rates), learned(rates), **options)


def tour(rig, dwells=1.5):
    errors = [rig.go_to(share, dwells) for share in (0.9, 0.3, 0.7, 0.5)]
    assert rig.fault is None
    return np.mean(errors)


def quicken(rig, rates, quick):
    rig.plant.rig = rig_of(rates, quick)


@pytest.mark.parametrize("rates", FACTS)
@pytest.mark.parametrize("quick", [5, 3, 1 / 3])
def test_another_pace_is_learned_and_regulated_better(rates, quick):
    rig, fixed = loop(rates), loop(rates, source="operator")
    for one in rig, fixed:
        quicken(one, rates, quick)
    tour(rig)
    errors = [fixed.go_to(share, 1.5) for share in (0.9, 0.3, 0.7, 0.5) * 2]
    assert tour(rig) < 0.8 * np.mean(errors[4:]) and not fixed.adaptation.updates
    model, s = rig.modes.model, 1j * bandwidth_of(learned(rates))
    true = quick * (abs((15 * s + 1) / (15 * s + quick)) if rates is position else 1)
    found = answer(transfer(model.surveyed, 0).a, Change(*model.change[0]), s.imag)
    assert found == pytest.approx(true, rel=0.3)
    assert (model.change[1:] == Change()).all() and 1 <= rig.adaptation.updates <= 3
    assert rig.modes.current.entry.source == "learned" and rig.modes.rollback is None


@pytest.mark.parametrize("quick", [5, 3])
def test_two_outputs_that_integrate_get_an_update(quick):
    rig = loop(tanks)
    before = tour(rig)
    quicken(rig, tanks, quick)
    tour(rig)
    assert tour(rig) < before and rig.modes.current.entry.source == "learned"
    assert rig.modes.model.change == pytest.approx(np.array([Change(quick), Change()]), rel=0.15)


@pytest.mark.parametrize(
    ("name", "inertia"), [("twin_heaters", 3), ("cone_tank", 3), ("kettle", 3), ("room", 0.2), ("room", 3)]
)
def test_small_moves_show_another_mass_through_noise_and_weather(name, inertia):
    rig = Adapting(LOOPS[name], learned_at_the_middle(name))
    change_inertia(rig, inertia)
    for share in (0.65, 0.4, 0.6, 0.35) * (2 if (name, inertia) == ("room", 3) else 1):  # its moves are faint
        rig.go_to(share, 2)
    model, j = rig.modes.model, LOOPS[name].channels - 1
    found = answer(transfer(model.surveyed, j).a, Change(*model.change[j]), bandwidth_of(model))
    assert found == pytest.approx(1 / inertia, rel=0.3) and rig.fault is None


@pytest.mark.parametrize(("name", "seed"), [("hotend", 1), ("kettle", 2)])
def test_a_move_under_a_load_that_repeats_is_no_change(name, seed):
    rig, random = Adapting(LOOPS[name], learned_at_the_middle(name), seed), np.random.default_rng(seed)
    dwell = LOOPS[name].dwell
    for _ in range(6):
        rig.go_to(random.uniform(0.3, 0.7), 0)
        for angle in np.linspace(0, 2 * np.pi * np.exp(random.uniform(-0.5, 2)), dwell, endpoint=False):
            rig.plant.load = 0.5 - 0.5 * np.cos(angle)
            rig.run(1 / dwell)
    assert not rig.adaptation.updates and rig.fault is None


@pytest.mark.parametrize("rates", FACTS)
def test_a_doubled_dead_time_is_learned(rates):
    rig, added = loop(rates), rig_of(rates).delay + 1
    rig.plant._on_the_way.extend([rig.plant._on_the_way[-1]] * added)
    tour(rig)
    assert rig.modes.model.change[:, 3] == pytest.approx(added, rel=0.35)


@pytest.mark.parametrize("rates", FACTS | TANKS)
def test_nothing_drifts_on_a_plant_that_does_not_change(rates):
    rig, fixed = loop(rates, seed=2), loop(rates, seed=2, source="operator")
    for one in rig, fixed:
        for trouble in (tour, steps_with_loads, a_load_with_each_step, sines):
            trouble(one)
    assert rig.fault is None and rig.adaptation.changed is None
    assert np.allclose(rig.true, fixed.true, atol=1e-9)


@pytest.mark.parametrize("rates", [heater, speed, zones])
def test_the_gentle_gain_holds_the_plant_at_five_times_the_pace_and_at_a_third(rates):
    for quick in (5, 1, 1 / 3):
        rig = Adapting(rig_of(rates), gentler(learned(rates)), source="operator")
        quicken(rig, rates, quick)
        rig.go_to(0.6, 8)
        assert rig.go_to(0.6) < 0.02 and rig.fault is None


def test_a_swing_that_was_no_change_ends_on_the_very_same_gain():
    rig = loop(heater)
    rig.handle(adaptation.swung, rig.modes.current.entry, 0)
    assert rig.modes.current.entry.source == "gentle"
    rig.run(4)
    assert np.array_equal(rig.modes.current.entry.base.K, learned(heater).K) and not rig.adaptation.updates


def test_an_update_keeps_the_weights_of_the_latest_tuning():
    rig = loop(speed)
    rig.handle(commands.set_gain, Entry(learned(speed, R=40.0), "learned"))
    quicken(rig, speed, 1 / 3)
    tour(rig)
    assert rig.adaptation.updates and rig.modes.model.R == 40.0


def test_a_saved_gain_goes_on_adapting():
    gain = learned(heater)
    for quick in (1 / 3, 3, 1):
        rig = Adapting(rig_of(heater, quick), gain_from_dict(gain_to_dict(gain)))
        tour(rig)
        gain = rig.modes.model
        assert (1 if gain.change is None else gain.change[0, 0]) == pytest.approx(quick, rel=0.3)


def test_the_fits_doubt_covers_the_true_plant():
    plant = learned(speed).surveyed
    poles = [one[0].A[0, 0] for one in plant.draw(200)]
    assert abs(np.mean(poles) - (1 - 1 / 160) ** 4) < 4 * np.std(poles) < 0.001


def test_the_weather_is_no_mode_of_the_room():
    gain = learned_at_the_middle("room")
    lags = -LOOPS["room"].period / np.log(np.sort(np.linalg.eigvals(gain.surveyed.A)))
    assert len(gain.plant.A) == 4 and lags == pytest.approx([1800, 86400 / 4], rel=0.05)


def test_a_gain_with_nothing_to_check_an_update_by_stays_and_says_why():
    rig = Adapting(rig_of(speed), replace(learned(speed), surveyed=None))
    quicken(rig, speed, 1 / 3)
    tour(rig)
    assert not rig.adaptation.updates and rig.modes.fallback is None and words.FIXED in rig.adaptation.changed
