"""Between the regulating loop and the learner: asking for a look when one is due, and acting on it."""

from contextlib import suppress
from math import inf

import numpy as np

from controller.learning.adapt import words
from controller.learning.adapt.channel import Stretch, can_be_followed
from controller.learning.adapt.job import Look, Memory, Outcome, window_of
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import Failed
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.modes import adaptation
from controller.runtime.supervisor.modes.value import EXPERIMENTING, Entry, Modes
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.tasks import next_turn
from protocol.control_messages import State
from protocol.errors import Refusal

BRIEFEST_HOP = 0.3  # seconds between looks, outside lockstep
MOST_WINDOWS = 6  # in one look. If the learner has fallen further behind, the rest is skipped.


class Adapter:
    """In lockstep the loop waits for each look, so that no run hangs on the learner's speed."""

    def __init__(self, run: Run, learner: LearnerHandle) -> None:
        self._run, self._learner, self._memory = run, learner, Memory.fresh(0, 0)
        self._seen: Modes | None = None  # at the latest turn, in this spell of regulating
        self._spell = self._began = self._window = 0
        self._is_just_learned = False  # so its sensor has had no time to change

    async def keep_adapting(self) -> None:
        run = self._run
        while True:
            await next_turn()
            while (model := self._note_changes()) and run.recent.end >= run.next_look:
                await self._look(model)

    def _note_changes(self) -> Gain | None:
        """Returns the model, while there is one to follow."""
        run, modes, seen, now = self._run, self._run.modes, self._seen, self._run.recent.end
        if modes.state is not State.REGULATING or not (modes.model and can_be_followed(modes.model)):
            self._seen, run.next_look = None, FOREVER
            self._is_just_learned = modes.state in EXPERIMENTING
            if modes.state is State.REGULATING:
                run.adaptation = Standing(
                    run.adaptation.updates, words.UNUSABLE if modes.model else words.NO_MODEL
                )
            return None
        if not run.sweeping:  # the next look may be far off
            run.adaptation = run.adaptation.without(words.SWEEPING)
        seen, self._seen, entry = seen if self._spell == run.spells else None, modes, modes.current.entry
        if seen is None or (modes.model is not seen.model and entry.source in ("operator", "start")):
            self._memory = Memory.fresh(len(modes.model.setpoint), now, self._is_just_learned)
            self._spell, self._began, self._is_just_learned = run.spells, now, False
        if seen is None or entry is not seen.current.entry:
            self._window, self._memory.tried = window_of(modes.model), None
            run.next_look = max(now, self._began + 1)  # a new gain needs its fallback at once
            if entry.source == "gentle" or (seen and modes.rollback and modes.rollback is not seen.rollback):
                self._memory.note_rollback(now)
        return modes.model

    async def _look(self, model: Gain) -> None:
        run, entry, end = self._run, self._run.modes.current.entry, self._run.recent.end
        first = max(self._began, self._memory.looked - self._window, end - MOST_WINDOWS * self._window)
        if not len(rows := run.recent.since(first)):
            run.next_look = end + 1
            return
        turns = run.modes.rig.limits.turns(rows["y"][-1], model.y0)
        signals = rows["u"].copy(), rows["y"] + turns, np.nan_to_num(rows["r"] + turns), rows["xi"].copy()
        outcome: Outcome | Failed = await self._learner.ask(self._job(model, Stretch(*signals, end)))
        if self._spell != run.spells or run.modes.state is not State.REGULATING:
            return
        if isinstance(outcome, Failed):
            outcome = Outcome(
                self._memory, end + self._window, f"Nothing is learned for now: {outcome.message}"
            )
        pause = 0 if run.loop.link.lockstep else int(BRIEFEST_HOP / run.rig.period)
        self._memory, run.next_look = outcome.memory, max(outcome.due, end + pause + 1)
        with suppress(Refusal):  # the operator or the monitor came first, and the next look goes by that
            self._act(outcome, entry)

    def _job(self, model: Gain, samples: Stretch) -> Look:
        file, modes, entry = self._run.rig.file, self._run.modes, self._run.modes.current.entry
        barred = None if adaptation.is_ours(modes) else words.THE_OPERATORS
        barred = barred or (words.SWEEPING if self._run.sweeping else None)
        is_sought = modes.gentle is not None and modes.gentle.of is entry
        return Look(
            model,
            modes.rig.limits,
            samples,
            self._memory,
            barred if file.learning.adapt else words.OFF,
            gentle=entry.base if entry.source == "gentle" else None,
            needs_gentle=file.learning.adapt and entry.source == "learned" and not is_sought,
            may_pulse=file.learning.adapt and file.limits.response_time != inf,
        )

    def _act(self, outcome: Outcome, entry: Entry) -> None:
        run, gain, updates = self._run, outcome.gain, self._run.adaptation.updates
        if outcome.fault:
            run.handle(adaptation.sensor_failed, outcome.fault)
            return
        if outcome.pulse is not None:
            run.handle(adaptation.pulse, outcome.pulse)
        if gain:
            run.handle(adaptation.adapted, entry, gain, outcome.message, outcome.outgrown, *outcome.gentle)
        elif outcome.gentle:
            run.handle(adaptation.stands_by, entry, *outcome.gentle)
        elif outcome.swings:
            run.handle(adaptation.swung, entry, run.journal.k + 1)
        run.adaptation = Standing(
            updates + bool(gain and outcome.is_update), outcome.message, outcome.finding
        )
