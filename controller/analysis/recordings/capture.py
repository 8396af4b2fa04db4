"""Turning what a serial monitor, plotter or terminal has captured into rows of cells.

A sample is a line, or a round of lines, of a form that recurs. Any other line is a message, or was damaged.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise

import numpy as np

from controller.analysis.recordings.capture_line import Form, Parts, form_of, take_apart
from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import Row
from controller.analysis.recordings.lines import HEAD_ROWS, Line, TextFile
from controller.analysis.recordings.names import is_position, is_setpoint, matches
from controller.analysis.recordings.table import Request
from controller.analysis.recordings.text import split_names
from controller.analysis.recordings.times import time_of_day
from protocol.arrays import brief
from protocol.errors import BadInput

# A terminal's own header, an ESP's boot report, and the noise of a wrong baud rate.
_TERMINAL = re.compile(
    r"PuTTY log|minicom|Tera ?Term|^--- (Terminal|Miniterm) on|^rst:0x|^ ?ets [A-Z]|[\x01-\x08\x0e-\x1f⸮ÿ]"
)
_FRAMED = re.compile(r"(?:[(\[<{$]|/\*) ?[-+\d.]+(?:[,\s]+[-+\d.]+)+ ?(?:[)\]>};]|\*/)")
_RARE = 0.02  # of the lines: unlabelled numbers among words that are seen less often belong to a message
_CLEARLY_LONGER = 1.5
_MOST_LINES = 200  # to a sample


def is_capture(head: Sequence[Line], wanted: Sequence[str]) -> bool:
    """Whether the lines have labels, frames or a terminal's stamps, or are numbers below its marks."""
    lines = [parts for _, line in head[len(head) // 2 :][-60:] if (parts := take_apart(line)).values]
    terminal = any(_TERMINAL.search(line[:200]) for _, line in head)

    def captured(parts: Parts) -> bool:
        labels = form.names if (form := form_of(parts.words)) and parts.text[0] not in "#%" else ()
        marked = sum(word.rstrip(" [(\t,").endswith((":", "=", ">")) for word in parts.words[:-1])
        # With no colons, as in "u 1 y 2", it is also a table, whose columns keep their numbers.
        worded = len(labels) > 1 and all(labels) and not all(map(is_position, wanted))
        labelled = worded or (marked and any(labels) and (labels[0] or 2 * marked >= len(labels)))
        bare = terminal and not parts.stamp and re.fullmatch(r"[-+\d.,;\s]+", parts.text)
        return bool(labelled or bare or parts.marked or _FRAMED.fullmatch(parts.text))

    return 2 * sum(map(captured, lines)) > len(lines)


def open_capture(file: TextFile, request: Request) -> Grid:
    capture = _Capture(file, request)
    grid = Grid(capture.rows(), request._replace(decimal=request.decimal or "."), " ", captured=True)
    if len(capture.kinds) > 1:
        first = brief(capture.kinds[0].names[0])
        grid.notes.append(f"Each sample takes {len(capture.kinds)} lines, and begins with {first}.")
    return grid


class _Capture:
    """A row has the host's stamp if there is one, then each value, then Teleplot's time if there is one."""

    def __init__(self, file: TextFile, request: Request) -> None:
        self._file, self._request = file, request
        formed = (parts for _, parts in self._lines() if form_of(parts.words))
        first = list(islice(formed, HEAD_ROWS))
        forms = [form for parts in first if (form := form_of(parts.words))]
        # Lines such as "left: speed=3" and "right: speed=4" take turns, where a state or a level would not.
        turns = [one.tag != other.tag for one, other in pairwise(forms) if one.names == other.names]
        self._tagged = len(turns) > len(forms) / 4 and sum(turns) > 0.9 * len(turns)
        self._counts = Counter(parts.words for _, parts in self._lines() if parts.values)
        self._rare = _RARE * self._counts.total() + 1
        self.kinds = _recurring(Counter(filter(None, map(self._form, self._counts.elements()))))
        placed = [(place[0], parts) for parts in first if (place := self._place(parts))]
        self.kinds = [self.kinds[index] for index in _order(placed, len(self.kinds))]
        self._stamped = 2 * sum(bool(parts.stamp) for _, parts in placed) > len(placed)
        self._timed = 2 * sum(bool(parts.board_time) for _, parts in placed) > len(placed)
        if not request.decimal and placed and all(_may_be_decimal_comma(parts) for _, parts in placed):
            raise BadInput(
                f"{brief(placed[0][1].text)} is ambiguous: a comma may be a decimal mark, or may part two "
                "whole numbers. Give --decimal comma or --decimal point."
            )

    def _lines(self) -> Iterator[tuple[int, Parts]]:
        return ((number, take_apart(line, self._request.decimal or ".")) for number, line in self._file)

    def _form(self, words: tuple[str, ...]) -> Form | None:
        form = form_of(words)
        worded = self._counts[words] <= self._rare and re.search(r"[^\s,;|]", "".join(words))
        if not form or (worded and not any(form.names)):
            return None
        return form if self._tagged else form._replace(tag="")

    def _place(self, parts: Parts) -> tuple[int, list[str]] | None:
        """Which line of a sample this is, and its values."""
        form = self._form(parts.words)
        for index, kind in enumerate(self.kinds):
            if form == kind:
                return index, parts.values
            if form and _is_within(kind, form):
                return index, [parts.values[form.names.index(name)] for name in kind.names]
        return None

    def _names(self) -> list[str]:
        names = [f"{kind.tag} {name}".strip() if name else "" for kind in self.kinds for name in kind.names]
        # In "3 percent y: 4", an unknown unit looks like a part of the next label.
        for wanted in self._request.columns:
            ending = [at for at, name in enumerate(names) if name.lower().endswith(f" {wanted.lower()}")]
            known = is_position(wanted) or matches(wanted, names)
            if len(ending) == 1 and not known and is_setpoint(names[ending[0]]) == is_setpoint(wanted):
                names[ending[0]] = wanted
        return names

    def rows(self) -> Iterator[Row]:
        names, stamp, timed = self._names(), [""] * self._stamped, self._timed
        starts = list(accumulate((len(kind.names) for kind in self.kinds), initial=len(stamp)))
        header = [*stamp, *names, *["time (ms)"] * timed] if any(names) else None
        sample: list[str] = []
        line, previous, messages = 0, len(self.kinds), []
        for number, parts in self._lines():
            if not (place := self._place(parts)):
                # Names that are printed once serve as the header of bare numbers.
                cells = None if any(names) else split_names(parts.text, len(names))
                if parts.text:
                    messages.append(Row(number, [*stamp, *cells] if cells else [parts.text]))
                continue
            if place[0] <= previous:
                yield from [Row(line, sample), *messages] if sample else messages
                if header and not sample:
                    yield Row(number, header)
                sample = [parts.stamp] * self._stamped + [""] * len(names) + [parts.board_time] * timed
                line, messages = number, []
            previous = place[0]
            sample[starts[previous] : starts[previous + 1]] = place[1]
        yield from [Row(line, sample), *messages]


def _recurring(counts: Counter[Form]) -> list[Form]:
    most = max(counts.values(), default=0)
    if most < 2:
        raise BadInput("no line of numbers recurs in it. Print each sample in one way, as in u:1.0,y:0.5")
    kinds = [form for form, count in counts.items() if 2 * count > most]
    if len(kinds) > _MOST_LINES:
        raise BadInput(f"a sample seems to take over {_MOST_LINES} lines, the limit. Print fewer values.")
    return [kind for kind in kinds if not any(_is_within(other, kind) for other in kinds)]


def _is_within(kind: Form, form: Form) -> bool:
    """A line that sometimes has a further label is still the same line."""
    distinct = all(kind.names) and len(set(form.names)) == len(form.names)
    return kind.tag == form.tag and distinct and set(kind.names) < set(form.names)


def _order(placed: Sequence[tuple[int, Parts]], count: int) -> list[int]:
    """A capture may begin in mid-sample. Where there are times, a sample begins after the longest wait."""
    order = list(dict.fromkeys([*(kind for kind, _ in placed), *range(count)]))
    times = [float(parts.board_time or time_of_day(parts.stamp)) for _, parts in placed]
    waits: dict[int, list[float]] = defaultdict(list)
    for (kind, _), (before, now) in zip(placed[1:], pairwise(times), strict=True):
        if now >= before:
            waits[kind].append(now - before)
    # The longest few may be pauses.
    usual = [float(np.mean(sorted(waits[kind])[: len(waits[kind]) * 49 // 50] or [0])) for kind in order]
    start = int(np.argmax(usual)) if max(usual) > _CLEARLY_LONGER * usual[0] else 0
    return order[start:] + order[:start]


def _may_be_decimal_comma(parts: Parts) -> bool:
    """u:1,5 and 2;1,5 may each hold one number less than they seem to."""
    between = parts.words[1:-1]
    lone = not any(a == b == "," for a, b in pairwise(between))
    pairs = (parts.values[at] + parts.values[at + 1] for at, word in enumerate(between) if word == ",")
    unlike_a_list = re.search(r"[:=] *$", parts.words[0]) or len(set(between)) > 1
    return bool(lone and unlike_a_list and any("." not in pair for pair in pairs))
