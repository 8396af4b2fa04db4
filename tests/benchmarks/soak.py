"""A million ticks with swaps, setpoints and relearning: is every tick logged, and does anything grow?

    python -m tests.benchmarks.soak [TICKS]

It ends with the time that a log loses to `kill -9`.
"""

import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from controller.api import read_run
from tests.runtime.rigs import pushing
from tests.support.processes import Bench

MOTOR = {
    "A": [[0.85, 0.1], [0, 0.7]],
    "B": [[0.02], [0.4]],
    "C": [[1.0, 0]],
    "sensor_noise": 0.01,
    "disturbance": 0.2,
}
ROUNDS = 40


def resident_megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


def soak(bench, ticks):
    bench.plant(MOTOR)
    daemon = bench.daemon("--arm", "--lockstep", cost={"Qy": 1.0, "R": 0.1})
    processes = daemon.wait_for_state("regulating")["processes"]
    memory, random = [], np.random.default_rng(0)
    for turn in range(1, ROUNDS + 1):
        daemon.do("relearn")
        daemon.wait_for_state("regulating")
        for _ in range(10):
            daemon.do("set_gain", gain=daemon.do("get_gain")["gain"], blend=5)
            daemon.do("rollback")
            daemon.do("setpoint", y=[random.uniform(-2, 2)])
        while (status := daemon.status())["tick"] < turn * ticks // ROUNDS:
            assert not status["fault"], status["fault"]
            time.sleep(0.2)
        assert status["rollback"] is None, status["rollback"]
        memory.append([resident_megabytes(pid) for pid in processes.values()])
    assert status["processes"] == processes
    daemon.end()
    run = read_run(status["log"]["path"])
    unlogged = run.k[-1] + 1 - len(np.unique(run.k))
    print(f"{len(run.k):,} ticks, {len(run.gains):,} swaps, {ROUNDS} relearnings; {unlogged} ticks unlogged")
    print(f"log: {Path(status['log']['path']).stat().st_size / len(run.k):.0f} bytes a tick")
    for name, series in zip(processes, np.array(memory).T, strict=True):
        quarters = ", ".join(f"{part.max():.1f}" for part in np.array_split(series, 4))
        print(f"{name}: peak resident memory in each quarter, MB: {quarters}")


def lost_to_a_kill(bench):
    plant, daemon = pushing(bench, period=0.001)
    plant.wait_ticks(1000)
    path = daemon.status()["log"]["path"]
    time.sleep(np.random.default_rng().uniform(0, 0.1))
    killed = time.time()
    daemon.end(signal.SIGKILL)
    return killed - read_run(path).time[-1]


def on_a_bench(work, *arguments):
    with tempfile.TemporaryDirectory(prefix="eta") as folder:
        bench = Bench(Path(folder))
        try:
            return work(bench, *arguments)
        finally:
            bench.close()


if __name__ == "__main__":
    on_a_bench(soak, int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
    print(
        f"lost to kill -9 at 1 kHz, worst of 10: {max(on_a_bench(lost_to_a_kill) for _ in range(10)):.3f} s"
    )
