import gc
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.core.excitation import ExcitationPlan
from controller.core.reference import Route
from controller.design.pid import pid_gain
from controller.runtime.ipc.messages import Explore
from controller.runtime.supervisor.modes.commands import set_gain, set_setpoint
from controller.runtime.supervisor.modes.value import Entry
from tests.design.regulated import aimed, bounds, lqg, random_plant, run, siso
from tests.support.offline_loop import OfflineLoop

ONE = np.ones(1)
LAG = siso(0.95, 0.05)


def drive(loop, plant, ticks, x=None, noise=0.0):
    rng, x, rows = np.random.default_rng(0), np.zeros(len(plant.A)) if x is None else x, []
    for _ in range(ticks):
        u, y = loop.u, plant.C @ x + noise * rng.normal(size=len(plant.C))
        loop.take(u, y)
        rows.append(np.concatenate((u, y)))
        x = plant.A @ x + plant.B @ u
    return np.array(rows)


def with_a_fallback(plant, **limits):
    loop = OfflineLoop(aimed(lqg(plant, effort=10.0)), bounds(lqg(plant), **limits))
    loop.handle(set_gain, Entry(lqg(plant), "learned"))
    return loop


@pytest.mark.parametrize(
    "gain",
    [
        aimed(lqg(LAG)),
        pid_gain(ONE, ONE, 0 * ONE, period=0.1, u0=0 * ONE, y0=0 * ONE),
        replace(lqg(LAG), G1=np.eye(1), G2=np.array([[0, 0.02]]), K=np.eye(1), plant=None),
    ],
    ids=["learned", "pid", "pure integrator"],
)
def test_a_new_setpoint_is_reached_by_the_law_that_is_running(gain):
    loop = OfflineLoop(gain, bounds(gain))
    law = loop.active.tick.active
    loop.handle(set_setpoint, 2 * ONE)
    assert drive(loop, LAG, 2000)[-1] == pytest.approx([2, 2], abs=1e-6)
    assert loop.active.tick.active is law and loop.alarm is None


def test_the_reference_acts_as_a_gain_built_at_that_setpoint_does():
    plant = random_plant(np.random.default_rng(1), 2, 2)
    gain, setpoint = aimed(lqg(plant)), np.array([0.5, -1.0])
    loop, there = OfflineLoop(gain, bounds(gain), history=np.zeros((1, 4))), aimed(gain, setpoint)
    loop.handle(set_setpoint, setpoint)
    at_rest = np.linalg.solve(np.eye(there.states) - there.G1, -there.G2 @ np.r_[there.u0, there.y0])
    np.testing.assert_allclose(
        drive(loop, plant, 200), np.hstack(run(plant, there, 200, eta=at_rest)), atol=1e-9
    )


@pytest.mark.parametrize("y", [-3.0, 0.9])
def test_a_saved_gain_starts_from_where_the_plant_is(y):
    gain = aimed(lqg(LAG, input_noise=1e-3, effort=0.1), ONE)
    rows = drive(OfflineLoop(gain, bounds(gain)), LAG, 600, x=y * ONE)
    from_zero = run(LAG, gain, 600, x=y * ONE)[1]
    assert rows[-1, 1] == pytest.approx(1, abs=0.01)
    assert rows[:, 1].max() - 1 < 0.25 * (from_zero.max() - 1) + 0.01


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 2), st.booleans(), st.booleans())
def test_the_prepared_answer_is_the_ticks_own(seed, channels, exploring, ramping):
    rng = np.random.default_rng(seed)
    gain = lqg(random_plant(rng, channels, channels, 0.9))
    loop = OfflineLoop(gain, replace(bounds(gain, 0.3, 9), u_step=np.full(channels, 0.1)), np.inf)
    if exploring:
        loop.active.explore(Explore(ExcitationPlan("binary", np.full(channels, 0.1), (0,)), 1))
    if ramping and channels == 1:
        loop.handle(set_setpoint, 0 * ONE, 30)
        loop.active.tick.move(Route.to(ONE, 100))
    active, answered, wide = loop.active, 0, [9.0] * (2 * channels)
    for u, y in rng.normal(size=(200, 2, channels)) * 0.02:
        active.tick.prepare()
        answer = active.prepare([-9.0] * len(wide), wide) and active.prepared.answer(u.tolist(), y.tolist())
        active.tick.sample[:] = np.r_[u, y].data
        active.absorb(measured=True)
        if answer:
            answered += 1
            np.testing.assert_allclose(answer, active.tick.u, atol=1e-12)
    assert answered > 100


@pytest.mark.parametrize("channels", [1, 2])
def test_the_law_its_fallback_the_monitor_and_the_guard_allocate_nothing(channels):
    plant = random_plant(np.random.default_rng(0), channels, channels)
    loop = with_a_fallback(plant, u=30.0, y=20.0)
    rows = drive(with_a_fallback(plant, u=30.0, y=20.0), plant, 20_000, noise=0.02)
    active, whole = loop.active, slice(None)
    low, high = [-20.0] * (2 * channels), [20.0] * (2 * channels)
    kept = [(row.data, row[:channels].tolist(), row[channels:].tolist()) for row in rows]
    samples = iter(kept)

    def feed(some):
        for sample, u, y in some:
            if active.prepare(low, high):
                active.prepared.answer(u, y)
            active.tick.sample[whole] = sample
            if active.absorb(True):
                pytest.fail("an alarm")
            active.tick.prepare()

    feed(islice(samples, 10_000))
    tracemalloc.start()
    try:
        feed(samples)
        assert tracemalloc.get_traced_memory()[1] == 0
    finally:
        tracemalloc.stop()


def test_a_swap_leaves_nothing_for_the_garbage_collector_that_the_loop_turns_off(monkeypatch):
    loop, commands = with_a_fallback(LAG, y=9.0), []
    active = loop.active
    monkeypatch.setattr(loop, "ask", commands.append)
    for effort in (0.1, 0.2, 0.3):
        loop.handle(set_gain, Entry(lqg(LAG, sensor_noise=effort), "learned"), blend=5)
    gc.collect()
    gc.disable()
    try:
        for command in commands:
            active.drive(command)
        assert gc.collect() == 0
    finally:
        gc.enable()
