"""`tune`: a new gain for another speed or other weights, from what has been learned already."""

from dataclasses import replace

from controller.design.preview import preview
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import Failed, FitResult, Learn, Rank, Tune
from controller.runtime.supervisor.control.server import Reply
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.value import ARMED, EXPERIMENTING, Entry
from controller.runtime.supervisor.rig_setup import goal_of
from protocol.arrays import plain, vector, weight
from protocol.control_messages import Message
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.rig import Rig
from protocol.rig_file import SPEEDS


class Retuning:
    def __init__(self, rig: Rig, runner: ModeRunner, fitting: Fitting, learner: LearnerHandle) -> None:
        self._rig, self._runner, self._fitting, self._learner = rig, runner, fitting, learner

    def tune(self, request: Message, only_preview: bool, reply: Reply) -> None:
        """Calls `reply` once the learner has spoken, unless it raises."""
        job, changes = self._job(request), self._runner.modes.changes

        def designed(answer: Rank | FitResult | Failed) -> None:
            if isinstance(answer, Rank):
                return
            try:
                if isinstance(answer, Failed) or answer.gain is None:
                    why = answer.cause if isinstance(answer, Failed) else answer.message
                    raise Refusal(f"the running gain stays: {why}")
                outcome = self._previews(answer.gain) if only_preview else self._put_in(answer.gain, changes)
            except EtaloopError as error:
                reply(error)
            else:
                reply(outcome)

        self._learner.submit(job, designed)

    def _job(self, request: Message) -> Tune | Learn:
        modes = self._runner.modes
        given, gain = (
            {key for key in ("speed", "Qy", "R") if request.get(key) is not None},
            modes.current.gain,
        )
        if not given or ("speed" in given and len(given) > 1):
            raise BadInput("tune takes either speed, or the weights Qy and R")
        speed = float(vector("speed", request["speed"], 1)[0]) if "speed" in given else 1.0
        if not SPEEDS[0] <= speed <= SPEEDS[1]:
            raise BadInput(f"speed must be from {SPEEDS[0]:g} to {SPEEDS[1]:g}; found {speed:g}")
        Qy = gain.roles.output_weight("Qy", request["Qy"]) if "Qy" in given else None
        R = weight("R", request["R"], gain.inputs, definite=True) if "R" in given else None
        if modes.state in EXPERIMENTING:
            raise Refusal("cannot tune while exploring. Wait for the gain, or send `accept`.")
        if modes.model and modes.model.predictor and modes.model.predictor.learned_range is not None:
            return Tune(modes.model, goal_of(self._rig, self._rig.channels(gain.outputs), Qy, R, speed))
        experiment = self._fitting.evidence
        if not (experiment and experiment.samples):
            raise Refusal("there are no data at hand to tune from. Learn first, with `arm` or `relearn`.")
        job = self._fitting.job_for(experiment, experiment.record(experiment.samples), last_fit=True)
        if "speed" in given:
            return replace(job, method="auto", Qy=None, R=None, speed=speed)
        return replace(
            job, method="auto", Qy=job.Qy if Qy is None else Qy, R=job.R if R is None else R, speed=1
        )

    def _put_in(self, gain: Gain, changes: int) -> Message:
        tick = self._runner.handle(
            e.SetGain(Entry(gain, "learned"), self._rig.file.regulation.blend, changes)
        )
        facts = {"grade": gain.grade, "speed": gain.evidence.get("speed")}
        return {"tick": tick, "armed": self._runner.modes.state in ARMED} | facts

    @refusing_wild_numbers()
    def _previews(self, gain: Gain) -> Message:
        modes = self._runner.modes
        running = modes.current.gain if modes.current.gain.predictor else None
        tuned, now = preview([gain, running] if running else [gain, gain], modes.held, modes.rig.limits)
        facts = {"grade": gain.grade, "speed": gain.evidence.get("speed")}
        return dict(plain(facts | {"preview": tuned, "running": now if running else None}))
