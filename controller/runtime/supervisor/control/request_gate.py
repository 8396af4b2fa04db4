"""Where control requests arrive: answered at once, or held while the plant is being reached."""

import os
from collections.abc import Callable

from controller.runtime.supervisor.control.server import ControlServer, Reply
from controller.runtime.supervisor.control.stops import Stops
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.live_rig import LiveRig
from controller.runtime.supervisor.modes.events import Cleared, Stop
from controller.runtime.supervisor.start_up import StartUp
from drivers.link import SafeInput
from protocol.control_messages import STARTING_COMMANDS, Message, State
from protocol.errors import EtaloopError, Refusal
from protocol.rig import Rig

MAX_HELD = 64
_ONLY_LOOKING = ("get_gain", "trace")


class RequestGate:
    """Closed at start-up and during a reset. Nothing moves then, and a `stop` keeps it so."""

    def __init__(
        self,
        rig: Rig,
        control: ControlServer,
        loop: LoopHandle,
        learner: LearnerHandle,
        reset: Callable[[], None],
    ) -> None:
        self._rig, self._control, self._loop, self._learner, self._reset = rig, control, loop, learner, reset
        self._run: LiveRig | None = None
        self._held: list[tuple[Message, Reply]] = []
        self._stops = Stops(loop, rig.period)
        self.is_open = self.slow_start = False
        self.start = StartUp.IDLE

    def turn(self) -> None:
        self._stops.turn(self._run)

    def open(self, run: LiveRig, error: EtaloopError | None = None) -> None:
        """Answer what was held, with `error` if the plant could not be had."""
        self._run, self.is_open = run, True
        self._release(error)

    def note_slow_start(self) -> None:
        """From now on `status` says that the plant is awaited, where so far it waited too."""
        self.slow_start = True
        self._release(None)

    def _release(self, error: EtaloopError | None) -> None:
        held, self._held = self._held, []
        for request, reply in held:
            if error:
                reply(Refusal(f"cannot reset: {error}"))
            else:
                self.answer(request, reply)

    def answer(self, request: Message, reply: Reply) -> None:
        command, run = request["command"], self._run
        try:
            if command == "status" and (run or self.slow_start):
                reply(self._status())
            elif command == "stop":
                self._stop(reply)
            elif run is None or not (self.is_open or command in _ONLY_LOOKING):
                self._hold(request, reply)
            elif command != "reset":
                run.commands.handle(request, reply)
            elif run.state is State.FAULT:
                self._held.append((request, reply))
                self.is_open = False
                self._reset()
            else:
                run.runner.handle(Cleared())
                reply({})
        except EtaloopError as error:
            reply(error)

    def _stop(self, reply: Reply) -> None:
        for held in [held for held in self._held if held[0]["command"] in STARTING_COMMANDS]:
            self._held.remove(held)
            held[1](Refusal("a `stop` came before the plant had answered"))
        self.start = StartUp.IDLE
        if self._run and self.is_open:
            self._run.runner.handle(Stop())
        self._stops.add(reply)

    def _hold(self, request: Message, reply: Reply) -> None:
        if len(self._held) >= MAX_HELD:
            raise Refusal("still waiting for the plant. Try again shortly.")
        self._held.append((request, reply))

    def _status(self) -> Message:
        run = self._run
        troubles = [*self._stops.troubles(run), *self._control.troubles(), *(run.troubles() if run else ())]
        if has_changed := self._rig.has_changed():
            troubles.append(
                f"{self._rig.path} has changed, and is read only at start-up. Restart the daemon."
            )
        if not self.is_open:
            troubles.append(f"waiting for the plant at {self._loop.address}")
        children = {"loop": self._loop.child.pid, "learner": self._learner.child.pid}
        status: Message = run.status() if run else {"state": State.IDLE.value, "tick": 0, "fault": None}
        safe_input = self._loop.safe_input
        if status["fault"] and safe_input:
            status["fault"] = safe_input.after(status["fault"])
        return status | {
            "safe_input": safe_input and safe_input.value,
            "stopped": self._stops.outcome(run) in (SafeInput.CONFIRMED, SafeInput.SENT),
            "rig": str(self._rig.folder / self._rig.path.name),
            "rig_has_changed": has_changed,
            "period": self._rig.period,
            "connected": run is not None and self._loop.linked,
            "control": self._control.counters,
            "processes": {"supervisor": os.getpid(), **children},
            "warnings": troubles,
        }
