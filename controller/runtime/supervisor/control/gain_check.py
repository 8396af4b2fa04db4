"""Reading an operator's gain, and checking it on the data or on a model before it may go in."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from controller.design.closed_loop import loop_matrix, plant_model
from controller.linalg import spectral_radius
from controller.model.gain import Gain, at_level, same_law
from controller.model.gain_file import gain_from_dict
from controller.runtime.ipc.jobs import Assess, Assessment, Failed
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes.decide import decide
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.value import Check, Entry
from controller.runtime.supervisor.rig_setup import suited
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.rig import Rig

_FORCE = "To use it all the same, add force (`set-gain --force`)."


class Checked(NamedTuple):
    entry: Entry
    waited: bool = False  # for the learner
    grade: str | None = None


class GainCheck:
    def __init__(self, rig: Rig, runner: ModeRunner, fitting: Fitting, learner: LearnerHandle) -> None:
        self._rig, self._runner, self._fitting, self._learner = rig, runner, fitting, learner

    def submit(self, content: Any, force: bool, answer: Callable[[Checked | EtaloopError], None]) -> None:
        """Calls `answer` once, now or when the learner has spoken, unless it raises."""
        base, modes = self._read(content), self._runner.modes
        if force:
            answer(Checked(Entry(base, "operator", Check.FORCED)))
            return
        if base.grade == "provisional":
            raise Refusal(f"the gain is provisional: its loop may be unstable. {_FORCE}")
        gain = decide(modes, e.SetGain(Entry(base, "operator"))).modes.current.gain  # as it would run
        experiment = self._fitting.evidence
        if same_law(base, modes.current.gain) or same_law(base, modes.current.entry.base):
            answer(Checked(Entry(base, "operator", modes.current.entry.check)))
        elif experiment and experiment.samples:
            key = experiment.number, experiment.samples
            record, stable = experiment.record(experiment.samples), self._rig.file.learning.stable
            job = Assess(record, experiment.controller, key, gain, stable)
            self._learner.submit(job, lambda assessment: answer(self._judged(base, gain, assessment)))
        else:
            answer(Checked(self._checked_on_model(base, gain)))

    def _read(self, content: Any) -> Gain:
        """A K alone belongs to the running internal model, with or without its integral action."""
        current = self._runner.modes.current
        try:
            gain = gain_from_dict(content, current.entry.base)
        except BadInput:
            if current.form is current.entry.base:
                raise
            gain = gain_from_dict(content, current.gain)
        if gain.period is None and "G1" not in content:
            gain = replace(gain, period=current.entry.base.period)
        return suited(gain, self._rig, current.gain.outputs)

    def _judged(self, base: Gain, gain: Gain, answer: Assessment | Failed) -> Checked | EtaloopError:
        if isinstance(answer, Failed):
            return Refusal(f"the gain could not be checked: {answer.cause}. Try again.")
        if answer.grade == "firm":
            return Checked(Entry(base, "operator"), True, answer.grade)
        if answer.grade is not None:
            verdict = "provisional" if answer.grade == "provisional" else "destabilising"
            return Refusal(f"by the data so far the gain is {verdict}: {answer.reason}. {_FORCE}")
        try:
            return Checked(self._checked_on_model(base, gain), True)
        except Refusal as refusal:
            return refusal

    @refusing_wild_numbers()
    def _checked_on_model(self, base: Gain, gain: Gain) -> Entry:
        """With no record at hand, a gain that was learned earlier still carries what the data said."""
        model = self._runner.modes.model or base
        if model.predictor is None:
            return Entry(base, "operator", Check.UNCHECKED)
        for y in model.schedule.levels if model.schedule else [model.y0]:
            plant, law = (at_level(one, y) if one.schedule else one for one in (model, gain))
            A, B, C, _ = plant_model(plant, model.predictor)
            if (radius := spectral_radius(loop_matrix(A, B, C, law))) >= 1:
                where = f" at the level {y.round(6).tolist()}" if model.schedule else ""
                raise Refusal(
                    f"the gain is destabilising on the learned model of the plant{where} "
                    f"(spectral radius {radius:.4g}). {_FORCE}"
                )
        return Entry(base, "operator")
