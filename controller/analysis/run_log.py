"""Reading a run log, whole or cut off, into arrays."""

import json
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from protocol.arrays import Array, brief
from protocol.errors import BadInput, Refusal
from protocol.mcap_file import MAGIC, CutOff, read_messages
from protocol.roles import Roles, checked_roles
from protocol.runlog_schemas import FORMAT, SCHEMAS, STATES

_BATCH = 128  # ticks parsed at once: few enough to stay in the cache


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
            raise BadInput(f"the run log's {error}. Give a file that `etaloop run` wrote.") from None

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
            return _read(read_messages(file), progress)
    except OSError as error:
        raise BadInput(f"cannot read the run log {path}: {error.strerror}. Check the path.") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


class _Ticks:
    """Arrays that grow in place, so that a long log needs no second copy of them."""

    def __init__(self, m: int, p: int) -> None:
        self.count = 0
        self._widths = m, p
        self._empty = _tick_arrays([], [], m, p)
        self._bytes = {key: bytearray() for key in self._empty}

    def extend(self, times: list[int], encoded: list[bytes]) -> None:
        for key, array in _tick_arrays(times, encoded, *self._widths).items():
            self._bytes[key] += array.tobytes()
        self.count += len(times)
        if sum(map(len, self._bytes.values())) > _memory() // 2:
            raise Refusal(
                f"this log's first {self.count:,} ticks fill half of this machine's memory. "
                "Read it on a machine with more."
            )

    def arrays(self) -> dict[str, Any]:
        return {
            key: np.frombuffer(self._bytes[key], empty.dtype).reshape(self.count, *empty.shape[1:])
            for key, empty in self._empty.items()
        }


def _memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**63


def _read(messages: Iterator[tuple[str, int, bytes]], progress: Callable[[str], None] | None) -> RunLog:
    started_ns, header = _header(messages)
    inputs, outputs = _channels(header, "inputs"), _channels(header, "outputs")
    ticks = _Ticks(len(inputs), len(outputs))
    events: list[Event] = []
    times: list[int] = []
    encoded: list[bytes] = []
    cut_off = False
    try:
        for topic, time_ns, data in messages:
            if topic == "/tick":
                times.append(time_ns)
                encoded.append(data)
                if len(times) == _BATCH:
                    ticks.extend(times, encoded)
                    times, encoded = [], []
                    if progress and ticks.count % 2**16 == 0:
                        progress(f"reading: {ticks.count:,} ticks")
            elif topic in SCHEMAS:
                events.append(Event(topic, time_ns, ticks.count + len(times), _object(topic, data)))
    except CutOff:
        cut_off = True
    ticks.extend(times, encoded)
    arrays = ticks.arrays()
    # Ticks that were dropped, or cut out by another tool, leave a break that the writer never saw.
    arrays["follows"][1:] &= np.diff(arrays["k"]) == 1
    arrays["follows"][:1] = False
    placed = tuple(_placed(event, arrays["k"], arrays["time_ns"]) for event in events)
    rig_text = str(header.pop("rig_text", ""))
    return RunLog(header, rig_text, started_ns, header["period"], inputs, outputs, placed, cut_off, **arrays)


def _header(messages: Iterator[tuple[str, int, bytes]]) -> tuple[int, dict[str, Any]]:
    try:
        topic, time_ns, data = next(message for message in messages if message[0] in ("/run", "/tick"))
    except CutOff:
        raise BadInput("it ends before its first message, so it holds no data. Choose another run.") from None
    except StopIteration:
        topic = ""
    if topic != "/run":
        raise BadInput("it does not begin with a /run message. Give a file that `etaloop run` wrote.")
    header = _object(topic, data)
    if header.get("format") != FORMAT:
        raise BadInput(
            f"it has format {brief(header.get('format'))}, and this etaloop reads {FORMAT}. Upgrade etaloop."
        )
    period = header.get("period")
    if not isinstance(period, int | float) or not 0 < period < 1e9:
        raise BadInput(f"its period is {brief(period)}. Give a file that `etaloop run` wrote.")
    return time_ns, header


def _object(topic: str, data: bytes) -> dict[str, Any]:
    try:
        message = json.loads(data)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise BadInput(f"a {topic} message is not a JSON object. Give a file that `etaloop run` wrote.")
    return message


def _channels(header: dict[str, Any], key: str) -> tuple[Channel, ...]:
    try:
        channels = tuple(Channel(str(item["name"]), str(item.get("unit") or "")) for item in header[key])
    except (KeyError, TypeError, AttributeError):
        channels = ()
    if not channels:
        raise BadInput(f"it does not list its {key}. Give a file that `etaloop run` wrote.")
    return channels


def _tick_arrays(times: list[int], encoded: list[bytes], m: int, p: int) -> dict[str, Any]:
    codes = {state: code for code, state in enumerate(STATES)}
    try:
        ticks = from_json(b"[" + b",".join(encoded) + b"]")
        if len(ticks) != len(times):
            raise ValueError
        return {
            "time_ns": np.array(times, np.int64),
            "k": np.array([tick["k"] for tick in ticks], np.int64),
            "state": np.array([codes[tick["state"]] for tick in ticks], np.int8),
            "follows": np.array([tick["follows"] for tick in ticks], bool),
            **{
                key: np.array([tick.get(key) for tick in ticks], float)
                for key in ("lateness_us", "turnaround_us")
            },
            **{
                key: _rows([tick.get(key) for tick in ticks], width)
                for key, width in (("u", m), ("y", p), ("xi", m), ("setpoint", p))
            },
        }
    except (ValueError, TypeError, KeyError, OverflowError):
        raise BadInput("a /tick message is malformed. Give a file that `etaloop run` wrote.") from None


def _rows(lists: list[Any], width: int) -> Array:
    """Lists as rows. A missing one, or a sample of the wrong length or kind, is a row of NaN."""
    blank = [math.nan] * width
    values = list(
        chain.from_iterable(row if type(row) is list and len(row) == width else blank for row in lists)
    )
    try:
        return np.array(values, float).reshape(len(lists), width)
    except (ValueError, TypeError):
        numbers = [value if type(value) in (int, float) else math.nan for value in values]
        return np.array(numbers, float).reshape(len(lists), width)


def _placed(event: Event, k: NDArray[np.int64], time_ns: NDArray[np.int64]) -> Event:
    """Move an event from its place in the file, which is only near, to the tick that it names."""
    wanted = event.message.get("k")
    if type(wanted) is not int:
        return event
    # k counts up by one, so the row follows from the k of a neighbour on either side.
    rows = [near + wanted - int(k[near]) for near in (event.row - 1, event.row) if 0 <= near < len(k)]
    found = [row for row in rows if 0 <= row < len(k) and k[row] == wanted]
    return event._replace(
        row=min(found, key=lambda row: abs(int(time_ns[row]) - event.time_ns), default=event.row)
    )
