"""How well the loop kept time, and what the link lost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, note, number, table
from controller.analysis.report.story import Story, finite
from controller.analysis.run_log import RunLog
from protocol.arrays import Array

_FLOOR_US = 0.1  # a log axis has no zero


def timings(run: RunLog) -> dict[str, Array]:
    """Those that the log has, in µs."""
    both = {"lateness": run.lateness_us, "turnaround": run.turnaround_us}
    return {name: values for name, values in both.items() if np.isfinite(values).any()}


def counters(run: RunLog) -> dict[str, Any]:
    """By the daemon's last status."""
    status = reports[-1].message if (reports := run.on("/status")) else {}
    own = {"overruns": (status.get("timing") or {}).get("overruns"), "breaks": int((~run.follows[1:]).sum())}
    return {name: count for name, count in (own | (status.get("link") or {})).items() if count is not None}


def timing_section(story: Story) -> Iterator[Html]:
    run, rows = story.run, []
    figure, ((left, right),) = plots.new_figure(3.1, 1, 2, width_ratios=[3, 2])
    for name, values in timings(run).items():
        color, ordered = plots.AMBER if name == "lateness" else plots.BLUE, np.sort(finite(values))[::-1]
        plots.trace(left, story.time, np.maximum(values, _FLOOR_US), color, label=name, alpha=0.85)
        ranks = np.unique(np.geomspace(1, len(ordered), 300).round().astype(int))
        right.plot(np.maximum(ordered[ranks - 1], _FLOOR_US), 100 * ranks / len(ordered), color=color)
        figures = np.percentile(ordered, [50, 99, 99.9, 100])
        rows.append((name.title(), *(f"{number(value, 3)} µs" for value in figures)))
    if not story.lockstep:
        left.axhline(1e6 * run.period, color=plots.RED, linestyle=":", label="period")
        right.axvline(1e6 * run.period, color=plots.RED, linestyle=":")
    left.set(title="Each tick", xlabel=story.time_label, ylabel="µs", yscale="log")
    right.set(title="Ticks this long or longer", xlabel="µs", ylabel="%", xscale="log", yscale="log")
    if rows:
        yield plots.picture(
            figure,
            "Turnaround runs from a sample's arrival until the next input is ready. Lateness is how long "
            f"after its deadline the loop woke, on the host's clock only. The axes begin at {_FLOOR_US} µs.",
        )
    yield table(("", "Median", "99 %", "99.9 %", "Greatest"), rows)
    counts = counters(run)
    yield table([name.replace("_", " ").capitalize() for name in counts], [list(counts.values())])
    if run.cut_off and run.on("/status"):
        yield note("The daemon's counters are from its last status, a few seconds before the log ends.")
