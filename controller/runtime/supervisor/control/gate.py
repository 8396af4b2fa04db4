"""Where control requests arrive, and those that concern the link: `status`, `stop` and `reset`."""

import os
from time import monotonic

from controller.runtime.ipc.messages import Signal
from controller.runtime.supervisor.control.commands import obey
from controller.runtime.supervisor.control.server import ControlServer
from controller.runtime.supervisor.control.status import status_of
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.modes import commands, news
from controller.runtime.supervisor.modes.value import DRIVEN
from controller.runtime.supervisor.rig_setup import check_plant
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.tasks import next_turn
from drivers.link import SafeInput
from protocol.control_messages import NOT_STOPPED, STARTING_COMMANDS, Message, State
from protocol.errors import EtaloopError, Refusal
from protocol.rig import Rig

MAX_HELD = 64
RESET_PATIENCE = 5.0  # seconds
STOP_PATIENCE = 3.0  # a plant on its own clock gets a period more, since it speaks only at its edges
LONGEST_PATIENCE = 50.0  # within the time that a client waits for a reply
LOCKSTEP_PATIENCE = 0.5
_ONLY_LOOKING = ("get_gain", "get_sweep", "trace")


class Gate:
    """Closed at start-up and during a reset. Nothing moves then, and a `stop` keeps it so."""

    def __init__(self, rig: Rig, control: ControlServer, loop: LoopHandle, learner: LearnerHandle) -> None:
        self._rig, self._control, self._loop, self._learner = rig, control, loop, learner
        self.run: Run | None = None
        self._is_open = False
        self.slow_start = False  # `status` then says that the plant is awaited, where so far it waited too
        self.stops = self._held = 0
        self._failed_reset: Refusal | None = None  # the latest
        self._stop_patience = STOP_PATIENCE
        self._outcome: SafeInput | None = None  # as of this turn
        self._in_doubt_since: float | None = None

    def open(self, run: Run, fitting: Fitting) -> None:
        self.run, self._fitting, self._is_open = run, fitting, True
        self._stop_patience += self._rig.period * (run.plant.clock == "plant")

    async def answer(self, request: Message) -> Message:
        command, stops, failed = request["command"], self.stops, self._failed_reset
        if command == "stop":
            return await self._stop()
        while not self._admits(command):
            if self._held >= MAX_HELD:
                raise Refusal("still waiting for the plant. Try again shortly.")
            self._held += 1
            await next_turn()
            self._held -= 1
            if command in STARTING_COMMANDS and self.stops != stops:
                raise Refusal("a `stop` came before the plant had answered")
            if self._failed_reset and self._failed_reset is not failed and command != "status":
                raise Refusal(str(self._failed_reset))  # or an `arm` might act long after its client has left
        if command == "status":
            return self._status()
        assert self.run
        return await (self._reset(self.run) if command == "reset" else obey(self.run, self._fitting, request))

    def _admits(self, command: str) -> bool:
        if command == "status":
            return bool(self.run or self.slow_start)
        return bool(self.run and (self._is_open or command in _ONLY_LOOKING))

    async def _reset(self, run: Run) -> Message:
        if run.modes.state is not State.FAULT:
            run.handle(commands.reset)
            return {}
        self._is_open = False
        try:
            if not self._loop.linked:
                await self._reconnect(run)
            await self._loop.request(Signal.RESET)
            return {}
        except EtaloopError as error:
            run.handle(news.still_faulted, str(error))
            run.journal.say(f"cannot reset: {error}")
            self._failed_reset = Refusal(f"cannot reset: {error}")
            raise self._failed_reset from None
        finally:
            self._is_open = True

    async def _reconnect(self, run: Run) -> None:
        plant = await self._loop.connect(RESET_PATIENCE)
        try:
            check_plant(self._rig, plant, self._loop.link.lockstep, run.plant.outputs)
        except EtaloopError:
            self._loop.disconnect()
            raise
        run.configure_loop()
        self._loop.tell(Signal.BEGIN)

    async def _stop(self) -> Message:
        """It has worked only once the plant has taken its safe input."""
        self.stops += 1
        if self.run and self._is_open:
            self.run.handle(commands.stop)
        await next_turn()
        began, told = monotonic(), SafeInput.UNCONFIRMED
        # A simulated plant stands still until its program serves it, which may be the one that waits here.
        while not self._outcome and monotonic() - began < min(self._stop_patience, LONGEST_PATIENCE):
            stands_still = self._loop.link.lockstep and self._loop.linked and not self._is_driven
            if stands_still and monotonic() - began > LOCKSTEP_PATIENCE:
                told = SafeInput.SENT
                break
            await next_turn()
        told = self._outcome or told
        connected = self._loop.linked and told is not SafeInput.UNCONFIRMED
        return {"safe_input": told.value, "connected": connected}

    @property
    def _is_driven(self) -> bool:
        return self.run is None or self.run.modes.state in DRIVEN

    def _safe_input(self) -> SafeInput | None:
        """None while the plant is driven, or has yet to say."""
        if not self._loop.linked:
            return self._loop.safe_input
        return SafeInput.CONFIRMED if self.run and self.run.shows_safe_input else None

    def turn(self) -> None:
        self._outcome = self._safe_input()
        in_doubt = not (self._outcome or self._is_driven or self._loop.link.lockstep)
        self._in_doubt_since = (self._in_doubt_since or monotonic()) if in_doubt else None

    def _status(self) -> Message:
        rig, loop, troubles = self._rig, self._loop, self._control.troubles()
        status: Message = {"state": State.IDLE.value, "tick": 0, "fault": None, "warnings": []}
        status = status_of(self.run) if self.run else status
        if self._in_doubt_since and monotonic() - self._in_doubt_since > self._stop_patience:
            troubles.insert(0, NOT_STOPPED)
        troubles += status["warnings"]
        if has_changed := rig.has_changed():
            troubles.append(f"{rig.path} has changed, and is read only at start-up. Restart the daemon.")
        if not self._is_open:
            troubles.append(f"waiting for the plant at {loop.link.address}")
        if status["fault"] and loop.safe_input:
            status["fault"] = loop.safe_input.after(status["fault"])
        return status | {
            "safe_input": loop.safe_input and loop.safe_input.value,
            "stopped": self._safe_input() in (SafeInput.CONFIRMED, SafeInput.SENT),
            "rig": str(rig.folder / rig.path.name),
            "rig_has_changed": has_changed,
            "period": rig.period,
            "connected": self.run is not None and loop.linked,
            "control": self._control.counters,
            "processes": {
                "supervisor": os.getpid(),
                "loop": loop.child.pid,
                "learner": self._learner.child.pid,
            },
            "warnings": troubles,
        }
