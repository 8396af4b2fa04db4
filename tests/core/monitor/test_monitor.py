import random
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tclab import TCLabModel

from controller.core.controller import Controller
from controller.core.monitor.monitor import Monitor
from controller.core.monitor.oscillation import Surge
from controller.core.tick import Tick
from controller.design.monitor_plan import plan_monitor
from controller.learning import auto
from controller.learning.record import Record
from controller.model.gain import constant_gain
from controller.runtime.supervisor.modes.commands import set_setpoint
from protocol.errors import Refusal
from tests.core.monitor.scenes import CHANGES, FAILURES, HARMLESS, MOVES, play, quiet_scene, unstable
from tests.design.regulated import aimed, bounds, explore, in_units, lqg, random_plant, siso
from tests.support.offline_loop import OfflineLoop

LAG = siso(0.9, 0.4)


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


def reason_for(errors, limit=np.inf, saturated=False, answer=0.0):
    """What a monitor says of an output that its model expects to stay at zero. The input is `answer`·y."""
    gain, limits = lqg(LAG), bounds(lqg(LAG), 1.0, limit)
    monitor = Monitor(replace(plan_monitor(gain, limits), disturbance_response=None), limits)
    tick = Tick(limits, Controller(gain, np.zeros(1)))
    tick.u[0], tick.demand[0] = (1.0, 2.0) if saturated else (0.0, 0.0)
    for y in errors + 0.02 * np.random.default_rng(0).normal(size=len(errors)):
        tick.sample[0], tick.y[0] = answer * y, y
        if finding := monitor.update(tick):
            return finding.symptom
    return None


@pytest.mark.parametrize("name", HARMLESS | MOVES)
def test_harmless_events_cause_no_rollback(name):
    outcomes = [play(scene) for scene in scenes((HARMLESS | MOVES)[name], 1500)]
    assert len(outcomes) >= 3 and [outcome.reason for outcome in outcomes] == [None] * len(outcomes)


@pytest.mark.parametrize("feedback_fallback", [False, True])
@pytest.mark.parametrize("name", CHANGES | FAILURES)
def test_harm_is_seen_before_a_limit_trips(name, feedback_fallback):
    staged = list(scenes((CHANGES | FAILURES)[name], 10_000, integral=name != "slow drift"))
    harmed = [scene for scene in staged if name in FAILURES or unstable(scene)]
    assert harmed
    for scene in harmed:
        outcome = play(scene, feedback_fallback)
        assert outcome.reason and outcome.tick > scene.at
        if name in ("frozen sensor", "dead actuator"):
            assert outcome.fault and not outcome.crossed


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
    assert play(scene).reason and play(scaled)[1:] == play(scene)[1:]


TICKS = np.arange(3000.0)


@pytest.mark.parametrize(
    ("errors", "options", "words"),
    [
        (0.1 * 1.05 ** TICKS[:150], {}, "grows exponentially"),
        (0.1 * (-1.05) ** TICKS[:150], {}, "grows exponentially"),
        (0.001 * TICKS, {}, "drifting"),
        (np.sin(TICKS / 3), {"answer": -0.6}, "keeps oscillating"),
        (np.sin(TICKS / 3)[:450] * 1.001 ** TICKS[:450], {}, "keeps oscillating"),
        (0.2 * np.sin(TICKS), {"saturated": True}, "keeps oscillating"),
        (0.1 * TICKS[:20], {"limit": 2.0}, "about to cross its limit"),
    ],
)
def test_the_reason_names_the_symptom(errors, options, words):
    assert words in reason_for(errors, **options)


@pytest.mark.parametrize(
    ("errors", "options"),
    [
        (5.0 * (TICKS % 500 > 490), {}),
        (2.0 * (TICKS // 1000), {}),
        (5 * np.sin(TICKS / 3) * np.exp(-TICKS / 200), {"saturated": True}),
        (1.9 * np.exp(-TICKS / 100), {"limit": 2.0}),
        (5 * np.exp(-TICKS / 2000), {"saturated": True}),
        (np.sin(TICKS / 3), {"answer": -0.3}),
    ],
    ids=[
        "repeated pulses",
        "two loads",
        "ringing that dies",
        "leaving a limit",
        "a long saturated move",
        "a load that repeats",
    ],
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
    limits = replace(bounds(learned, 100.0, 85.0), u_min=np.zeros(2), y_min=np.zeros(2))
    loop = OfflineLoop(learned, limits, history=np.hstack([us, ys]))
    for setpoint in np.array([[70.0, 50.0], [30.0, 28.0], [40.0, 45.0]]):
        loop.handle(set_setpoint, setpoint)
        for _ in range(500):
            loop.take(loop.u, exchange(loop.u))
        assert loop.alarm is None
        assert np.mean(ys[-100:], axis=0) == pytest.approx(setpoint, abs=0.1)


readings = st.one_of(st.sampled_from([0.0, 1.0, -1.0, 2.0, -3.0]), st.floats(-1e300, 1e300))
stretches = st.tuples(readings, readings, st.sampled_from([1, -0.9, 1.1]), st.integers(1, 40))


@settings(max_examples=200)
@given(st.lists(stretches, max_size=20), st.sampled_from([1e-300, 4.0, np.inf]), st.sampled_from([None, 5.0]))
def test_no_signal_makes_the_monitor_or_the_guard_raise(signal, limit, response_time):
    loop = OfflineLoop(lqg(LAG), bounds(lqg(LAG), 3.0, limit), response_time)
    with np.errstate(all="ignore"):
        for u, y, growth, ticks in signal:
            for k in range(ticks):
                loop.active.tick.sample[:] = np.array([u, y * growth**k]).data
                alarm = loop.active.absorb(measured=True)
                assert alarm is None or alarm.fault


def test_a_constant_input_has_no_plan():
    assert plan_monitor(constant_gain(np.zeros(1), 1), bounds(lqg(LAG))) is None


@pytest.mark.parametrize(("first", "is_a_swing"), [(1.0, True), (0.02, False)], ids=["a swing", "a spike"])
def test_three_strokes_tell_once_the_input_saturates(first, is_a_swing):
    """After a spike the third is longer than the second too, but it has not kept the pace."""
    gain, limits = lqg(LAG), bounds(lqg(LAG), 1.0, np.inf)
    plan = plan_monitor(gain, limits)
    monitor, tick = Monitor(plan, limits), Tick(limits, Controller(gain, np.zeros(1)))
    tick.fallback, tick.u[0], tick.demand[0] = tick.active, 1.0, 2.0
    turns, findings = np.cumsum([0, 0, 0, first, -2.5, 4.5]), []
    for y in np.interp(np.arange(26), 5 * np.arange(6), turns):
        tick.sample[0], tick.y[0] = np.clip(-y, -1, 1), 100 * plan.outputs[0].innovation_limit * y
        findings.append(monitor.update(tick))
    assert not any(findings[:-1]) and bool(findings[-1]) == is_a_swing


@pytest.mark.parametrize("noise", [0.15, 0.2, 0.3], ids=["less noise", "as learned", "more"])
@pytest.mark.parametrize("lag", [0.1, 5.0])
def test_a_sudden_load_is_no_third_stroke_after_two_of_noise(noise, lag):
    rng, ticks = np.random.default_rng(0), np.arange(30)
    for _ in range(100):
        surge, load = Surge(1.0, np.inf), rng.uniform(-100, 100) * -np.expm1(-ticks / lag)
        misses = np.r_[np.zeros(rng.integers(100, 400)), load]
        misses += noise * rng.normal(size=len(misses))
        assert not any(surge.exceeds(miss, clipped=True, least=0.0) for miss in misses.tolist())


@pytest.mark.parametrize(("rest", "is_a_swing"), [(0, True), (100, False)])
def test_ever_larger_loads_with_rests_between_them_are_no_swing(rest, is_a_swing):
    surge, turns = Surge(1.0, settling=50.0), np.cumsum([0, *(2 * (-3.0) ** np.arange(4))])
    misses = np.concatenate([np.r_[np.linspace(*ends, 6), [ends[1]] * rest] for ends in pairwise(turns)])
    assert any(surge.exceeds(miss, clipped=False, least=0.0) for miss in misses.tolist()) == is_a_swing
