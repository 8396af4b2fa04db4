"""Running etaloop's commands as processes that do not outlive this one."""

import math
import os
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from controller.client import Unreachable
from controller.runtime.ipc.child import die_with_parent
from protocol.children import end_child, start_child
from protocol.errors import EtaloopError

T = TypeVar("T")

_GRACE = 60.0  # seconds in which a daemon may make its plant safe
_TAIL = 2**14  # bytes


class Command:
    """It gets SIGTERM when the thread that started it ends."""

    def __init__(
        self, module: str, arguments: tuple[object, ...], processors: set[int], **options: Any
    ) -> None:
        def tie() -> None:
            die_with_parent(signal.SIGTERM)
            os.sched_setaffinity(0, processors)  # the page keeps off the processor of a loop that it has seen

        self.should_run = True
        self._log = log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.process = start_child(module, *arguments, stdout=log, stderr=log, preexec_fn=tie, **options)
        self.pid = self.process.pid

    @property
    def output(self) -> str:
        """The end of it."""
        file = self._log.fileno()
        tail = os.pread(file, _TAIL, max(os.fstat(file).st_size - _TAIL, 0))
        return tail.decode(errors="replace").strip()

    @property
    def last_words(self) -> str:
        """Its error, or else its last line."""
        has_failed = (self.process.poll() or 0) > 0
        return self.output.rpartition("etaloop: " if has_failed else "\n")[2]

    def end(self) -> None:
        self.should_run = False
        self.process.terminate()
        end_child(self.process, _GRACE)


class Commands(ExitStack):
    """Closing ends the last first, so that a plant is there to confirm the safe input to its daemon."""

    def __init__(self) -> None:
        super().__init__()
        self._processors, self._started = os.sched_getaffinity(0), list[Command]()

    def start(self, *arguments: object, module: str = "controller.cli", **options: Any) -> Command:
        self._started.append(command := Command(module, arguments, self._processors, **options))
        self.callback(self._started.remove, command)
        self.callback(command.end)
        return command

    def start_until(self, words: str, *arguments: object, **options: Any) -> None:
        """Return once it has printed `words`."""
        command = self.start(*arguments, **options)
        self.wait_for(lambda: words in command.output, math.inf)

    def check(self) -> None:
        for command in self._started:
            if command.should_run and command.process.poll() is not None:
                raise EtaloopError(f"a process ended early: {command.last_words}")

    def wait_for(self, news: Callable[[], T | None], patience: float = 120.0) -> T:
        """`news` may ask a daemon that does not listen yet."""
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            self.check()
            with suppress(Unreachable):
                if found := news():
                    return found
            time.sleep(0.05)
        raise EtaloopError(f"nothing came in {patience:g} s after this: {self._started[-1].last_words}")
