"""The keep limits, and the spells in which one of them held the rig back."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, counted, duration, note, number
from controller.analysis.report.story import Story, spells


def _held(story: Story) -> Iterator[tuple[int, str, float, np.ndarray]]:
    """(output, limit, its value, the ticks that it held)"""
    run = story.run
    events = run.on("/limit")
    for limit, values in zip(("keep_min", "keep_max"), story.bounds("keep"), strict=True):
        for j, value in enumerate(values):
            ticks = np.zeros(len(run), bool)
            for event, end in zip(events, [*(event.row for event in events[1:]), None], strict=False):
                ticks[event.row : end] = (event.message.get("output"), event.message.get("limit")) == (
                    j,
                    limit,
                )
            if ticks.any():
                yield j, limit, value, ticks


def draw_limiting(panels: list[Axes], story: Story, rows: slice) -> None:
    for j, _, value, ticks in _held(story):
        if ticks[rows].any():
            panels[j].axhline(value, color=plots.AMBER, linestyle="--", linewidth=1, label="keep limit")
            ends = [story.time[rows][[spell.start, spell.stop - 1]] for spell in spells(ticks[rows])]
            spans, whole = [(a, b - a) for a, b in ends], panels[j].get_xaxis_transform()
            panels[j].broken_barh(
                spans, (0, 1), color=plots.AMBER, alpha=0.2, transform=whole, label="held back"
            )


def limiting_notes(story: Story) -> Iterator[Html]:
    for j, limit, value, ticks in _held(story):
        time = f"{counted(len(spells(ticks)), 'time')}, for {duration(ticks.sum() * story.run.period)} in all"
        yield note(f"{story.run.outputs[j].name} held the rig back at {limit} = {number(value)}: {time}.")
