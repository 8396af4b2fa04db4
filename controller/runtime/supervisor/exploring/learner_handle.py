"""The supervisor's side of the learner process: a queue of jobs, and a new process if it is lost."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from controller.learning.paper import RankStatus
from controller.runtime.ipc.child import ALIVE, Child
from controller.runtime.ipc.jobs import Assess, Failed, Job, Tune
from controller.runtime.supervisor.tasks import until
from protocol.errors import Refusal

SILENCE = 5.0  # seconds without a sign of life
START_UP = 60.0  # likewise, until its first answer: loading a library may hold up the signs of life
LONGEST_JOB = 600.0
RESPAWN_EVERY = 1.0
MAX_CHECKS_WAITING = 8


class LearnerHandle:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._jobs: deque[tuple[Job | str, Callable[[RankStatus], object], list[Any]]] = deque()
        self._begun: float | None = None  # when the first job was handed over
        self._spawn()

    def _spawn(self) -> None:
        self.child = Child("controller.runtime.learner.process")
        self._spawned, self._loaded = time.monotonic(), False

    async def ask(self, job: Job | str, on_rank: Callable[[RankStatus], object] = lambda _: None) -> Any:
        """The job's answer, or Failed."""
        if isinstance(job, Assess | Tune) and len(self._jobs) >= MAX_CHECKS_WAITING:
            raise Refusal("too many gains are waiting to be checked. Try again shortly.")
        answer: list[Any] = []
        self._jobs.append((job, on_rank, answer))
        self._hand_over()
        await until(lambda: answer)
        return answer[0]

    def _hand_over(self) -> None:
        if self._jobs and self._begun is None:
            self._begun = time.monotonic()
            self.child.channel.send(self._jobs[0][0])

    def turn(self) -> None:
        for message in self.child.receive():
            self._loaded |= message != ALIVE
            if isinstance(message, RankStatus):
                self._jobs[0][1](message)
            elif message != ALIVE:
                self._finish(message)
        now = time.monotonic()
        overdue = self._begun is not None and now - self._begun > LONGEST_JOB
        hung = overdue or self.child.silent_for(SILENCE if self._loaded else START_UP)
        if (hung or self.child.channel.closed) and now - self._spawned > RESPAWN_EVERY:
            ending = self.child.end()
            self._spawn()
            self._finish(Failed("the learner hung" if hung else f"the learner crashed: it {ending}"))

    def _finish(self, answer: Any) -> None:
        if isinstance(answer, Failed):
            self._warn(answer.message)
        if self._begun is not None:
            self._jobs.popleft()[2].append(answer)
            self._begun = None
            self._hand_over()

    def close(self) -> None:
        self.child.end()
