"""From a control request to the modes, and back to a reply."""

from collections.abc import Callable
from dataclasses import replace

from controller.design.period import missing_period
from controller.model.gain_file import gain_to_dict
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.ipc.ring import Flag, setpoints
from controller.runtime.supervisor.control import requests
from controller.runtime.supervisor.control.gain_check import Checked, GainCheck
from controller.runtime.supervisor.control.present_input import present_input
from controller.runtime.supervisor.control.retuning import Retuning
from controller.runtime.supervisor.control.server import Reply
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.journal.journal import Journal
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes.value import ARMED
from controller.runtime.supervisor.rig_setup import was_saved
from protocol.arrays import brief, vector
from protocol.control_messages import MAX_TRACE, Message
from protocol.errors import BadInput, EtaloopError
from protocol.rig import Rig


class Commands:
    """Every command but `status`, `stop` and `reset`, which concern the link and are the supervisor's."""

    def __init__(
        self,
        rig: Rig,
        runner: ModeRunner,
        fitting: Fitting,
        check: GainCheck,
        retuning: Retuning,
        recent: RecentSamples,
        journal: Journal,
    ) -> None:
        self._rig, self._runner, self._check, self._recent = rig, runner, check, recent
        self._roles, self._journal, self._fitting = runner.modes.rig.limits.roles, journal, fitting
        self._later: dict[str, Callable[[Message, Reply], None]] = {
            "set_gain": self._set_gain,
            "accept": lambda _, reply: fitting.accept(reply),
            "tune": lambda request, reply: retuning.tune(request, requests.flag(request, "preview"), reply),
        }
        self._immediate: dict[str, Callable[[Message], Message]] = {
            "arm": lambda request: {"tick": runner.handle(e.Arm(requests.flag(request, "resume")))},
            "relearn": self._relearn,
            "get_gain": lambda _: {"gain": gain_to_dict(journal.memory.stamped(runner.modes.current.gain))},
            "rollback": lambda request: self._swap(e.RollBack(requests.blend(request))),
            "restore": lambda request: self._swap(e.Restore(requests.blend(request))),
            "setpoint": self._setpoint,
            "profile": self._profile,
            "manual": self._manual,
            "trace": self._trace,
            "forget": self._forget,
        }

    def handle(self, request: Message, reply: Reply) -> None:
        """Calls `reply` once, now or after a check, unless it raises."""
        command = request["command"]
        if command in self._later:
            self._later[command](request, reply)
        elif command in self._immediate:
            reply(self._immediate[command](request))
        else:
            known = ", ".join(sorted([*self._immediate, *self._later, "status", "stop", "reset"]))
            raise BadInput(f"unknown command {brief(command)}. The commands are {known}.")

    def _swap(self, event: e.Event) -> Message:
        return {"tick": self._runner.handle(event), "armed": self._runner.modes.state in ARMED}

    def _forget(self, _: Message) -> Message:
        self._runner.handle(e.Forget())
        self._fitting.forget()
        return {}

    def _relearn(self, request: Message) -> Message:
        amplitude = None
        if request.get("amplitude") is not None:
            values = vector("amplitude", request["amplitude"]).tolist()
            amplitude = self._rig.checked_amplitude("amplitude", values)
        return {"tick": self._runner.handle(e.Relearn(amplitude))}

    def _setpoint(self, request: Message) -> Message:
        return {"tick": self._runner.handle(requests.setpoint(request, self._roles, self._rig.period))}

    def _profile(self, request: Message) -> Message:
        tick = self._runner.handle(requests.profile(request, self._roles, self._rig.period))
        assert self._runner.profile
        return {"tick": tick, "warnings": self._runner.profile.warnings}

    def _manual(self, request: Message) -> Message:
        given = request.get("u")
        u = (
            present_input(self._rig, self._runner.modes, self._recent)
            if given is None
            else vector("the input u", given, self._rig.inputs)
        )
        return {"tick": self._runner.handle(e.Manual(u)), "u": u.tolist()}

    def _trace(self, request: Message) -> Message:
        most, place = requests.count(request, "samples", 500, MAX_TRACE), {}
        if request.get("after") is None:
            rows = self._recent.since(self._recent.end - most)
        else:
            after = requests.count(request, "after", 0, FOREVER)
            rows = self._recent.after(after)[:most]
            cursor = int(rows["number"][-1]) if len(rows) else min(after, self._recent.end)
            place = {"cursor": cursor, "more": cursor < self._recent.end, "events": [*self._journal.events]}
        rows = rows[rows["flags"] & Flag.BRIDGED == 0]
        signals = {"y": rows["reading"].tolist(), "setpoint": setpoints(rows)}
        return {name: rows[name].tolist() for name in ("k", "u")} | signals | place

    def _set_gain(self, request: Message, reply: Reply) -> None:
        force, blend, changes = (
            requests.flag(request, "force"),
            requests.blend(request),
            self._runner.modes.changes,
        )

        def checked(outcome: Checked | EtaloopError) -> None:
            if isinstance(outcome, EtaloopError):
                reply(outcome)
                return
            entry, modes = outcome.entry, self._runner.modes
            try:
                entry = replace(entry, stored=modes.state not in ARMED and was_saved(entry.base))
                swapped = self._swap(e.SetGain(entry, blend, changes if outcome.waited else None))
            except EtaloopError as error:
                reply(error)
            else:
                if warning := missing_period(outcome.entry.base, self._rig.period):
                    self._journal.say(f"warning: {warning}")
                    swapped["warnings"] = [warning]
                reply(swapped | ({"grade": outcome.grade} if outcome.waited else {}))

        self._check.submit(request.get("gain"), force, checked)
