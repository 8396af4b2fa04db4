"""The reference governor, judged by what a simulated rig does."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.reference import Route
from controller.design.governor import governed_law, plan_governor
from controller.design.moves import shaped_ramp
from controller.design.simulator import ramps, simulate
from controller.model.gain import constant_gain
from controller.tools.bench.gains import surveyed_gain
from sim_plant.rigs import Simulation
from tests.design.regulated import Plant, aimed, bounds, lqg
from tests.support.allocation import peak_while_ticking
from tests.support.governed import governed_tick, kept_limits, true_gain
from tests.support.shapes import SHAPES

inf = np.inf


class Linear:
    """A `Plant` with the ways of a `Simulation`. The load is at the input."""

    def __init__(self, plant):
        self.plant, self.x, self.load = plant, np.zeros(len(plant.A)), 0.0

    @property
    def true(self):
        return self.plant.C @ self.x

    def read(self):
        return self.true

    def hold(self, u):
        self.x = self.plant.A @ self.x + self.plant.B @ (u + self.load)
        return u


def play(tick, plant, goal, ticks):
    """Rows of u, of the true y, and of what held the rig back."""
    tick.move(Route.to(np.array(goal, float, ndmin=1)))
    tick.command()
    rows = []
    for _ in range(ticks):
        true, y = plant.true, plant.read()
        rows.append((plant.hold(np.array(tick.u)), true, tick.holding))
        tick.prepare()
        tick.sample[:] = np.r_[rows[-1][0], y].data
        assert tick.step()
    return map(np.array, zip(*rows, strict=True))


def on_rig(rig, gain, governed=True):
    plant = Simulation(rig)
    return governed_tick(gain, kept_limits(rig), plant.read(), governed), plant


def excess(rig, y):
    """The most of the way from its keep limit to its fault limit that the free output went."""
    keep, fault = rig.bounds["keep"][:, 1], rig.bounds["y"][:, 1]
    return ((y[:, 1:] - keep) / (fault - keep)).max()


def kept(gain, low=-inf, high=inf, y=inf, **more):
    low, high = (np.full(gain.outputs, end, float) for end in (low, high))
    return replace(bounds(gain, 1e3, y), roles=gain.roles, keep_min=low, keep_max=high, **more)


@pytest.mark.parametrize("strength", [0.8, 1.0, 1.3])
@pytest.mark.parametrize("name", ["vat", "drive", "crane", "cart_pole"])
def test_a_free_output_rides_its_limit_though_the_model_is_off(name, strength):
    rig, reached = SHAPES[name], []
    for governed in (True, False):
        tick, plant = on_rig(rig, true_gain(name, strength), governed)
        reached.append(-inf)
        for share in (0.0, 1.0):
            _, y, _ = play(tick, plant, goal := rig.working_range.at(share), 2 * rig.dwell)
            reached[-1] = max(reached[-1], excess(rig, y))
        assert not governed or abs(y[-1, 0] - goal) < 0.01 * rig.working_range.width
    assert -0.25 < reached[0] < 0.25 and reached[1] > reached[0] + 0.25


def test_a_fierce_gain_is_not_let_saturate_until_the_pole_falls():
    rig, gain = SHAPES["cart_pole"], true_gain("cart_pole", thrift=1e-5)
    tick, plant = on_rig(rig, gain)
    for goal in (0.08, -0.4, 0.4):
        _, y, _ = play(tick, plant, goal, 800)
        assert excess(rig, y) < 0.1 and y[-1, 0] == pytest.approx(goal, abs=0.01)
    assert excess(rig, list(play(*on_rig(rig, gain, False), 0.4, 60))[1]) > 1
    assert shaped_ramp(gain, np.zeros(1), np.array([0.4]), kept_limits(rig)) == 0


def test_a_noisy_rig_rides_further_inside():
    rig = SHAPES["drive"]
    rig, means, excesses = replace(rig, noise=12 * np.array(rig.noise)), [], []
    for expected in (12.0, 1.0):
        _, y, _ = play(*on_rig(rig, true_gain("drive", noise=expected)), 350, 200)
        means.append(y[20:, 1].mean())
        excesses.append(excess(rig, y))
    assert means[0] > 4 and excesses[0] < 0.15 < excesses[1]


def test_under_an_overload_the_speed_gives_way_and_comes_back():
    rig = SHAPES["drive"]
    tick, plant = on_rig(rig, true_gain("drive"))
    play(tick, plant, 300, 500)
    plant.load = 2.7
    _, y, holding = play(tick, plant, 300, 300)
    assert excess(rig, y) < 0.2 and y[-1, 0] < 250 and (holding[50:] == 2).all()
    assert 5.8 < y[50:, 1].mean() < 6
    plant.load = 0
    _, y, holding = play(tick, plant, 300, 300)
    assert excess(rig, y) < 0.2 and y[-1, 0] == pytest.approx(300, abs=1) and not holding[-100:].any()


def test_away_from_a_limit_every_input_is_the_same_to_the_bit():
    rig = SHAPES["cart_pole"]
    ours, theirs = (next(play(*on_rig(rig, true_gain(rig.name), on), 0.1, 400)) for on in (True, False))
    assert (ours == theirs).all()


def test_a_limit_is_not_blamed_while_the_input_is_at_its_own():
    u, _, holding = play(*on_rig(SHAPES["vat"], true_gain("vat")), 70, 400)
    assert (u == 1).any() and not holding[u[:, 0] == 1].any() and (holding == 2).any()


def ringing(delay=0, effort=30.0):
    """A resonance behind a dead time, under a gain that lets it overshoot."""
    A = np.eye(2 + delay, k=1)
    A[:2, :2] = [[1.9, -0.94], [1, 0]]
    A[1, 2:], A[0, 2:3] = 0, 0.04
    B = np.eye(2 + delay)[:, [-1]] if delay else np.array([[0.04], [0]])
    plant = Plant(A, B, np.eye(1, 2 + delay))
    return plant, aimed(lqg(plant, effort=effort))


@pytest.mark.parametrize("delay", [0, 40])
def test_a_held_output_does_not_overshoot_its_limit(delay):
    plant, gain = ringing(delay)
    limits = kept(gain, high=1.02, y=1.2)
    ours, theirs = (
        list(play(governed_tick(gain, limits, np.zeros(1), on), Linear(plant), 1, 600))[1]
        for on in (True, False)
    )
    assert ours.max() < 1.04 and theirs.max() > 1.3 and ours[-1] == pytest.approx(1, abs=1e-3)


def test_a_default_limit_makes_room_for_a_setpoint_and_for_a_start_beyond_it():
    plant, gain = ringing()
    limits, rig = kept(gain, -0.9, 0.9, y=1.0, keep_written=(False, False)), Linear(plant)
    tick = governed_tick(gain, limits, np.zeros(1))
    for goal in (0.96, -0.96, 0.0):
        _, y, _ = play(tick, rig, goal, 600)
        assert abs(y).max() < limits.y_max[0] and y[-1] == pytest.approx(goal, abs=1e-3)


def test_a_ramp_from_outside_a_limit_keeps_its_pace():
    plant, gain = ringing()
    tick, rig, followed = governed_tick(gain, kept(gain, low=0.5), np.zeros(1)), Linear(plant), []
    tick.move(Route.to(np.ones(1), 399))
    for _ in range(400):
        y, u = rig.read(), rig.hold(np.array(tick.u))
        followed.append(tick.followed[0])
        tick.prepare()
        tick.sample[:] = np.r_[u, y].data
        tick.step()
    assert followed == pytest.approx(np.arange(1, 401) / 400, abs=0.01)


def test_one_setpoint_that_is_held_back_stops_no_other():
    """The free output is the first held one, and a twentieth of the second."""
    plant = Plant(0.9 * np.eye(2), 0.1 * np.eye(2), np.array([[1, 0], [0, 1], [1, 0.05]]))
    gain = lqg(plant)
    gain = replace(gain, roles=replace(gain.roles, names=("held", "held", "free")))
    gain = aimed(gain, np.zeros(2))
    tick = governed_tick(gain, kept(gain, high=[inf, inf, 0.5]), np.zeros(3))
    _, y, holding = play(tick, Linear(plant), [1, 2], 400)
    assert y[:, 2].max() < 0.52 and y[-1] == pytest.approx([0.4, 2, 0.5], abs=0.01) and holding[-1] == 3


def test_limits_that_cannot_both_be_kept_share_the_excess():
    """A load holds the two outputs 3 apart, and each must be within ±1."""
    plant = Plant(0.9 * np.eye(1), 0.1 * np.eye(1), np.ones((2, 1)))
    gain = lqg(plant)
    gain = aimed(replace(gain, roles=replace(gain.roles, names=("held", "free"))), np.zeros(1))
    rig = Linear(plant)
    rig.read = lambda: rig.true + np.array([0, 3])
    _, y, _ = play(governed_tick(gain, kept(gain, -1, 1), np.zeros(2)), rig, 0, 600)
    assert -1.9 < y[-1, 0] < -1.1 and np.ptp(y[-100:, 0]) < 0.01


def test_a_survey_s_limits_stand_in_for_the_rig_s():
    rig = SHAPES["drive"]
    gain = replace(true_gain("drive"), keep=np.array([[-inf, -3], [inf, 3]]))
    _, y, _ = play(*on_rig(rig, gain), 200, 200)
    assert y[:, 1].max() == pytest.approx(3, abs=0.3)


def test_no_model_or_no_limit_means_no_governor():
    gain, bare = true_gain("drive"), constant_gain(np.zeros(1), 2)
    assert plan_governor(gain, kept(gain)) is None
    assert plan_governor(bare, kept(bare, -1, 1)) is None
    assert plan_governor(replace(gain, K=-gain.K), kept(gain, -1, 1)) is None


def test_the_simulator_sees_the_limit_and_needs_no_ramp_for_it():
    gain, limits = true_gain("drive"), kept_limits(SHAPES["drive"])
    starts, goal = np.array([[50.0], [350.0]]), np.array([200.0])
    run = simulate(gain.plant, limits, governed_law(gain, limits), starts, ramps(starts, goal, 0, 300))
    y = np.array([y for _, y in run])
    assert abs(y[..., 1]).max(axis=0) == pytest.approx(6, abs=0.1)
    assert y[-1, :, 0] == pytest.approx(200, abs=0.5)
    assert shaped_ramp(gain, starts[0], goal, limits) == 0


def test_a_scheduled_gain_s_rows_foretell_its_own_model():
    gain = surveyed_gain()
    limits = replace(kept(gain, high=100.0), u_min=np.array([-25.0]), u_max=np.array([25.0]))
    plan, schedule = plan_governor(gain, limits), gain.schedule
    for level, rows in list(zip(plan.levels, plan.rows, strict=True))[1:-1]:
        z = np.r_[schedule.state_at_rest(level), schedule.tables.holding_at(level), 0, level + 0.2, 1]
        run = simulate(gain.plant, limits, governed_law(gain, limits), level[None], [level + 0.2] * 600)
        y, foretold = np.array([y for _, y in run]).ravel(), rows[0] @ z
        assert foretold[-1] == pytest.approx(y[-1], abs=0.002)
        assert foretold.max() == pytest.approx(y.max(), abs=0.01)


@pytest.mark.parametrize("scheduled", [False, True])
def test_riding_a_limit_allocates_nothing(scheduled):
    gain = surveyed_gain() if scheduled else true_gain("drive")
    limits = kept(gain, high=0.01) if scheduled else kept_limits(SHAPES["drive"])
    tick = governed_tick(gain, limits, gain.y0)
    tick.move(Route.to(gain.setpoint + 100 * (not scheduled)))
    rows = np.r_[gain.u0, gain.y0] + np.random.default_rng(0).normal(size=(1500, gain.inputs + gain.outputs))
    held = [0.0]

    def count():
        held[0] += tick.holding != 0

    assert peak_while_ticking(tick, rows, count) == 0 and held[0] > 100
