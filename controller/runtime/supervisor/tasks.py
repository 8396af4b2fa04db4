"""Work that must wait for the plant, the loop or the learner, while the supervisor goes on.

A task runs undisturbed from one `await` to the next, and is looked at once in each of the supervisor's turns.
"""

import types
from collections.abc import Callable, Coroutine, Generator
from concurrent.futures import Future
from math import inf
from threading import BoundedSemaphore, Thread
from time import monotonic
from typing import Any, TypeVar

from protocol.errors import EtaloopError, Refusal

Reply = Callable[[Any], None]
Result = TypeVar("Result")

_threads = BoundedSemaphore(4)


@types.coroutine
def next_turn() -> Generator[None, None, None]:
    yield


async def until(condition: Callable[[], object], patience: float = inf) -> None:
    deadline = monotonic() + patience
    while not condition() and monotonic() < deadline:
        await next_turn()


async def worked_out(function: Callable[..., Result], *arguments: Any) -> Result:
    """A pure function's result, from a thread, so that a `stop` need not wait for it."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(function(*arguments))
        except Exception as error:
            outcome.set_exception(error)

    if not _threads.acquire(blocking=False):
        raise Refusal("too many requests are being worked out. Try again shortly.")
    Thread(target=work, daemon=True).start()
    await until(outcome.done)
    _threads.release()
    return outcome.result()


class Tasks:
    def __init__(self) -> None:
        self._waiting: list[tuple[Coroutine[Any, None, Any], Reply | None]] = []  # oldest first

    def start(self, task: Coroutine[Any, None, Any], reply: Reply | None = None) -> None:
        """`reply` gets the task's result, or its EtaloopError. With no `reply`, that ends the daemon."""
        try:
            task.send(None)
        except (StopIteration, EtaloopError) as end:
            if reply:
                reply(end.value if isinstance(end, StopIteration) else end)
            elif isinstance(end, EtaloopError):
                raise
        else:
            self._waiting.append((task, reply))

    def turn(self) -> None:
        waiting, self._waiting = self._waiting, []
        for task, reply in waiting:
            self.start(task, reply)
