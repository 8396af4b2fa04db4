"""What the page costs a 1 kHz loop.

python -m tests.benchmarks.page_cost [--pairs 80]

A shared machine's speed drifts by more than the effect, over seconds. So each neighbour of the loop is frozen
and thawed by signal, and short stretches with and without it are compared in pairs.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from scipy.stats import bootstrap

from controller.analysis.run_log import read_run
from tests.benchmarks.page import fast_rig, open_page, processes_of
from tests.support.served_page import RECORD_DRAWING, ServedPage

PROCESSORS = os.sched_getaffinity(0)
FRAME = 0.25  # seconds
SETTLING_FRAMES, MEASURED_FRAMES = 1, 3
SPAN = 10  # seconds: the page opens with these, and noise fills them, so they cost the most to draw


class Neighbour:
    """A browser's helpers come and go, so each process is held by a handle: its number may be reused."""

    def __init__(self, pids, at_each_frame=lambda: None):
        self.at_each_frame, self._handles = at_each_frame, []
        for pid in pids:
            with suppress(ProcessLookupError):
                self._handles.append(os.pidfd_open(pid))

    def signal(self, number):
        for handle in self._handles:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(handle, number)


@contextmanager
def nothing(bench, daemon):
    yield Neighbour([])


@contextmanager
def an_unrelated_program(bench, daemon):
    """It keeps another processor busy, and asks nothing of the daemon."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield Neighbour([process.pid])
        finally:
            process.kill()


@contextmanager
def a_browser_elsewhere(bench, daemon):
    """What is left on this machine is the requests."""
    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    yield Neighbour([served.process.pid], lambda: served.ask(f"frame?columns=1000&span={1000 * SPAN}"))
    served.process.end()


@contextmanager
def a_browser_that_it_started(bench, daemon):
    span = f"the last {SPAN} s"
    with sync_playwright() as playwright, open_page(bench, daemon, playwright, span) as (served, visit):
        with visit() as (browser, page):
            pids = [one["id"] for one in processes_of(browser)]
            page.evaluate(RECORD_DRAWING)
        yield Neighbour([*pids, served.process.pid])
        with visit() as (_, page):
            print(f"the page drew {page.evaluate('pens.length')} frames", flush=True)


@contextmanager
def a_browser_that_was_running(bench, daemon):
    """It may use every processor."""
    confined = os.sched_getaffinity(0)
    os.sched_setaffinity(0, PROCESSORS)
    with a_browser_that_it_started(bench, daemon) as neighbour:
        os.sched_setaffinity(0, confined)
        yield neighbour


def stretch(daemon, neighbour, is_thawed):
    """Its first and last tick, and its overruns."""
    neighbour.signal(signal.SIGCONT if is_thawed else signal.SIGSTOP)
    statuses = []
    for frames in (SETTLING_FRAMES, MEASURED_FRAMES):
        for _ in range(frames):
            if is_thawed:
                neighbour.at_each_frame()
            time.sleep(FRAME)
        statuses.append(daemon.status())
    first, last = statuses
    assert last["state"] == "regulating", last
    return first["tick"], last["tick"], last["timing"]["overruns"] - first["timing"]["overruns"]


def take_pairs(daemon, neighbour, pairs):
    """The stretches without it, and those with it."""
    stretches, order = ([], []), random.Random(0)
    try:
        for _ in range(pairs):
            for is_thawed in order.sample([False, True], 2):
                stretches[is_thawed].append(stretch(daemon, neighbour, is_thawed))
    finally:
        neighbour.signal(signal.SIGCONT)
    return stretches


def figures(k, turnaround_us, first, last, overruns):
    return [*np.percentile(turnaround_us[(k > first) & (k < last)], [50, 99]), overruns]


def compare(k, turnaround_us, stretches):
    without, beside = (np.array([figures(k, turnaround_us, *one) for one in side]) for side in stretches)
    ratios = beside[:, 0] / without[:, 0]
    low, high = bootstrap([ratios], np.median, method="percentile", random_state=0).confidence_interval
    before, after = np.median(without, 0), np.median(beside, 0)
    return (
        f"ratio {np.median(ratios):.2f} ({low:.2f} to {high:.2f}); "
        f"median {before[0]:.0f} to {after[0]:.0f} µs; 99th percentile {before[1]:.0f} to {after[1]:.0f} µs; "
        f"overruns {without[:, 2].sum():.0f} to {beside[:, 2].sum():.0f}"
    )


def measure(pairs, clock, cpu, neighbours):
    taken = {}
    with fast_rig(clock, realtime={"max_overruns": 100, "cpu": cpu}) as (bench, daemon, plant):
        # The clients below run where the daemon's own helpers do, as does a browser that `etaloop ui` starts.
        os.sched_setaffinity(0, os.sched_getaffinity(daemon.pid))
        for start in neighbours:
            with start(bench, daemon) as neighbour:
                taken[start.__name__.replace("_", " ")] = take_pairs(daemon, neighbour, pairs)
        log = Path(daemon.status()["log"]["path"])
        daemon.end()
        os.sched_setaffinity(0, PROCESSORS)
        run = read_run(log)
    for name, stretches in taken.items():
        print(f"  {name}: {compare(run.k, run.turnaround_us, stretches)}", flush=True)
        if clock == "plant":  # on the host's, the plant would time the wait for the deadline
            print(f"    as the plant sees it: {compare(*plant.turnarounds(), stretches)}", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--pairs", type=int, default=80)
    pairs = parser.parse_args().pairs
    others = [nothing, an_unrelated_program, a_browser_elsewhere, a_browser_that_was_running]
    for clock in ("plant", "host"):
        print(f"On the {clock}'s clock, with a processor of its own.")
        measure(pairs, clock, None, [*others, a_browser_that_it_started])
    print("On the host's clock, on any processor.")
    measure(pairs, "host", "any", others)


if __name__ == "__main__":
    main()
