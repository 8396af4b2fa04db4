"""The whole benchmark, and its result in plain lines."""

from collections.abc import Callable, Iterator
from typing import Any

from controller.tools.bench.daemon import PEERS, measure_lateness, measure_turnaround
from controller.tools.bench.gains import linear_gain, surveyed_gain
from controller.tools.bench.tick import measure_law, measure_whole_tick
from controller.tools.scratch_rig import ScratchRig

_RATES = (5000, 2000, 1000, 500, 200, 100, 50, 20, 10, 5, 2, 1)  # Hz
_LOADS = ("idle", "learning")


def measure(seconds: float, progress: Callable[[str], None]) -> dict[str, Any]:
    """All times are in microseconds. The linear gain's are at the top, and the other's under `surveyed`."""
    progress("timing the tick")
    gains = linear_gain(), surveyed_gain()
    both: list[dict[str, Any]] = [
        {"tick": measure_law(gain), "whole_tick": measure_whole_tick(gain), "turnaround": {}}
        for gain in gains
    ]
    results = both[0] | {"surveyed": both[1], "lateness": {}}
    with ScratchRig() as rig:
        for load in _LOADS:
            if load == "learning":
                rig.start_until("learning", "learn", module=PEERS)
            progress(f"timing the turnaround, {load}")
            for gain, figures in zip(gains, both, strict=True):
                figures["turnaround"][load] = measure_turnaround(rig, gain, seconds)
            progress(f"timing wake-ups, {load}")
            results["lateness"][load] = measure_lateness(rig, gains[0], seconds)
    busy = max(
        figures["turnaround"][load]["daemon"]["p99"] + results["lateness"][load]["daemon"]["p99"]
        for figures in both
        for load in _LOADS
    )
    results["rate_hz"] = next((rate for rate in _RATES if 1e6 / rate >= 2 * busy), _RATES[-1])
    return results


def _row(name: str, spread: dict[str, float]) -> str:
    return f"  {name:<24}" + "".join(f"{spread[key]:>10.1f}" for key in ("p50", "mean", "p99", "max"))


def _heading(title: str) -> str:
    return f"\n{title:<26}" + "".join(f"{key:>10}" for key in ("median", "mean", "p99", "max"))


def lines(results: dict[str, Any]) -> Iterator[str]:
    both = {"linear": results, "surveyed": results["surveyed"]}
    for name, figures in both.items():
        tick, whole = figures["tick"], figures["whole_tick"]
        yield f"A {name} gain of 9 states: {tick['regulating']:.2f} µs, or {tick['exploring']:.2f} µs with ξ"
        if theirs := tick.get("python_control"):
            ratios = f"{theirs / tick['regulating']:.1f} and {theirs / tick['exploring']:.1f}"
            yield f"  python-control takes {theirs:.2f} µs for a linear law: {ratios} times as long"
        yield (
            f"  The whole tick, the link aside: {whole['time']:.1f} µs. It allocates up to "
            f"{whole['bytes']:.0f} bytes at once, outside the core, and keeps {whole['bytes_kept']:.0f}"
        )
    yield "The surveyed gain rides a keep limit, in the whole tick and in the turnaround."
    yield _heading("Turnaround at 1 kHz, µs")
    for name, figures in both.items():
        for load, result in figures["turnaround"].items():
            ratio = result["daemon"]["p50"] / result["echo"]["p50"]
            yield _row(f"bare echo, {load}", result["echo"])
            yield _row(f"{name} gain, {load}", result["daemon"]) + f"   median {ratio:.2f} x the echo's"
    yield _heading("Lateness at 1 kHz, µs")
    for load, result in results["lateness"].items():
        ours, theirs, ratios = result["daemon"], result["cyclictest"], ""
        if theirs:
            yield _row(f"cyclictest, {load}", theirs)
            ratios = f"   median {ours['p50'] / theirs['mean']:.3f} x its mean"
            ratios += f", p99 {ours['p99'] / theirs['p99']:.2f} x"
        yield _row(f"etaloop, {load}", ours) + ratios
    idle = results["lateness"]["idle"]
    if not idle["cyclictest"]:
        yield "  For a baseline, install cyclictest (Debian's rt-tests), and run with real-time rights."
    yield f"\nReal time obtained: {', '.join(idle['realtime']['obtained']) or 'none'}"
    yield from (f"Missing: {missing}" for missing in idle["realtime"]["missing"])
    rate = results["rate_hz"]
    yield (
        f"This machine can hold about {rate} Hz (period = {1 / rate:g}) over ZeroMQ: 99 ticks in 100 then "
        "need under half a period, even while learning."
    )
