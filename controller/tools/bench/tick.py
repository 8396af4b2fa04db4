"""The cost of a tick in this process: the law alone, and all that the loop does but for the link."""

import os
import socket
import time
import timeit
import tracemalloc
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from controller.core.controller import Controller
from controller.core.excitation import ExcitationPlan, Exploration
from controller.core.limits import Limits
from controller.core.tick import Tick
from controller.design.governor import plan_governor
from controller.design.guard_plan import plan_guard
from controller.design.monitor_plan import plan_monitor
from controller.model.gain import Gain
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.channel import Channel
from controller.runtime.ipc.ring import create_memory
from controller.runtime.loop.loop import Finished, Loop
from controller.tools.bench.gains import HOLDING, KEEP, U_MAX, Y_MAX
from drivers.link import Link, LinkSettings, PlantInfo, SafeInput, Sample
from protocol.arrays import Array
from protocol.errors import EtaloopError

_CALLS, _ROUNDS = 2000, 15
_WARM_UP, _TICKS = 3000, 8000
_SIGN_OF_LIFE = 200  # ticks; with none, the loop of a slow machine would take its supervisor for frozen
_ONE = np.ones(1)
_LIMITS = Limits(
    -U_MAX * _ONE, U_MAX * _ONE, 0 * _ONE, _ONE, -Y_MAX * _ONE, Y_MAX * _ONE, keep_max=KEEP * _ONE
)


def _ours(gain: Gain, exploring: bool) -> Callable[[], None]:
    tick = Tick(_LIMITS, Controller(gain, np.zeros(gain.states)))
    if exploring:
        tick.explore(Exploration(ExcitationPlan("binary", _ONE / 2, (0,)), _LIMITS.y_min, _LIMITS.y_max))
    sample, whole = np.array([HOLDING, 0.3]).data, slice(None)

    def run() -> None:
        tick.sample[whole] = sample
        tick.step()
        tick.settle()
        tick.prepare()

    return run


def _theirs(gain: Gain) -> Callable[[], None]:
    import control

    system = control.ss(gain.G1, gain.G2, -gain.K, 0, dt=1)
    state, sample = [np.zeros(gain.states)], np.array([HOLDING, 0.3])

    def run() -> None:
        state[0] = system.dynamics(0, state[0], sample)
        system.output(0, state[0], sample)

    return run


def measure_law(gain: Gain) -> dict[str, float]:
    """Median microseconds, over rounds that take turns. python-control steps only the linear law."""
    steps = {"regulating": _ours(gain, False), "exploring": _ours(gain, True)}
    with suppress(ImportError):
        steps["python_control"] = _theirs(gain)
    rounds = [[timeit.timeit(step, number=_CALLS) for step in steps.values()] for _ in range(_ROUNDS)]
    return dict(zip(steps, (1e6 * np.median(rounds, axis=0) / _CALLS).tolist(), strict=True))


class _NoiseLink(Link):
    """Answers at once with noise, and notes in between the pair of numbers that `probe` gives."""

    def __init__(self, probe: Callable[[], Any], supervisor: Channel) -> None:
        super().__init__(LinkSettings("none", "", period=0.001, timeout=60.0, u_safe=(0.0,), lockstep=True))
        noise = np.random.default_rng(0).standard_normal(_TICKS).tolist()
        self._samples = [(k, [y], [HOLDING], k) for k, y in enumerate(noise)]
        self._probe, self._supervisor, self._k, self.notes = probe, supervisor, 0, np.zeros((_TICKS, 2))

    def open(self, patience: float) -> PlantInfo:
        return PlantInfo(1, 1, "host")

    def send(self, k: int, u: list[float]) -> None:
        self._k = k
        if not k % _SIGN_OF_LIFE:
            self._supervisor.send(m.Allow(m.FOREVER, m.FOREVER))

    def receive(self, timeout: float) -> Sample:
        if self._k == _TICKS:
            raise Finished
        self.notes[self._k, 0], self.notes[self._k, 1] = self._probe()
        tracemalloc.reset_peak()
        return self._samples[self._k]

    def stop(self) -> None:
        raise EtaloopError("the benchmark's loop faulted. Is the machine overloaded?")

    def confirm_stop(self) -> SafeInput:
        return SafeInput.SENT

    def close(self) -> None:
        pass


def _probed_loop(gain: Gain, probe: Callable[[], Any]) -> Array:
    """Run the loop with any governor, the monitor, the guard, a fallback and the check for bad readings."""
    start, guard = m.Warmed(gain, np.zeros(gain.states)), plan_guard(gain, _LIMITS, None)
    assert guard
    monitor, governor = plan_monitor(gain, _LIMITS), plan_governor(gain, _LIMITS)
    law, fallback = (m.Law(serial, start, None, monitor, (0,), governor=governor) for serial in (1, 2))
    guards_model = m.Warmed(replace(gain, schedule=None), np.zeros(gain.states))
    ours, its = map(Channel, socket.socketpair())
    link, memory = _NoiseLink(probe, ours), create_memory()
    setup = m.Setup(link.settings, m.RealtimePlan(0, False, False, None, 0.0, 100), False)
    with closing(ours), closing(its), os.fdopen(memory), suppress(Finished):
        ours.send(m.Connect(1.0))
        ours.send(m.Configure(_LIMITS, 2, False, 0, 0))
        ours.send(m.Drive(None, law, fallback, guard=m.Guarding(guard, guards_model)))
        ours.send(m.Allow(m.FOREVER, m.FOREVER))
        ours.send(m.Signal.BEGIN)
        Loop(link, its, memory, setup, m.Scheduling()).run()
    return link.notes[_WARM_UP:].T


def measure_whole_tick(gain: Gain) -> dict[str, float]:
    """Medians: microseconds, and the most bytes allocated at once, and the bytes that outlive the tick."""
    times, _ = _probed_loop(gain, lambda: (time.perf_counter(), 0))
    tracemalloc.start()
    try:
        kept, peaks = _probed_loop(gain, tracemalloc.get_traced_memory)
    finally:
        tracemalloc.stop()
    figures = {"time": 1e6 * np.diff(times), "bytes": peaks[1:] - kept[:-1], "bytes_kept": np.diff(kept)}
    return {name: float(np.median(values)) for name, values in figures.items()}
