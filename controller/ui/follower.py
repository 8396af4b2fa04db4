"""Following one daemon through its control socket. However many pages are open, it alone asks for data."""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from controller.client import Connection, Unreachable, find_endpoint
from controller.ui.history import History
from protocol.arrays import Array
from protocol.control_messages import MAX_TRACE, Message
from protocol.endpoints import ipc_path
from protocol.errors import EtaloopError, Refusal
from protocol.processors import keep_off
from protocol.sockets import is_listening

LOOK_EVERY = 0.1  # seconds
_PATIENCE = 2.0
_MOST_TRACES = 4  # between two looks at the status
_PACE_LOOKS = 100  # over which the pace is taken


class Follower:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._lock = threading.Lock()
        self._trouble: str | None = "Looking for the daemon."
        self._status: Message | None = None
        self._history: History | None = None
        self._events: list[Message] = []
        self._cursor = 0
        self._heard = self._sampled = time.monotonic()
        self._ticks: deque[tuple[float, int]] = deque(maxlen=_PACE_LOOKS)

    @property
    def pid(self) -> int | None:
        """Of the daemon that was seen last."""
        return self._status["processes"]["supervisor"] if self._status else None

    @property
    def has_daemon(self) -> bool:
        """One on this machine counts for as long as it listens, whether or not it answers."""
        path = ipc_path(self.connection.endpoint or "")
        return is_listening(path) if path else self._trouble is None

    def start(self) -> str | None:
        """Why there is no daemon yet, if so. Raises BadInput for what waiting cannot mend."""
        try:
            self._look()
        except (Unreachable, Refusal) as error:
            self._trouble = str(error)
        threading.Thread(target=self._follow, daemon=True).start()
        return self._trouble

    def _follow(self) -> None:
        while True:
            time.sleep(LOOK_EVERY)
            try:
                self._look()
            except EtaloopError as error:
                self._trouble = str(error)
            except Exception as error:  # such as a reply of another version's form
                self._trouble = f"the daemon's reply was not understood ({error!r}). Restart both programs."

    def _look(self) -> None:
        if self.connection.endpoint is None:
            # Keep to this rig: a second daemon must neither get its commands nor stand in the way of a stop.
            self.connection = replace(self.connection, endpoint=find_endpoint(rig=self.connection.rig))
        status, now = self.connection.ask("status", _PATIENCE), time.monotonic()
        with self._lock:
            if _run_of(status) != _run_of(self._status):
                self._begin_run(status)
            if not self._ticks or status["tick"] != self._ticks[-1][1]:
                self._sampled = now
            self._status, self._heard = status, now
            self._ticks.append((now, status["tick"]))
        for _ in range(_MOST_TRACES if self._history else 0):
            if not self._take_trace(_goal(status)):
                break
        self._trouble = None

    def _begin_run(self, status: Message) -> None:
        self._history = History(len(status["inputs"]), status["wrap"]) if "inputs" in status else None
        self._events, self._cursor = [], 0
        self._ticks.clear()
        if self._history and str(self.connection.endpoint).startswith("ipc://"):  # so on this machine
            with suppress(OSError):
                keep_off(os.sched_getaffinity(status["processes"]["loop"]))

    def _take_trace(self, goal: Array) -> bool:
        """Whether the daemon has more."""
        trace = self.connection.ask("trace", _PATIENCE, after=self._cursor, samples=MAX_TRACE)
        assert self._history
        with self._lock:
            self._history.add(trace, goal)
            self._cursor, self._events = trace["cursor"], trace["events"]
        return bool(trace["more"])

    def frame(self, span: int, last: int | None, columns: int) -> dict[str, Any]:
        """All that the page shows. It plots `span` ticks up to `last` or the newest; 0 is all of them."""
        with self._lock:
            now, plot = time.monotonic(), None
            if self._history and columns:
                oldest, newest = self._history.ticks
                last = newest if last is None else last
                first = max(last - span, min(oldest, last)) if span else min(oldest, last)
                plot = self._history.outline(first, last, columns) | {"first": first, "last": last}
            return {
                "status": self._status,
                "trouble": self._trouble,
                "status_age": now - self._heard,
                "sample_age": now - self._sampled,
                "ticks_per_second": self._pace(),
                "events": self._events,
                "plot": plot,
            }

    def _pace(self) -> float | None:
        if len(self._ticks) < 2:
            return None
        (began, first), (ended, last) = self._ticks[0], self._ticks[-1]
        return max(last - first, 0) / (ended - began)


def _goal(status: Message) -> Array:
    """For each output: its setpoint, or else the middle of its working range, or NaN."""
    goal = np.full(len(status["roles"]), np.nan)
    if status["setpoint"] or status["working_range"]:
        goal[np.array(status["roles"]) == "held"] = status["setpoint"] or np.mean(status["working_range"], 0)
    return goal


def _run_of(status: Message | None) -> tuple | None:
    return (status["processes"]["supervisor"], "inputs" in status) if status else None
