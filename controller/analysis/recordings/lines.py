"""The lines of a text recording, whatever its encoding, after a quick look at its size and its end."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from controller.analysis.recordings.limits import MAX_ROWS, check_size
from controller.analysis.recordings.times import time_of_day
from protocol.errors import BadInput
from protocol.files import detect_encoding

HEAD_ROWS = 1000
Line = tuple[int, str]  # its number, and its text

_MAX_CHARACTERS = 2**27  # in the first rows, which are held whole
_BLOCK, _GLANCE = 2**22, 4096  # bytes
_DIGITS_AND_ENDS = bytes.maketrans(b"123456789\r", b"000000000\n")
_ALL_ELSE = bytes(set(range(256)) - set(b"0123456789\r\n"))
_COMMA_STAMP = re.compile(r"(\d\d?:\d\d:\d\d),(\d{3,9})(?![\d.])")
_STEADY = 0.02  # seconds of scatter in a stamp's steps


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("etaloop-cp1252", _as_cp1252)


class TextFile:
    """Each pass over it gives the lines that hold something. A `logged` one may have been cut short."""

    def __init__(self, path: Path, logged: bool) -> None:
        self._path, self.size = path, path.stat().st_size
        with path.open("rb") as file:
            start = file.read(_GLANCE)
            file.seek(max(self.size - _GLANCE, 0) // 4 * 4)
            end = file.read()
            file.seek(0)
            self.lines_with_digits = 0
            while block := file.read(_BLOCK) + file.readline(_BLOCK):
                marks = block.translate(_DIGITS_AND_ENDS, _ALL_ELSE)
                self.lines_with_digits += marks.count(b"0\n") or marks.count(b"\n")  # or it is all words
                check_size(rows=self.lines_with_digits - HEAD_ROWS)  # that many may be titles
        # A board's boot noise can look like a byte-order mark, or like binary, so the end must agree.
        wide = b"\0" in end[len(end) // 2 :].rstrip(b"\0")
        self._encoding = (detect_encoding(start) if wide else None) or "utf-8"
        head, tail = (part.decode(self._encoding, "replace") for part in (start, start[:4] + end))
        if _is_binary(head) and _is_binary(tail):
            raise BadInput(
                "it is neither text nor a .xlsx, .mat, .npz, .tdms or .mcap file. Save the data as CSV."
            )
        self.cut_short = logged and _is_cut(re.split(r"[\r\n]+", tail.rstrip("\0"))[1:][-21:])
        self._comma_stamps = False
        self._comma_stamps = _has_comma_stamps([line for _, line in self._head()])
        self.head = list(self._head())

    def __iter__(self) -> Iterator[Line]:
        errors = "replace" if self._encoding.startswith(("utf-16", "utf-32")) else "etaloop-cp1252"
        with self._path.open(encoding=self._encoding, errors=errors) as file:
            for number, raw in enumerate(iter(lambda: file.readline(_MAX_CHARACTERS), ""), 1):
                if len(raw) > MAX_ROWS:  # a channel, in a table on its side
                    _check_length(len(raw))
                    check_size(rows=next(filter(None, map(raw.count, "\t;, ")), 0))
                line = raw.strip("\n\ufeff\x1a\0")
                if line.strip() and (raw[-1] == "\n" or not self.cut_short):
                    yield number, _COMMA_STAMP.sub(r"\1.\2", line, 1) if self._comma_stamps else line

    def _head(self) -> Iterator[Line]:
        characters = 0
        for line in islice(self, HEAD_ROWS):
            _check_length(characters := characters + len(line[1]))
            yield line


def _is_binary(text: str) -> bool:
    return len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > len(text) // 20 + 1 and text.count("\n") < 40


def _check_length(characters: int) -> None:
    if characters >= _MAX_CHARACTERS:
        raise BadInput("its rows are too long to read. Save fewer columns, with one sample to a line.")


def _is_cut(lines: Sequence[str]) -> bool:
    """Whether the last line, which has no line end, stops earlier than all those like it do."""
    if len(lines) <= 10 or not lines[-1]:
        return False
    # A line's form is what stands round its numbers, and then how many digits end it.
    *others, (last, digits) = [
        (re.sub(r"[-+\d\s]+", "", line), len(line) - len(line.rstrip("0123456789"))) for line in lines
    ]
    alike = [count for form, count in others if form == last]
    return digits < min(alike) if alike else any(form.startswith(last) for form, _ in others)


def _has_comma_stamps(lines: Sequence[str]) -> bool:
    """Whether the 072 of 12:00:01,072,5 is a part of the time, as in Python's logging, and no column.

    It is if it makes the times steadier, unless the header has a name for it.
    """
    found = [match for line in lines[len(lines) // 10 :] if (match := _COMMA_STAMP.search(line))]
    if len(found) < max(0.8 * len(lines), 3) or len({len(match[2]) for match in found}) > 1:
        return False
    above = lines[: next(at for at, line in enumerate(lines) if _COMMA_STAMP.search(line))]
    unnamed = found[-1].string.rstrip(", ").count(",") - (above or [""])[-1].rstrip(", ").count(",")
    with_it, without = (
        np.abs(steps - np.median(steps)).clip(0, 1).mean()
        for steps in (np.diff([time_of_day(match[part]) for match in found]) for part in (0, 1))
    )
    padded = any(match[2].startswith("0") for match in found)
    return bool(unnamed and (with_it < without / 2 or (padded and (unnamed == 1 or with_it < _STEADY))))
