"""How well the loop kept time, and what the link lost."""

from typing import Any

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, join, note, number, table
from controller.analysis.report.story import Story, finite
from controller.analysis.run_log import RunLog

_FLOOR_US = 0.1  # a log axis has no zero


def last_status(run: RunLog) -> dict[str, Any]:
    reports = run.on("/status")
    return reports[-1].message if reports else {}


def overruns(run: RunLog) -> int | None:
    return (last_status(run).get("timing") or {}).get("overruns")


def timing_section(story: Story) -> Html:
    run = story.run
    series = [
        (name, values, color)
        for name, values, color in (
            ("wake-up lateness", run.lateness_us, plots.AMBER),
            ("turnaround", run.turnaround_us, plots.BLUE),
        )
        if np.isfinite(values).any()
    ]
    counters = {"overruns": overruns(run), "breaks in the record": int((~run.follows[1:]).sum())}
    counters |= last_status(run).get("link") or {}
    counters = {
        name.replace("_", " ").capitalize(): count for name, count in counters.items() if count is not None
    }
    counts = table(list(counters), [[f"{n:,}" if isinstance(n, int) else n for n in counters.values()]])
    stale = note("The daemon's counters are from its last status, a few seconds before the log ends.")
    if not series:
        return join([note("The log holds no timing."), counts])
    figure, ((left, right),) = plots.new_figure(3.1, 1, 2, width_ratios=[3, 2])
    rows = []
    for name, values, color in series:
        plots.trace(left, story.time, np.maximum(values, _FLOOR_US), color, label=name, alpha=0.85)
        ordered = np.sort(finite(values))[::-1]
        ranks = np.unique(np.geomspace(1, len(ordered), 300).round().astype(int))
        right.plot(np.maximum(ordered[ranks - 1], _FLOOR_US), 100 * ranks / len(ordered), color=color)
        figures = np.percentile(ordered, [50, 99, 99.9, 100])
        rows.append((name.capitalize(), *(f"{number(value, 3)} µs" for value in figures)))
    if not run.header.get("lockstep"):
        left.axhline(1e6 * run.period, color=plots.RED, linestyle=":", label="period")
        right.axvline(1e6 * run.period, color=plots.RED, linestyle=":")
    left.set(title="Each tick", xlabel=story.time_label, ylabel="µs")
    right.set(title="Share of ticks that took this long or longer", xlabel="µs", ylabel="%")
    for axes, which in ((left, "y"), (right, "x"), (right, "y")):
        plots.logarithmic(axes, which)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "Turnaround runs from a sample's arrival until the next input is ready. Lateness is how long "
        f"after its deadline the loop woke, on the host's clock only. "
        f"Values under {_FLOOR_US} µs are drawn at that."
    )
    percentiles = table(("", "Median", "99 %", "99.9 %", "Greatest"), rows)
    return join(
        [
            plots.picture(figure, caption),
            percentiles,
            counts,
            stale if run.cut_off and last_status(run) else None,
        ]
    )
