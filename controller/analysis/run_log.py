"""Reading a run log, whole or cut off, into arrays."""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from protocol.arrays import Array, brief
from protocol.errors import BadInput, Refusal
from protocol.mcap_file import MAGIC, CutOff, read_messages
from protocol.roles import Roles, checked_roles
from protocol.runlog_schemas import FORMAT, SCHEMAS, STATES

_BATCH = 128  # ticks parsed at once: few enough to stay in the cache
_ALWAYS_ALLOWED, _MAX_SWELLING = 2 * 10**7, 100  # bytes, and times a file's size, that it may unpack to
_MAX_CHANNELS = 1000
_NOT_OURS = "Give a file that `etaloop run` wrote."


class Channel(NamedTuple):
    name: str
    unit: str


class Event(NamedTuple):
    topic: str
    time_ns: int
    row: int  # the first tick that the event applies to; one past the last tick if none followed
    message: dict[str, Any]


@dataclass(frozen=True, eq=False)
class RunLog:
    """A run log. Each array has a row per tick, with NaN where the log has no number."""

    header: dict[str, Any]
    rig_text: str
    started_ns: int
    period: float
    inputs: tuple[Channel, ...]
    outputs: tuple[Channel, ...]
    events: tuple[Event, ...]
    cut_off: bool  # the daemon was killed, or is still writing, or the rest of the file is damaged
    time_ns: NDArray[np.int64]  # since the epoch
    k: NDArray[np.int64]  # the wire's number, which may start again after a reconnection
    state: NDArray[np.int8]  # an index into STATES
    follows: NDArray[np.bool_]  # False where a sample does not directly follow the row before
    lateness_us: Array
    turnaround_us: Array
    u: Array  # ticks x m: the input in force from k to k + 1
    y: Array  # ticks x p
    xi: Array  # ticks x m: the excitation within u
    setpoint: Array  # ticks x p

    def __len__(self) -> int:
        return len(self.k)

    @cached_property
    def roles(self) -> Roles:
        try:
            return checked_roles(self.header.get("roles"), self.header.get("wrap"), len(self.outputs))
        except BadInput as error:
            raise BadInput(f"the run log's {error}. {_NOT_OURS}") from None

    def on(self, topic: str) -> list[Event]:
        """The events of one topic, such as "/gain", in order."""
        return [event for event in self.events if event.topic == topic]

    def in_state(self, *states: str) -> NDArray[np.bool_]:
        """Which ticks were in any of these states."""
        return np.isin(self.state, [STATES.index(state) for state in states])

    def seconds(self) -> Array:
        """The plant's time at each tick, from the first: whole periods, and the wall clock across a break."""
        steps = np.full(len(self), self.period)
        gaps = np.flatnonzero(~self.follows[1:]) + 1
        skipped = self.k[gaps] - self.k[gaps - 1]
        waited = np.zeros(len(gaps)) if self.header.get("lockstep") else np.diff(self.time_ns)[gaps - 1] / 1e9
        counted = (skipped > 1) & (self.header.get("lockstep") or skipped * self.period < 2 * waited)
        steps[gaps] = np.where(counted, skipped * self.period, np.maximum(waited, self.period))
        extra = np.cumsum(steps - self.period)
        return np.arange(len(self)) * self.period + extra


def read_run(path: Path | str, *, progress: Callable[[str], None] | None = None) -> RunLog:
    """Read a run log, up to where it ends or is damaged."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise BadInput("it is not an MCAP file. Give a .mcap file from the rig's log directory.")
            return _read(file, progress or (lambda message: None))
    except OSError as error:
        raise BadInput(f"cannot read the run log {path}: {error.strerror}. Check the path.") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _meter(file: BinaryIO) -> Callable[[int], None]:
    """Adds up bytes, and refuses more than the part of the file that has been read may stand for."""
    total = 0

    def count(size: int) -> None:
        nonlocal total
        total += size
        if total > _ALWAYS_ALLOWED + _MAX_SWELLING * file.tell():
            raise BadInput(f"it unpacks to over {_MAX_SWELLING} times its size, the limit. {_NOT_OURS}")

    return count


def _memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**63


def _read(file: BinaryIO, progress: Callable[[str], None]) -> RunLog:
    messages, count = read_messages(file, _meter(file)), _meter(file)
    started_ns, header = _header(messages)
    inputs, outputs = _channels(header, "inputs"), _channels(header, "outputs")
    empty = _tick_arrays([], len(inputs), len(outputs))
    held = {key: bytearray() for key in empty}  # these grow in place, so a long log needs no second copy
    events: list[Event] = []
    batch: list[tuple[int, bytes]] = []
    ticks, cut_off = 0, False

    def take_batch() -> None:
        for key, array in _tick_arrays(batch, len(inputs), len(outputs)).items():
            count(array.nbytes)
            held[key] += array.tobytes()
        batch.clear()
        if sum(map(len, held.values())) > _memory() // 2:
            raise Refusal(
                f"this log's first {ticks:,} ticks fill half of the memory. Use a machine with more."
            )

    try:
        for topic, time_ns, data in messages:
            if topic == "/tick":
                batch.append((time_ns, data))
                ticks += 1
                if ticks % _BATCH == 0:
                    take_batch()
                if ticks % 2**16 == 0:
                    progress(f"reading: {ticks:,} ticks")
            elif topic in SCHEMAS:
                events.append(Event(topic, time_ns, ticks, _object(topic, data)))
    except CutOff:
        cut_off = True
    take_batch()
    arrays = {key: np.frombuffer(held[key], x.dtype).reshape(ticks, *x.shape[1:]) for key, x in empty.items()}
    # Ticks that were dropped, or cut out by another tool, leave a break that the writer never saw.
    arrays["follows"][1:] &= np.diff(arrays["k"]) == 1
    arrays["follows"][:1] = False
    placed = tuple(_placed(event, arrays["k"], arrays["time_ns"]) for event in events)
    rig_text = str(header.pop("rig_text", ""))
    return RunLog(header, rig_text, started_ns, header["period"], inputs, outputs, placed, cut_off, **arrays)


def _header(messages: Iterator[tuple[str, int, bytes]]) -> tuple[int, dict[str, Any]]:
    try:
        topic, time_ns, data = next((each for each in messages if each[0] in ("/run", "/tick")), ("", 0, b""))
    except CutOff:
        raise BadInput("it ends before its first message, so it holds no data. Choose another run.") from None
    if topic != "/run":
        raise BadInput(f"it does not begin with a /run message. {_NOT_OURS}")
    header = _object(topic, data)
    version, period = header.get("format"), header.get("period")
    if version != FORMAT:
        raise BadInput(f"it has format {brief(version)}, and this etaloop reads {FORMAT}. Upgrade etaloop.")
    if not isinstance(period, int | float) or not 0 < period < 1e9:
        raise BadInput(f"its period is {brief(period)}. {_NOT_OURS}")
    return time_ns, header


def _object(topic: str, data: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(message := json.loads(data), dict):
            return message
    raise BadInput(f"a {topic} message is not a JSON object. {_NOT_OURS}")


def _channels(header: dict[str, Any], key: str) -> tuple[Channel, ...]:
    with suppress(KeyError, TypeError, AttributeError):
        if 0 < len(header[key]) <= _MAX_CHANNELS:
            return tuple(Channel(str(item["name"]), str(item.get("unit") or "")) for item in header[key])
    raise BadInput(f"it does not list from 1 to {_MAX_CHANNELS:,} {key}. {_NOT_OURS}")


def _tick_arrays(batch: list[tuple[int, bytes]], m: int, p: int) -> dict[str, Any]:
    codes = {state: code for code, state in enumerate(STATES)}
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        ticks = from_json(b"[" + b",".join(data for _, data in batch) + b"]")
        arrays = {
            "time_ns": np.array([time for (time, _), _ in zip(batch, ticks, strict=True)], np.int64),
            "k": np.array([tick["k"] for tick in ticks], np.int64),
            "state": np.array([codes[tick["state"]] for tick in ticks], np.int8),
            "follows": np.array([tick["follows"] for tick in ticks], bool),
        }
        for key in ("lateness_us", "turnaround_us"):
            arrays[key] = np.array([tick.get(key) for tick in ticks], float)
        for key, width in (("u", m), ("y", p), ("xi", m), ("setpoint", p)):
            arrays[key] = _rows([tick.get(key) for tick in ticks], width)
        return arrays
    raise BadInput(f"a /tick message is malformed. {_NOT_OURS}")


def _rows(lists: list[Any], width: int) -> Array:
    """Lists as rows. A missing one, or a sample of the wrong length or kind, is a row of NaN."""
    blank = [math.nan] * width
    values = [x for row in lists for x in (row if type(row) is list and len(row) == width else blank)]
    with suppress(ValueError, TypeError):
        return np.array(values, float).reshape(len(lists), width)
    return np.array([x if type(x) in (int, float) else math.nan for x in values], float).reshape(-1, width)


def _placed(event: Event, k: NDArray[np.int64], time_ns: NDArray[np.int64]) -> Event:
    """Move an event from its place in the file, which is only near, to the tick that it names."""
    wanted = event.message.get("k")
    if type(wanted) is not int:
        return event
    # k counts up by one, so the row follows from the k of a neighbour on either side.
    rows = [near + wanted - int(k[near]) for near in (event.row - 1, event.row) if 0 <= near < len(k)]
    found = [row for row in rows if 0 <= row < len(k) and k[row] == wanted]
    nearest = min(found, key=lambda row: abs(int(time_ns[row]) - event.time_ns), default=event.row)
    return event._replace(row=nearest)
