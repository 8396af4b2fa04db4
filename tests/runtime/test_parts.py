"""The runtime's parts that need no process."""

import gc
import mmap
import os
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.excitation import ExcitationPlan
from controller.design.conditioning import conditioned
from controller.design.monitor_plan import plan_monitor
from controller.runtime.ipc.messages import Explore, Install, Law
from controller.runtime.ipc.ring import Flag, Ring, create_memory
from controller.runtime.loop.active_controller import ActiveController
from controller.runtime.loop.deadlines import Deadlines
from controller.runtime.supervisor.experiment import Experiment
from controller.runtime.supervisor.lifecycle import ARMED, Event, State, after
from controller.runtime.supervisor.recent_samples import RecentSamples
from controller.runtime.supervisor.timing import Percentiles
from protocol.errors import Refusal
from protocol.gain import constant_gain, gain_from_dict, gain_to_dict
from tests.core.test_tick import limits
from tests.protocol.test_gain import FORMAT_1
from tests.runtime.rigs import law


@given(st.lists(st.sampled_from(Event)))
def test_only_reset_leaves_a_fault_and_only_arm_starts_driving(events):
    state = State.IDLE
    for event in events:
        try:
            new = after(state, event)
        except Refusal:
            assert event not in (Event.STOP, Event.FAULT)
            continue
        assert state is not State.FAULT or new is State.FAULT or (event, new) == (Event.RESET, State.IDLE)
        assert state in ARMED or new not in ARMED or event in (Event.ARM, Event.ARM_ON_GAIN)
        state = new


@given(st.lists(st.tuples(st.floats(0, 5), st.floats(0, 3)), min_size=2))
def test_deadlines_stay_on_their_grid_and_never_come_in_a_burst(delays):
    deadlines, now, sent, skipped = Deadlines(1.0, 0.0), 0.0, [], 0
    for work, oversleep in delays:
        deadline = deadlines.next(now + work)
        skipped += deadlines.skipped
        assert deadline == len(sent) + skipped
        now = max(deadline, now + work) + oversleep
        deadlines.met(now)
        sent.append(now)
    assert all(b - a >= 0.5 - 1e-9 for a, b in pairwise(sent))


@pytest.fixture
def rings():
    memory = create_memory()
    yield Ring(memory, 1, 1), Ring(memory, 1, 1), mmap.mmap(memory, 0)
    os.close(memory)


def write(ring, ks, flags=0):
    for k in ks:
        ring.write(k, 0, flags, 0, 1, 0.0, 0.0, k, -k, 0.0)


def test_a_torn_row_is_not_read_until_it_is_whole(rings):
    writer, reader, memory = rings
    write(writer, range(3))
    memory[96 + 70] ^= 1
    assert reader.read()["k"].tolist() == [0]
    memory[96 + 70] ^= 1
    assert reader.read()["y"].ravel().tolist() == [-1, -2]


def test_a_reader_that_falls_behind_counts_what_it_lost(rings):
    writer, reader, _ = rings
    total, recent, seen = writer.capacity + 5000, RecentSamples(1, 1, 20_000), []
    write(writer, range(total))
    while len(rows := reader.read()):
        seen += rows["k"].tolist()
        recent.add(rows)
    assert reader.lost >= 5000
    assert seen == list(range(reader.lost, total))
    assert recent.since(total - 20_000)["k"].tolist() == seen[-20_000:]


def test_a_record_leaves_out_stand_ins_and_breaks_at_them(rings):
    writer, reader, _ = rings
    for k, flags in enumerate([0, 0, Flag.BRIDGED, Flag.AFTER_GAP, 0, Flag.STRETCHED]):
        write(writer, [k], flags)
    experiment = Experiment(1, "auto", constant_gain(np.zeros(1), 1), 100)
    experiment.add(reader.read())
    record = experiment.record(experiment.samples)
    assert (record.u.ravel().tolist(), record.breaks) == ([0, 1, 3, 4, 5], (2, 4))


def test_percentiles_match_numpy():
    values, percentiles = np.random.default_rng(0).lognormal(3, 1, 20_000), Percentiles()
    for batch in np.split(np.append(values, np.nan), [5, 700]):
        percentiles.add(batch)
    expected = dict(zip(("p50", "p99", "max"), np.percentile(values, [50, 99, 100]), strict=True))
    assert percentiles.summary() == pytest.approx(expected, rel=0.025)


def test_a_conditioned_integrator_drives_alike_and_does_not_wind_up_on_standby():
    integrator = {"G1": [[1.0]], "G2": [[0.0, 0.1]], "K": [[1.0]]}
    standby = gain_to_dict(conditioned(gain_from_dict(integrator)))
    y = np.ones((500, 1))
    own = law(integrator, 0 * y, y)
    np.testing.assert_allclose(law(standby, own, y), own, atol=1e-9)
    assert law(standby, 2 * y, y)[-1] == pytest.approx(2, abs=0.3)


def test_a_swap_leaves_nothing_for_the_garbage_collector_that_the_loop_turns_off(rings):
    gain, bounds = gain_from_dict(FORMAT_1), limits(1, 1, y=9)
    monitored = Law(1, gain, np.zeros(2), plan_monitor(gain, bounds.y_min, bounds.y_max))
    explore = Explore(ExcitationPlan("binary", np.ones(1), (0,)), 1)
    active = ActiveController(bounds, rings[0], Install(monitored, monitored, 0, None, 0, explore))
    gc.collect()
    gc.disable()
    try:
        for _ in range(3):
            active.install(Install(monitored, monitored, 0, 1, 5, explore))
        assert gc.collect() == 0
    finally:
        gc.enable()
