"""The look of the figures, and thinning a long trace without losing its extremes."""

import contextlib
import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from controller.analysis.report.markup import Html, printable, tag
from controller.analysis.run_log import Channel
from protocol.arrays import Array

INK, GREY, BLUE, TEAL, AMBER, RED, VIOLET = (
    "#1d2733", "#8793a1", "#1f66c1", "#12866f", "#d98a0b", "#c93434", "#7a4fc4",
)  # fmt: skip
RUN_COLORS = dict(zip("ABCDEF", (BLUE, AMBER, TEAL, VIOLET, RED, INK), strict=True))  # in a comparison
WIDTH = 10.5  # inches
BUCKETS = 900  # about one to a pixel
_LARGEST = 1e150  # an axis cannot span the whole range of floats

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "etaloop",
    "text.parse_math": False,  # a $ in a channel's name is only a $
    "path.simplify": False,
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#c4ccd5",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "xtick.minor.size": 0,
    "ytick.minor.size": 0,
    "grid.color": "#e9edf1",
    "xtick.color": "#5b6876",
    "ytick.color": "#5b6876",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}


@contextlib.contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of means of nothing, and of glyphs that the browser supplies
        yield


def new_figure(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure of the page's width, and its rows x columns array of axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def channel_panels(channels: Sequence[Channel], time_label: str, columns: int = 1) -> tuple[Figure, Any]:
    """A row of axes for each channel, with time along the bottom."""
    figure, grid = new_figure(0.9 + 1.6 * len(channels), len(channels), columns, sharex="col")
    for row, channel in zip(grid, channels, strict=True):
        row[0].set_ylabel(label(channel))
    for axes in grid[-1]:
        axes.set(xlabel=time_label)
    return figure, grid


def badge(letter: str) -> Html:
    return tag("span", letter, class_="mark", style=f"background: {RUN_COLORS[letter]}")


def finish(figure: Figure) -> None:
    """One legend has every label."""
    legend: dict[str, Any] = {}
    for axes in figure.axes:
        legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        for axis in (axis for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            axis.set_major_formatter("{x:g}")  # plain numbers, since mathematical text is off
            axis.set_minor_formatter(NullFormatter())
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 8))
    figure.align_ylabels()


def picture(figure: Figure, caption: str) -> Html:
    """The figure as inline SVG, in which matplotlib has escaped all text."""
    finish(figure)
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    box, body = re.split(r'<svg [^>]*viewBox="([^"]*)"[^>]*>', text.getvalue(), maxsplit=1)[1:]
    body = re.sub(r'<path d="[^"]*"', _compact_path, re.sub(r'<g id="[^"]*"', "<g", body))
    body = re.sub(r'(<text style="[^"]*?)font-family: [^;"]*;? ?', r"\1", body)
    svg = Html(f'<svg viewBox="{box}" role="img">' + re.sub(r">\s+<", "><", body))
    return tag("figure", tag("div", svg, class_="wide"), tag("figcaption", caption))


def _compact_path(path: re.Match[str]) -> str:
    return re.sub(r"(\.\d\d)\d+", r"\1", re.sub(r"\s+", " ", path[0])).replace(" L ", "L")


def label(channel: Channel, width: int = 18) -> str:
    lines = textwrap.wrap(printable(channel.name), width, max_lines=2, placeholder="…")
    return "\n".join([*lines, f"({printable(channel.unit)[:width]})"] if channel.unit else lines)


def draw_limits(axes: Axes, limits: Array) -> None:
    """Only a limit near the trace: a distant one would flatten it."""
    low, high = axes.get_ylim()
    for limit in limits[np.abs(limits - (low + high) / 2) <= 0.75 * (high - low)]:
        axes.axhline(limit, color=RED, linestyle=":", linewidth=1, label="limit")


def thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """The least and the greatest sample of each bucket, in order, so that no spike can hide.

    The line is lifted where a bucket has no numbers, and across a pause wide enough to see.
    """
    count, size = len(values), -(-len(values) // BUCKETS)
    buckets = np.pad(values, (0, -count % size), constant_values=np.nan).reshape(-1, size)
    extremes = [np.where(np.isnan(buckets), np.inf, sign * buckets).argmin(axis=1) for sign in (1, -1)]
    steps = np.diff(time, append=time[-1])
    pauses = np.flatnonzero(steps > max(np.ptp(time) / 200, 3 * np.median(steps)))
    rows = np.unique(np.r_[0, count - 1, np.ravel(extremes + np.arange(0, count, size)), pauses, pauses + 1])
    lifts = np.searchsorted(rows, pauses) + 1
    return np.insert(time[rows], lifts, time[pauses]), np.insert(drawable(values[rows]), lifts, np.nan)


def drawable(values: Array) -> Array:
    return np.clip(values, -_LARGEST, _LARGEST)


def trace(axes: Axes, time: Array, values: Array, color: str, **style: Any) -> None:
    x, y = thinned(time, values)
    axes.plot(x, y, color=color, **{"linewidth": 0.7 if len(values) > 600 else 1.1, **style})
    joined = np.pad(np.isfinite(y), 1)
    alone = joined[1:-1] & ~joined[:-2] & ~joined[2:]  # a line of one point would be invisible
    if alone.any():
        axes.plot(x[alone], y[alone], ".", color=color, markersize=3)
