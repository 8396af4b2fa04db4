import pickle
import random
import tracemalloc
from contextlib import suppress
from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tclab import TCLabModel

from controller.core.monitor.monitor import Monitor
from controller.design.monitor_plan import plan_monitor
from controller.design.setpoint import with_setpoint
from controller.design.warm_start import warm_state
from controller.learning import auto
from controller.learning.record import Record
from protocol.errors import Refusal
from protocol.gain import constant_gain
from tests.core.monitor.scenes import CHANGES, FAILURES, HARMLESS, aimed, play, quiet_scene, unstable
from tests.design.regulated import explore, in_units, lqg, random_plant, siso

LAG = siso(0.9, 0.4)
WIDE = np.full(1, np.inf)


def scenes(stage, ticks, *, integral=True):
    """The event on plants of several kinds, with and without output limits, just after the swap and later."""
    for seed, (m, p, pole) in enumerate(
        [(1, 1, None), (2, 2, None), (1, 1, 1.0), (2, 1, 1.02), (1, 2, None)]
    ):
        rng = np.random.default_rng(seed)
        plant = random_plant(rng, m, p, pole)
        gain = lqg(plant, effort=0.1)
        with suppress(Refusal):
            gain = aimed(gain) if integral and seed % 2 else gain
            yield stage(
                rng, quiet_scene(rng, plant, gain, ticks, limited=seed != 1, at=5 if seed < 3 else 400)
            )


def reason_for(errors, limit=WIDE, saturated=False):
    """What a monitor says of an output that it predicted to stay at zero."""
    monitor, zero = Monitor(plan_monitor(lqg(LAG), -limit, limit)), np.zeros(1)
    noisy = errors + 0.02 * np.random.default_rng(0).normal(size=len(errors))
    return next(filter(None, (monitor.update(y, zero, saturated, False) for y in noisy[:, None])), None)


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_events_cause_no_rollback(name):
    outcomes = [play(scene) for scene in scenes(HARMLESS[name], 1500)]
    assert len(outcomes) >= 3 and [outcome.reason for outcome in outcomes] == [None] * len(outcomes)


@pytest.mark.parametrize("name", CHANGES | FAILURES)
def test_harm_is_seen_before_a_limit_trips(name):
    staged = list(scenes((CHANGES | FAILURES)[name], 10_000, integral=name != "slow drift"))
    harmed = [scene for scene in staged if name in FAILURES or unstable(scene)]
    assert harmed
    for scene in harmed:
        outcome = play(scene)
        assert outcome.reason and outcome.tick > scene.at


def test_an_unchanged_plant_runs_100_000_ticks_and_then_a_change_is_seen():
    rng = np.random.default_rng(7)
    plant = random_plant(rng, 2, 2)
    gain = aimed(auto.learn(explore(rng, plant, 2000)[0]))
    outcome = play(CHANGES["sign flip"](rng, quiet_scene(rng, plant, gain, 110_000, at=100_000)))
    assert outcome.reason and outcome.tick > 100_000


def test_the_verdict_does_not_depend_on_units():
    rng, plant = np.random.default_rng(0), random_plant(np.random.default_rng(3), 2, 2)
    unit = np.array([1e-9, 1e7])
    scene = CHANGES["sign flip"](rng, quiet_scene(rng, plant, aimed(lqg(plant)), 3000))
    other, gain = in_units(plant, lqg(plant), np.ones(2), unit)
    changed = other._replace(B=-other.B)
    scaled = replace(
        scene, plant=other, changed=changed, gain=aimed(gain), misreading=scene.misreading * unit
    )
    assert play(scene).reason and play(scaled)[:3] == play(scene)[:3]


TICKS = np.arange(3000.0)


@pytest.mark.parametrize(
    ("errors", "options", "words"),
    [
        (0.1 * 1.05 ** TICKS[:150], {}, "grows exponentially"),
        (0.1 * (-1.05) ** TICKS[:150], {}, "grows exponentially"),
        (0.001 * TICKS, {}, "drifting"),
        (np.sin(TICKS / 3), {}, "keeps oscillating"),
        (0.2 * np.sin(TICKS), {"saturated": True}, "keeps oscillating"),
        (np.ones(1000), {"saturated": True}, "input stays at its limit"),
        (0.1 * TICKS[:20], {"limit": np.full(1, 2.0)}, "about to cross its limit"),
    ],
)
def test_the_reason_names_the_symptom(errors, options, words):
    assert words in reason_for(errors, **options)


@pytest.mark.parametrize(
    ("errors", "options"),
    [
        (5.0 * (TICKS % 500 > 490), {}),
        (2.0 * (TICKS // 1000), {}),
        (5 * np.sin(TICKS / 3) * np.exp(-TICKS / 200), {}),
        (1.9 * np.exp(-TICKS / 100), {"limit": np.full(1, 2.0)}),
        (5 * np.exp(-TICKS / 2000), {"saturated": True}),
    ],
    ids=["repeated pulses", "two loads", "ringing that dies", "leaving a limit", "a long saturated move"],
)
def test_what_passes_or_settles_is_let_be(errors, options):
    assert reason_for(errors, **options) is None


def test_setpoints_on_the_tclab_simulator():
    random.seed(0)
    lab, us, ys = TCLabModel(synced=False), [], []

    def exchange(u):
        us.append(u)
        ys.append(np.array([lab.T1, lab.T2]))
        lab.Q1(u[0]), lab.Q2(u[1])
        lab.update(5 * len(us))
        return ys[-1]

    for u in 40 + 20 * np.random.default_rng(0).choice([-1.0, 1.0], (1500, 2)):
        exchange(u)
    learned = auto.learn(Record(np.array(us), np.array(ys)), np.eye(2), 0.01 * np.eye(2))
    low, high = np.zeros(2), np.full(2, 85.0)
    for setpoint in np.array([[70.0, 50.0], [30.0, 28.0], [40.0, 45.0]]):
        gain = with_setpoint(learned, setpoint, low, np.full(2, 100.0), low, high)
        monitor, eta = Monitor(plan_monitor(gain, low, high)), warm_state(gain, np.array(us), np.array(ys))
        for _ in range(500):
            u = np.clip(gain.u0 - gain.K @ eta, 0, 100)
            y = exchange(u)
            assert monitor.update(y, gain.y0 + gain.predictor.C @ eta, 0 in u or 100 in u, False) is None
            eta = gain.G1 @ eta + gain.G2 @ np.concatenate([u - gain.u0, y - gain.y0])
        assert np.mean(ys[-100:], axis=0) == pytest.approx(setpoint, abs=0.1)


readings = st.one_of(st.sampled_from([0.0, 1.0, -1.0, 2.0, -3.0]), st.floats())
stretches = st.tuples(readings, readings, st.sampled_from([1, -2, 1.5]), st.integers(1, 40), st.booleans())


@settings(max_examples=300)
@given(st.lists(stretches, max_size=20), st.sampled_from([0.0, 4.0, np.inf]), st.booleans())
def test_no_signal_makes_the_watch_raise(signal, limit, exploring):
    monitor = Monitor(plan_monitor(lqg(LAG), np.full(1, -limit), np.full(1, limit)))
    for y, predicted, growth, ticks, saturated in signal:
        for k in range(ticks):
            reason = monitor.update(np.array([y * growth**k]), np.array([predicted]), saturated, exploring)
            assert reason is None or reason.startswith("output 1 ")


def test_a_first_swing_of_no_size_is_no_base_for_growth():
    monitor = Monitor(plan_monitor(lqg(LAG), np.full(1, -9.0), np.full(1, 9.0)))
    assert not any(monitor.update(y, np.zeros(1), False, False) for y in np.array([[0, -1, 1, -1.0]]).T)


def test_update_allocates_nothing():
    rng = np.random.default_rng(0)
    plan = plan_monitor(aimed(lqg(random_plant(rng, 2, 2))), np.full(2, -20.0), np.full(2, 20.0))
    update, zero = Monitor(pickle.loads(pickle.dumps(plan))).update, np.zeros(2)
    bursts = 0.02 + (np.arange(20_000) % 1000 < 100)
    rows = iter(list(rng.normal(size=(20_000, 2)) * bursts[:, None]))

    def feed(turns):
        for _ in turns:
            assert update(next(rows), zero, False, False) is None

    feed(repeat(None, 10_000))
    turns = repeat(None, 9_999)
    tracemalloc.start()
    feed(turns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == 0


def test_a_gain_without_a_predictor_has_no_plan():
    assert plan_monitor(constant_gain(np.zeros(1), 1), -WIDE, WIDE) is None
