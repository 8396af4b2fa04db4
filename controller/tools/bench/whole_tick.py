"""The cost of all that the loop does in a tick, the link aside: its time, and what it allocates."""

import os
import socket
import time
import tracemalloc
from collections.abc import Callable
from contextlib import closing, suppress

import numpy as np

from controller.core.limits import Limits
from controller.design.guard_plan import plan_guard
from controller.design.monitor_plan import plan_monitor
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.channel import Channel
from controller.runtime.ipc.ring import create_memory
from controller.runtime.loop.loop import Finished, Loop
from controller.tools.bench.tick import sample_gain
from drivers.link import Link, LinkSettings, PlantInfo, SafeInput, Sample
from protocol.errors import EtaloopError

_WARM_UP, _TICKS = 3000, 5000
_SETTINGS = LinkSettings("none", "", period=0.001, timeout=60.0, u_safe=(0.0,), lockstep=True)


class _NoiseLink(Link):
    """Answers at once with noise, and calls `each_tick` in between."""

    def __init__(self, each_tick: Callable[[], None]) -> None:
        super().__init__(_SETTINGS)
        noise = np.random.default_rng(0).standard_normal(_WARM_UP + _TICKS).tolist()
        self._samples = [(k, [y], [0.1], k) for k, y in enumerate(noise)]
        self._each_tick, self._k = each_tick, 0

    def open(self, patience: float) -> PlantInfo:
        return PlantInfo(1, 1, "host")

    def send(self, k: int, u: list[float]) -> None:
        self._k = k

    def receive(self, timeout: float) -> Sample:
        if self._k == len(self._samples):
            raise Finished
        self._each_tick()
        return self._samples[self._k]

    def stop(self) -> None:
        raise EtaloopError("the benchmark's loop faulted. Is the machine overloaded?")

    def confirm_stop(self) -> SafeInput:
        return SafeInput.SENT

    def close(self) -> None:
        pass


def _run_loop(each_tick: Callable[[], None]) -> None:
    """With the monitor, the guard, a fallback and the check for bad readings."""
    gain, one = sample_gain(), np.ones(1)
    limits = Limits(-25 * one, 25 * one, 0 * one, one, -50 * one, 50 * one)
    start, guard = m.Warmed(gain, np.zeros(gain.states)), plan_guard(gain, limits, None)
    assert guard
    law, fallback = (m.Law(serial, start, None, plan_monitor(gain, limits), (0,)) for serial in (1, 2))
    setup, memory = (
        m.Setup(_SETTINGS, m.RealtimePlan(0, False, False, None, 0.0, 100), False),
        create_memory(),
    )
    ours, its = map(Channel, socket.socketpair())
    with closing(ours), closing(its), os.fdopen(memory), suppress(Finished):
        ours.send(m.Connect(1.0))
        ours.send(m.Configure(limits, ["y"], 2, False, 0, 0))
        ours.send(m.Drive(None, law, fallback, guard=m.Guarding(guard, start)))
        ours.send(m.Allow(m.FOREVER, m.FOREVER))
        ours.send(m.Begin())
        Loop(_NoiseLink(each_tick), its, memory, setup, m.Scheduling()).run()


def measure_whole_tick() -> dict[str, float]:
    """Medians: microseconds, and the most bytes allocated at once, and the bytes that outlive the tick."""
    times: list[float] = []
    _run_loop(lambda: times.append(time.perf_counter()))
    peaks, kept, count = (
        np.zeros(_WARM_UP + _TICKS),
        np.zeros(_WARM_UP + _TICKS),
        iter(range(_WARM_UP + _TICKS)),
    )

    def note_memory() -> None:
        k = next(count)
        kept[k], peaks[k] = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()

    tracemalloc.start()
    try:
        _run_loop(note_memory)
    finally:
        tracemalloc.stop()
    return {
        "time": 1e6 * float(np.median(np.diff(times[_WARM_UP:]))),
        "bytes": float(np.median(peaks[_WARM_UP + 1 :] - kept[_WARM_UP:-1])),
        "bytes_kept": float(np.median(np.diff(kept[_WARM_UP:]))),
    }
