"""The shared memory through which samples leave the loop. The writer never waits for the reader."""

import mmap
import os
import struct
import zlib
from enum import IntFlag
from typing import Any

import numpy as np
from numpy.typing import NDArray

RING_BYTES = 8 * 2**20
_SIGNALS_AT = 56  # bytes into a row
HOLDING_SHIFT = 8  # above its `Flag` bits, a row's flags have `Tick.holding`

Rows = NDArray[np.void]


class Flag(IntFlag):
    DRIVING = 1  # the input came from a gain
    FAULTED = 2
    BRIDGED = 4  # stands in for a lost or bad sample: it feeds η, and nothing else
    AFTER_GAP = 8
    STRETCHED = 16  # a stall on the host's clock made the step before this one far too long
    INVALID = 32  # holds NaN or infinity: for the log alone
    MANUAL = 64  # the input was the operator's


def create_memory() -> int:
    descriptor = os.memfd_create("etaloop-ring")
    os.ftruncate(descriptor, RING_BYTES)
    return descriptor


def row_type(m: int, p: int) -> np.dtype[np.void]:
    whole = [(name, "=i8") for name in ("number", "k", "time_ns", "flags", "exploration")]
    timing = [("lateness", "=f8"), ("turnaround", "=f8")]  # seconds
    signals = [("u", "=f8", m), ("y", "=f8", p), ("xi", "=f8", m), ("r", "=f8", p)]  # r may be NaN
    signals.append(("reading", "=f8", p))  # y as the sensor gave it: in y an angle goes on past its wrap
    return np.dtype([*whole, *timing, *((name, kind, (n,)) for name, kind, n in signals), ("crc", "=i8")])


def setpoints(rows: Rows) -> list[Any]:
    """Each row's reference, in the turn of its reading. None stands for one, or a part, that was not held."""
    r = rows["r"] + np.nan_to_num(rows["reading"] - rows["y"], nan=0.0)
    absent = np.isnan(r)
    values = (np.where(absent, np.array(None), r) if absent.any() else r).tolist()
    return [None if none else row for none, row in zip(absent.all(axis=1).tolist(), values, strict=True)]


class Ring:
    """Each row carries its number and a checksum, so a reader needs no promise about store order.

    The loop owns `written`; the supervisor owns `read_to` and `lost`.
    """

    def __init__(self, descriptor: int, inputs: int, outputs: int) -> None:
        self._memory = mmap.mmap(descriptor, RING_BYTES, flags=mmap.MAP_SHARED | mmap.MAP_POPULATE)
        self._type = row_type(inputs, outputs)
        self._size = self._type.itemsize
        self.capacity = RING_BYTES // self._size
        self._rows = np.frombuffer(self._memory, self._type, self.capacity)
        self._body = struct.Struct(f"=5q{2 + 2 * inputs + 3 * outputs}d").pack
        self._whole = struct.Struct(f"={self._size - 8}sq").pack_into
        self._sample = slice(_SIGNALS_AT, _SIGNALS_AT + 8 * (inputs + outputs))
        self.written = self.read_to = self.lost = 0

    def write(self, *fields: float) -> None:
        """Append a row; `fields` are those of `row_type` from k to the reading, flattened."""
        body = self._body(self.written + 1, *fields)  # from 1, so that fresh memory holds no row
        self._whole(self._memory, self.written % self.capacity * self._size, body, zlib.crc32(body))
        self.written += 1

    def sample(self, index: int) -> Any:
        """The writer's look back at col(u, y) of a row still in the ring."""
        start = index % self.capacity * self._size
        return memoryview(self._memory)[start : start + self._size][self._sample].cast("d")

    def read(self, most: int = 4096) -> Rows:
        """Copies of the next rows, in order. Rows that were overwritten unread are counted in `lost`."""
        slot = self.read_to % self.capacity
        if self._rows["number"][slot] > self.read_to + 1:
            self._skip_overwritten()
            slot = self.read_to % self.capacity
        numbers = self._rows["number"][slot : slot + most]
        ready = numbers == np.arange(self.read_to + 1, self.read_to + 1 + len(numbers))
        count = len(numbers) if ready.all() else int(ready.argmin())
        data = self._memory[slot * self._size : (slot + count) * self._size]
        rows = np.frombuffer(data, self._type)
        for i, crc in enumerate(rows["crc"].tolist()):
            torn = zlib.crc32(data[i * self._size : (i + 1) * self._size - 8]) != crc
            if torn or rows["number"][i] != self.read_to + 1:
                return rows[:i]
            self.read_to += 1
        return rows

    def _skip_overwritten(self) -> None:
        # Leave a margin, since the writer is about to overwrite the oldest rows too.
        oldest = int(self._rows["number"].max()) - self.capacity * 7 // 8
        if oldest > self.read_to:
            self.lost += oldest - self.read_to
            self.read_to = oldest
