"""The supervisor's side of the loop process: commands, events, and noticing when it is lost."""

import time
from collections import deque
from dataclasses import replace
from typing import Any

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.child import Child
from controller.runtime.ipc.messages import Scheduling
from drivers.link import SafeInput
from drivers.registry import make_link
from protocol.errors import Refusal

_START_UP = 30.0  # seconds for a new process to load, on a slow board
_LONGEST_SILENCE = 2.0  # the loop reports ten times a second, however long the period


class LoopHandle:
    def __init__(self, setup: m.Setup, memory: int) -> None:
        self._setup, self._memory, self.address = setup, memory, setup.link.address
        self._patience = min(setup.link.timeout, _LONGEST_SILENCE) + 0.5
        self._parting_time = make_link(setup.link).parting_time + 1.0
        self._events: deque[Any] = deque()
        self._allowed, self._allowed_at = m.Allow(0, 0), 0.0
        self.report = m.Report({}, 0, 1.0, Scheduling())
        self._spawn(setup)

    def _spawn(self, setup: m.Setup) -> None:
        self.child = Child("controller.runtime.loop.process", (self._memory,))
        self.child.channel.send(setup)
        self._connecting = self.linked = False
        self.safe_input: SafeInput | None = None  # None while linked, and until the loop has tried it
        self._grace = _START_UP

    def tell(self, command: object) -> None:
        self.child.channel.send(command)
        if isinstance(command, m.Connect):
            self._connecting, self._grace = True, command.patience + _START_UP + 2 * self._parting_time
        elif isinstance(command, m.Disconnect):
            self.linked = False

    def ask(self, command: m.Drive | m.Stop) -> int:
        """Have the loop carry out a command between two ticks. Returns the first input that it affects."""
        self.tell(command)
        while True:
            answer = self._take(self.child.receive(0.02))
            if isinstance(answer, m.Done):
                return answer.k
            if isinstance(answer, m.Declined):
                raise Refusal(answer.reason)
            if self._is_lost():
                raise Refusal("the loop does not answer, and is being replaced. See the status.")

    def allow(self, allowed: m.Allow) -> None:
        now = time.monotonic()
        due = now - self._allowed_at > 0.5 or (self._setup.link.lockstep and allowed != self._allowed)
        if due and not self.child.channel.backlog:
            self._allowed, self._allowed_at = allowed, now
            self.tell(allowed)

    def events(self) -> list[Any]:
        """What has happened in the loop since the last call, in order."""
        self._take(self.child.receive())
        events = list(self._events)
        self._events.clear()
        return events

    def _take(self, messages: list[Any]) -> m.Done | m.Declined | None:
        answer = None
        for message in messages:
            if isinstance(message, m.Done | m.Declined):
                answer = message
                continue
            self._events.append(message)
            if isinstance(message, m.Report):
                self.report = message
            elif isinstance(message, m.Parted):
                self.safe_input = message.safe_input
            elif isinstance(message, m.Connected | m.Unreachable | m.Unlinked):
                self._connecting, self.linked = False, isinstance(message, m.Connected)
                self.safe_input = None if self.linked else self.safe_input
            if not self._connecting:
                self._grace = 0.0
        return answer

    def _is_lost(self) -> bool:
        return self.child.channel.closed or self.child.silent_for(self._patience + self._grace)

    def replace_if_lost(self) -> str | None:
        """If the loop is dead or frozen, start one that makes the plant safe, and say what happened."""
        if not self._is_lost():
            return None
        frozen = not self.child.channel.closed
        ending = self.child.end(0.0 if frozen else 0.2)
        self._spawn(replace(self._setup, replacement=True))
        return (
            "the loop process was frozen, and has been replaced" if frozen else f"the loop process {ending}"
        )

    def close(self) -> SafeInput | None:
        """End the loop. Returns what became of the safe input, or None if the loop did not get to try it."""
        self.tell(m.Quit())
        # While it connects nothing moves, and it cannot hear us.
        deadline = time.monotonic() + (0.0 if self._connecting else self._patience + self._parting_time)
        while not self.child.channel.closed and time.monotonic() < deadline:
            self._take(self.child.receive(0.02))
        self.child.end(1.0 if self.child.channel.closed else 0.0)
        return self.safe_input
