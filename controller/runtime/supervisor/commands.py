"""From a control request to the modes, and back to a reply."""

from collections.abc import Callable
from functools import partial
from typing import Any

from controller.design.closed_loop import loop_matrix, plant_model
from controller.linalg import spectral_radius
from controller.runtime.ipc.jobs import Assess, Assessment, Failed
from controller.runtime.ipc.ring import Flag
from controller.runtime.supervisor.control_server import Reply
from controller.runtime.supervisor.gain_history import Entry, refusing_wild_numbers
from controller.runtime.supervisor.learner_handle import LearnerHandle
from controller.runtime.supervisor.lifecycle import ARMED
from controller.runtime.supervisor.modes import Modes
from controller.runtime.supervisor.recent_samples import RecentSamples
from controller.runtime.supervisor.rig_setup import check_gain
from protocol.arrays import brief, vector
from protocol.control_messages import Message
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.gain import Gain, gain_from_dict, gain_to_dict, same_internal_model
from protocol.rig import Rig

MAX_TRACE = 5000
_FORCE = "To use it all the same, add force (`set-gain --force`)."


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

    def __init__(self, rig: Rig, modes: Modes, learner: LearnerHandle, recent: RecentSamples) -> None:
        self._rig, self._modes, self._learner, self._recent = rig, modes, learner, recent
        self._checked_swaps = 0
        self._immediate: dict[str, Callable[[Message], Message]] = {
            "arm": lambda request: {"tick": modes.arm(_flag(request, "resume"))},
            "stop": self._stop,
            "relearn": lambda _: {"tick": modes.relearn()},
            "get_gain": lambda _: {"gain": gain_to_dict(modes.gains.current.gain)},
            "rollback": lambda request: self._swapped(modes.roll_back(_blend(request))),
            "setpoint": self._setpoint,
            "trace": self._trace,
        }

    def handle(self, request: Message, reply: Reply) -> None:
        """Calls `reply` once, now or after a check, unless it raises."""
        command = request["command"]
        if command == "set_gain":
            self._set_gain(request, reply)
        elif command in self._immediate:
            reply(self._immediate[command](request))
        else:
            known = ", ".join(sorted([*self._immediate, "set_gain", "status", "reset"]))
            raise BadInput(f"unknown command {brief(command)}. The commands are {known}.")

    def _swapped(self, tick: int) -> Message:
        return {"tick": tick, "armed": self._modes.state in ARMED}

    def _stop(self, _: Message) -> Message:
        return {"connected": self._modes.stop()}

    def _setpoint(self, request: Message) -> Message:
        y = vector("the setpoint y", request.get("y"), self._modes.gains.current.gain.outputs)
        return {"tick": self._modes.set_setpoint(y, _blend(request))}

    def _trace(self, request: Message) -> Message:
        rows = self._recent.since(self._recent.end - _count(request, "samples", 500, MAX_TRACE))
        rows = rows[rows["flags"] & Flag.BRIDGED == 0]
        setpoints = [self._modes.setpoint_of(serial) for serial in rows["serial"].tolist()]
        return {
            "k": rows["k"].tolist(),
            "u": rows["u"].tolist(),
            "y": rows["y"].tolist(),
            "setpoint": setpoints,
        }

    def _set_gain(self, request: Message, reply: Reply) -> None:
        modes, force = self._modes, _flag(request, "force")
        entry = self._entry(request.get("gain"))
        put = partial(modes.set_gain, entry, _blend(request))
        if entry.base.grade == "provisional" and not force:
            raise Refusal(f"the gain is provisional: its loop may be unstable. {_FORCE}")
        experiment = modes.finished or modes.experiment
        running = modes.gains.current.gain
        unchecked = force or (same_internal_model(entry.gain, running) and (entry.gain.K == running.K).all())
        if unchecked or not experiment or not experiment.samples:
            if not unchecked:
                self._check_on_model(entry.gain)
            reply(self._swapped(put()))
            return
        asked_at = modes.changes - self._checked_swaps

        def judged(answer: Assessment | Failed) -> None:
            try:
                if isinstance(answer, Failed):
                    raise Refusal(f"the gain could not be checked: {answer.cause}. Try again.")
                if answer.grade not in (None, "firm"):
                    verdict = "provisional" if answer.grade == "provisional" else "destabilising"
                    raise Refusal(f"by the data so far the gain is {verdict}: {answer.reason}. {_FORCE}")
                # Checked gains go in in the order they came. Anything else that came later must stand.
                if asked_at != modes.changes - self._checked_swaps:
                    raise Refusal("a stop or another gain came while this one was checked. Send it again.")
                result = self._swapped(put()) | {"grade": answer.grade}
                self._checked_swaps += 1
                reply(result)
            except EtaloopError as error:
                reply(error)

        key = experiment.number, experiment.samples
        self._learner.submit(
            Assess(experiment.record(experiment.samples), experiment.controller, key, entry.gain),
            judged,
        )

    def _entry(self, content: Any) -> Entry:
        """A K alone belongs to the running internal model, with or without its integral action."""
        current = self._modes.gains.current
        try:
            gain, aim_it = gain_from_dict(content, current.base), True
        except BadInput:
            if current.gain is current.base:
                raise
            gain, aim_it = gain_from_dict(content, current.gain), False
        check_gain(gain, self._rig, current.gain.outputs)
        return self._modes.prepare(gain, keep_setpoint=aim_it)

    @refusing_wild_numbers()
    def _check_on_model(self, gain: Gain) -> None:
        """With no record at hand, a start gain that was learned earlier still carries what the data said."""
        known = self._modes.gains.current.base
        if known.predictor:
            A, B, C, _ = plant_model(known, known.predictor)
            if (radius := spectral_radius(loop_matrix(A, B, C, gain))) >= 1:
                raise Refusal(
                    f"the gain is destabilising on the running gain's model of the plant "
                    f"(spectral radius {radius:.4g}). {_FORCE}"
                )
