"""The supervisor's side of the loop process: commands, news, and noticing when it is lost."""

import time
from dataclasses import replace
from typing import Any

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.child import Child
from controller.runtime.ipc.ring import create_memory
from controller.runtime.supervisor.tasks import until
from drivers.link import LinkError, PlantInfo, SafeInput
from drivers.registry import make_link
from protocol.errors import Refusal

_START_UP = 30.0  # seconds for a new process to load, on a slow board
_LONGEST_SILENCE = 2.0  # the loop reports ten times a second, however long the period


class LoopHandle:
    def __init__(self, setup: m.Setup) -> None:
        self._setup, self.link, self.memory = setup, setup.link, create_memory()
        self._patience = min(setup.link.timeout, _LONGEST_SILENCE) + 0.5
        self._parting_time = make_link(setup.link).parting_time + 1.0
        self._news: list[Any] = []
        self._answer: Any = None  # to a Connect or a reset
        self._allowed, self._allowed_at = m.Allow(0, 0), 0.0
        self.report = m.Report({}, 0, 1.0, m.Scheduling())
        self._spawn(setup)

    def _spawn(self, setup: m.Setup) -> None:
        self.child = Child("controller.runtime.loop.process", (self.memory,))
        self.tell = self.child.channel.send
        self.tell(setup)
        self._connecting = self.linked = False
        self.was_lost = setup.replacement  # until the plant is reached again
        self.safe_input: SafeInput | None = None  # None while linked, and until the loop has tried it
        self._grace = _START_UP

    async def connect(self, patience: float) -> PlantInfo:
        """Raises LinkError."""
        self._connecting, self._grace = True, patience + _START_UP + 2 * self._parting_time
        plant: PlantInfo = await self.request(m.Connect(patience))
        return plant

    def disconnect(self) -> None:
        self.tell(m.Signal.DISCONNECT)
        self.linked = False

    async def request(self, command: m.Connect | m.Signal) -> Any:
        """The answer to a command that waits for the plant. Raises it, if it is a LinkError."""
        self._answer = None
        self.tell(command)
        await until(lambda: self._answer)
        if isinstance(self._answer, LinkError):
            raise self._answer
        return self._answer

    def ask(self, command: m.Drive | m.Stop) -> int:
        """Have the loop carry out a command between two ticks. Returns the first input that it affects."""
        self.tell(command)
        while (answer := self._hear(0.02)) is None:
            if self._is_lost():
                raise Refusal("the loop does not answer, and is being replaced. See the status.")
        if isinstance(answer, Refusal):
            raise answer
        return answer

    def allow(self, allowed: m.Allow) -> None:
        now = time.monotonic()
        due = now - self._allowed_at > 0.5 or (self.link.lockstep and allowed != self._allowed)
        if due and not self.child.channel.backlog:
            self._allowed, self._allowed_at = allowed, now
            self.tell(allowed)

    def news(self) -> list[Any]:
        """What has happened in the loop since the last call, in order."""
        self._hear(0.0)
        news, self._news = self._news, []
        for message in news:  # only now, so that no task goes on before the run has heard of it
            if isinstance(message, PlantInfo | m.Cleared | LinkError):
                self._answer = message
        return news

    def _hear(self, timeout: float) -> int | Refusal | None:
        answer = None
        for message in self.child.receive(timeout):
            match message:
                case int() | Refusal():
                    answer = message
                case m.Report():
                    self.report = message
                case SafeInput():
                    self.safe_input = message
                case PlantInfo():
                    self._connecting, self.linked, self.was_lost, self.safe_input = False, True, False, None
                case LinkError():
                    self._connecting = False
                case m.Signal.UNLINKED:
                    self.linked = False
            self._news.append(message)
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
        loss = f"the loop process {'was frozen, and has been replaced' if frozen else ending}"
        self._answer = LinkError(loss)
        return loss

    def close(self) -> SafeInput | None:
        """End the loop. Returns what became of the safe input, or None if the loop did not get to try it."""
        self.tell(m.Signal.QUIT)
        # While it connects nothing moves, and it cannot hear us.
        deadline = time.monotonic() + (0.0 if self._connecting else self._patience + self._parting_time)
        while not self.child.channel.closed and time.monotonic() < deadline:
            self._hear(0.02)
        self.child.end(1.0 if self.child.channel.closed else 0.0)
        return self.safe_input
