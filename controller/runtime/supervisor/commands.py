"""From a control request to the modes, and back to a reply."""

from collections.abc import Callable

from controller.runtime.ipc.ring import Flag, setpoints
from controller.runtime.supervisor.control_server import Reply
from controller.runtime.supervisor.fitting import Fitting
from controller.runtime.supervisor.gain_check import Checked, GainCheck
from controller.runtime.supervisor.loop_handle import LoopHandle
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes.value import ARMED
from controller.runtime.supervisor.recent_samples import RecentSamples
from controller.runtime.supervisor.retuning import Retuning
from protocol.arrays import brief, vector
from protocol.control_messages import Message
from protocol.errors import BadInput, EtaloopError
from protocol.gain import gain_to_dict
from protocol.rig import Rig

MAX_TRACE = 5000


def _flag(request: Message, name: str) -> bool:
    value = request.get(name)
    if value is not None and type(value) is not bool:
        raise BadInput(f"{name} must be true or false; found {brief(value)}")
    return bool(value)


def _count(request: Message, name: str, default: int, most: int) -> int:
    value = default if request.get(name) is None else request[name]
    if type(value) is not int or not 0 <= value <= most:
        raise BadInput(f"{name} must be a whole number of ticks from 0 to {most}; found {brief(value)}")
    return value


def _blend(request: Message) -> int:
    return _count(request, "blend", 0, 1_000_000)


class Commands:
    """Every command but `status` and `reset`, which concern the processes and are the supervisor's."""

    def __init__(
        self,
        rig: Rig,
        runner: ModeRunner,
        fitting: Fitting,
        check: GainCheck,
        retuning: Retuning,
        loop: LoopHandle,
        recent: RecentSamples,
    ) -> None:
        self._rig, self._runner, self._check, self._loop, self._recent = rig, runner, check, loop, recent
        self._later: dict[str, Callable[[Message, Reply], None]] = {
            "set_gain": self._set_gain,
            "accept": lambda _, reply: fitting.accept(reply),
            "tune": lambda request, reply: retuning.tune(request, _flag(request, "preview"), reply),
        }
        self._immediate: dict[str, Callable[[Message], Message]] = {
            "arm": lambda request: {"tick": runner.handle(e.Arm(_flag(request, "resume")))},
            "stop": self._stop,
            "relearn": self._relearn,
            "get_gain": lambda _: {"gain": gain_to_dict(runner.modes.current.gain)},
            "rollback": lambda request: self._swap(e.RollBack(_blend(request))),
            "restore": lambda request: self._swap(e.Restore(_blend(request))),
            "setpoint": self._setpoint,
            "trace": self._trace,
        }

    def handle(self, request: Message, reply: Reply) -> None:
        """Calls `reply` once, now or after a check, unless it raises."""
        command = request["command"]
        if command in self._later:
            self._later[command](request, reply)
        elif command in self._immediate:
            reply(self._immediate[command](request))
        else:
            known = ", ".join(sorted([*self._immediate, *self._later, "status", "reset"]))
            raise BadInput(f"unknown command {brief(command)}. The commands are {known}.")

    def _swap(self, event: e.Event) -> Message:
        return {"tick": self._runner.handle(event), "armed": self._runner.modes.state in ARMED}

    def _stop(self, _: Message) -> Message:
        self._runner.handle(e.Stop())
        return {"connected": self._loop.linked}

    def _relearn(self, request: Message) -> Message:
        amplitude = None
        if request.get("amplitude") is not None:
            values = vector("amplitude", request["amplitude"]).tolist()
            amplitude = self._rig.checked_amplitude("amplitude", values)
        return {"tick": self._runner.handle(e.Relearn(amplitude))}

    def _setpoint(self, request: Message) -> Message:
        y = vector("the setpoint y", request.get("y"), self._runner.modes.current.gain.outputs)
        return {"tick": self._runner.handle(e.SetSetpoint(y, _blend(request), _flag(request, "force")))}

    def _trace(self, request: Message) -> Message:
        rows = self._recent.since(self._recent.end - _count(request, "samples", 500, MAX_TRACE))
        rows = rows[rows["flags"] & Flag.BRIDGED == 0]
        return {name: rows[name].tolist() for name in ("k", "u", "y")} | {"setpoint": setpoints(rows)}

    def _set_gain(self, request: Message, reply: Reply) -> None:
        force, blend, changes = _flag(request, "force"), _blend(request), self._runner.modes.changes

        def checked(outcome: Checked | EtaloopError) -> None:
            if isinstance(outcome, EtaloopError):
                reply(outcome)
                return
            try:
                swapped = self._swap(e.SetGain(outcome.entry, blend, changes if outcome.waited else None))
            except EtaloopError as error:
                reply(error)
            else:
                reply(swapped | ({"grade": outcome.grade} if outcome.waited else {}))

        self._check.submit(request.get("gain"), force, checked)
