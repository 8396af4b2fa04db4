"""Between the regulating loop and the learner: asking for a look when one is due, and acting on it."""

from contextlib import suppress
from math import inf

import numpy as np

from controller.learning.adapt.channel import Stretch
from controller.learning.adapt.look import CALM, Look, Memory, Outcome, window_of
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import Failed
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.modes import adaptation
from controller.runtime.supervisor.modes.value import Entry, Modes, Rollback
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.tasks import next_turn
from protocol.control_messages import State
from protocol.errors import Refusal

BRIEFEST_HOP = 0.3  # seconds between looks, outside lockstep
MOST_WINDOWS = 6  # in one look. If the learner has fallen further behind, the rest is skipped.
HIGHEST_ORDER = 12  # of a model's states for each held output: beyond it their polynomials are all rounding

OFF = "learning.adapt is false, so the gain stays. `relearn` learns the rig anew."
THE_OPERATORS = (
    "The gain is the operator's, and is not replaced unasked. `tune --speed 1` hands the loop back to a "
    "learned gain, and `relearn` learns the rig anew."
)
NO_MODEL = "Nothing is learned, since there is no model to compare the plant with. `relearn` learns one."
TOO_LARGE = "Nothing is learned, since the model has too many states to be followed."


def why_barred(modes: Modes, adapts: bool) -> str | None:
    return OFF if not adapts else None if adaptation.is_ours(modes) else THE_OPERATORS


def job_for(
    modes: Modes, adapts: bool, may_pulse: bool, names: list[str], samples: Stretch, memory: Memory
) -> Look:
    assert modes.model
    entry, barred = modes.current.entry, why_barred(modes, adapts)
    turns = modes.rig.limits.turns(samples.y[-1], modes.model.y0)
    samples = samples._replace(y=samples.y + turns, r=np.nan_to_num(samples.r + turns))
    has_gentle = entry.source == "gentle" or (modes.gentle is not None and modes.gentle.of is entry)
    running = modes.model if barred else entry.base
    return Look(
        modes.model,
        modes.rig.limits,
        names,
        samples,
        memory,
        barred,
        running,
        entry.source == "gentle",
        has_gentle,
        adapts and may_pulse,
    )


class Adapter:
    def __init__(self, run: Run, learner: LearnerHandle) -> None:
        self._run, self._learner = run, learner
        self._memory: Memory | None = None  # for as long as the state is `regulating`
        self._began = self._spell = 0
        self._model: Gain | None = None
        self._window = 0
        self._entry: Entry | None = None  # at the latest look
        self._rollback: Rollback | None = None

    async def keep_adapting(self) -> None:
        while True:
            await next_turn()
            while self._is_due():
                await self._look()

    def _is_due(self) -> bool:
        """In lockstep the loop waits for each look, so that a run does not hang on the learner's speed."""
        run, modes = self._run, self._run.modes
        if modes.state is not State.REGULATING or (why := _unfollowable(modes.model)):
            message = why if modes.state is State.REGULATING and why else Standing().message
            self._memory, run.next_look, run.adaptation = (
                None,
                FOREVER,
                Standing(run.adaptation.updates, message),
            )
            return False
        assert modes.model
        if modes.model is not self._model:
            self._model, self._window = modes.model, window_of(modes.model)
        if self._memory is None or self._spell != run.spells:
            self._memory, self._entry, self._rollback = (
                Memory.fresh(len(modes.model.setpoint), run.recent.end),
                None,
                None,
            )
            self._began, self._spell = run.recent.end, run.spells
        is_new = modes.current.entry is not self._entry
        if is_new and (modes.rollback is not self._rollback or modes.current.entry.source == "gentle"):
            self._memory.note_rollback(run.recent.end)
        self._rollback = modes.rollback
        if is_new:
            run.next_look = run.recent.end + (not len(self._rows()))
        return run.recent.end >= run.next_look and len(self._rows()) > 0

    def _rows(self) -> np.ndarray:
        assert self._memory
        recent = self._run.recent
        return recent.since(
            max(self._began, self._memory.looked - self._window, recent.end - MOST_WINDOWS * self._window)
        )

    async def _look(self) -> None:
        run, rig, rows, modes = self._run, self._run.rig, self._rows(), self._run.modes
        assert self._memory
        samples = Stretch(rows["u"].copy(), rows["y"].copy(), rows["r"], rows["xi"].copy(), run.recent.end)
        names, self._entry = [output["name"] for output in run.channels.outputs], modes.current.entry
        job = job_for(
            modes, rig.file.learning.adapt, rig.file.limits.response_time != inf, names, samples, self._memory
        )
        outcome: Outcome | Failed = await self._learner.ask(job)
        if self._spell != run.spells or run.modes.state is not State.REGULATING:
            return
        if isinstance(outcome, Failed):
            self._memory.looked, run.next_look = samples.end, samples.end + CALM * self._window
            run.adaptation = Standing(
                run.adaptation.updates, f"Nothing is learned for now: {outcome.message}"
            )
            return
        pause = 0 if run.loop.link.lockstep else int(BRIEFEST_HOP / rig.period)
        self._memory, run.next_look = outcome.memory, max(outcome.due, samples.end + pause)
        with suppress(Refusal):  # the operator or the monitor came first, and the next look goes by that
            self._act(outcome, modes.current.entry)

    def _act(self, outcome: Outcome, entry: Entry) -> None:
        run, updates = self._run, self._run.adaptation.updates
        if outcome.fault:
            run.handle(adaptation.sensor_failed, outcome.fault)
            return
        if outcome.pulse is not None:
            run.handle(adaptation.pulse, outcome.pulse)
        if outcome.gain:
            run.handle(
                adaptation.adapted, entry, outcome.gain, outcome.message, outcome.outgrown, *outcome.gentle
            )
            updates += outcome.is_update
        elif outcome.gentle:
            run.handle(adaptation.stands_by, entry, *outcome.gentle)
        elif outcome.swings:
            run.handle(adaptation.swung, entry, run.journal.k + 1)
        run.adaptation = Standing(updates, outcome.message, outcome.finding)


def _unfollowable(model: Gain | None) -> str | None:
    if model is None or model.plant is None:
        return NO_MODEL
    return TOO_LARGE if np.bincount(model.plant.owners).max() > HIGHEST_ORDER else None
