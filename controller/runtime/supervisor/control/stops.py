"""Answering `stop`, which has worked only once the plant has taken its safe input."""

import time
from collections.abc import Iterator

from controller.runtime.supervisor.control.server import Reply
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.live_rig import LiveRig
from controller.runtime.supervisor.modes.value import DRIVEN
from drivers.link import SafeInput
from protocol.control_messages import NOT_STOPPED

PATIENCE = 3.0  # seconds. A plant on its own clock gets a period more, since it speaks only at its edges.
LONGEST_PATIENCE = 50.0  # within the time that a client waits for a reply
LOCKSTEP_PATIENCE = 0.5


class Stops:
    def __init__(self, loop: LoopHandle, period: float) -> None:
        self._loop, self._period = loop, period
        self._waiting: list[tuple[Reply, float]] = []
        self._in_doubt_since: float | None = None

    def add(self, reply: Reply) -> None:
        self._waiting.append((reply, time.monotonic()))

    def outcome(self, run: LiveRig | None) -> SafeInput | None:
        """None while the plant is driven, or has yet to say."""
        if not self._loop.linked:
            return self._loop.safe_input
        return SafeInput.CONFIRMED if run and run.shows_safe_input else None

    def turn(self, run: LiveRig | None) -> None:
        outcome, now = self.outcome(run), time.monotonic()
        in_doubt = run and run.state not in DRIVEN and not run.lockstep and outcome is None
        self._in_doubt_since = (self._in_doubt_since or now) if in_doubt else None
        # A simulated plant stands still until its program serves it, which may be the one that waits here.
        stands_still = run and run.lockstep and self._loop.linked and run.state not in DRIVEN
        patience = LOCKSTEP_PATIENCE if stands_still else min(self._patience(run), LONGEST_PATIENCE)
        while self._waiting and (outcome or now - self._waiting[0][1] > patience):
            told = outcome or (SafeInput.SENT if stands_still else SafeInput.UNCONFIRMED)
            connected = self._loop.linked and told is not SafeInput.UNCONFIRMED
            self._waiting.pop(0)[0]({"safe_input": told.value, "connected": connected})

    def troubles(self, run: LiveRig | None) -> Iterator[str]:
        if self._in_doubt_since and time.monotonic() - self._in_doubt_since > self._patience(run):
            yield NOT_STOPPED

    def _patience(self, run: LiveRig | None) -> float:
        return PATIENCE + (self._period if run and run.clock == "plant" else 0.0)
