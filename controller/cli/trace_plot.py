"""Traces drawn in Braille dots, two across and four down to a character."""

from collections.abc import Sequence

from rich.text import Text

_DOTS = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))
_AXIS = 11  # characters


def _cells(
    values: Sequence[float | None], low: float, high: float, width: int, height: int
) -> list[list[int]]:
    cells = [[0] * width for _ in range(height)]
    count, columns = len(values), 2 * width
    for x in range(columns):
        # A column spans all of its samples and the one before, so no spike is lost and lines join up.
        first, last = x * count // columns, ((x + 1) * count - 1) // columns
        span = [v for v in values[max(0, (x * count - 1) // columns) : max(first, last) + 1] if v is not None]
        if span:
            top, bottom = (
                round((high - v) / (high - low) * (4 * height - 1)) for v in (max(span), min(span))
            )
            for y in range(top, bottom + 1):
                cells[y // 4][x // 2] |= _DOTS[x % 2][y % 4]
    return cells


def plot(
    values: Sequence[float], setpoint: Sequence[float | None], colour: str, width: int, height: int
) -> list[Text]:
    """`height` lines of `width` characters: the values, over their setpoint, with the range at the left."""
    known = [v / 2 for v in (*values, *setpoint) if v is not None] or [0.0]  # halved, so the span is finite
    low, high = min(known), max(known)
    if high - low <= 1e-9 * max(abs(high), 1e-300):
        margin = abs(high) / 100 if abs(high) > 1e-100 else 0.5
        low, high = low - margin, high + margin
    width = max(width - _AXIS - 1, 1)
    signal, target = (
        _cells([None if v is None else v / 2 for v in series], low, high, width, height)
        for series in (values, setpoint)
    )
    lines = []
    for row in range(height):
        label = f"{2 * high:.4g}" if row == 0 else f"{2 * low:.4g}" if row == height - 1 else ""
        line = Text.assemble((f"{label:>{_AXIS}}│", "dim"))
        for ours, wanted in zip(signal[row], target[row], strict=True):
            line.append(chr(0x2800 + (ours | wanted)) if ours | wanted else " ", colour if ours else "yellow")
        lines.append(line)
    return lines
