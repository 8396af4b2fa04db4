"""Bringing the loop in line with the modes: each gain with a warm η and its monitor, and the guard."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from controller.core.guard.plan import GuardPlan
from controller.core.limits import Limits
from controller.core.reference import Route
from controller.design.governor import plan_governor
from controller.design.guard_plan import at_its_middle, main_inputs, plan_guard
from controller.design.levels.gentle import at_its_quickest, quickening
from controller.design.monitor_plan import plan_monitor
from controller.design.setpoint import resting_state, state_at_rest, tracking
from controller.design.warm_start import conditioned, warm_state
from controller.model.gain import Gain, shifted
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import Flag
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.modes.decision import Drive, Origin
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.value import DRIVEN, Aimed, Modes
from protocol.arrays import Array


class Installer:
    """Sends only what has changed, so a new setpoint costs no swap and leaves the monitor its memory."""

    def __init__(
        self,
        loop: LoopHandle,
        recent: RecentSamples,
        read_ring: Callable[[], None],
        response_time: float | None,
        first_guard: GuardPlan | None = None,
        adapts: bool = False,
    ) -> None:
        self._loop, self._recent, self._read_ring = loop, recent, read_ring
        self._response_time = response_time  # ticks
        self._first_guard = first_guard  # until there is a model
        self._adapts = adapts
        self._serials = count(1)
        self._running = 0
        self._standing_by: int | None = None

    def fell_back(self, modes: Modes) -> Modes:
        """The loop has put the fallback in by itself. Returns what it runs now."""
        self._running, self._standing_by = self._standing_by or 0, None
        return replace(modes, current=modes.fallback or modes.current, fallback=None)

    @refusing_wild_numbers()
    def drive(self, old: Modes, new: Modes, how: Drive, explore: m.Explore | None = None) -> int:
        """Returns the number of the first input that it affects. If it raises Refusal, nothing changed."""
        arming = old.state not in DRIVEN or (old.manual is not None and not how.resumes)
        self._read_ring()
        from_scratch = arming and (how.origin is not None or not self._recent.since(0).size)
        warm = _Warmer(self._recent, from_scratch, new.rig.limits)
        law: m.Law | int = self._running
        if arming or not new.current.is_same_law(old.current):
            # A survey crosses its range on purpose, which may be more than half a turn.
            start = warm.start(new.current.gain, how.origin, turned=new.survey is None)
            if from_scratch and how.from_output and start.at_rest is None:  # it must wait for a sample too
                start = replace(start, at_rest=np.zeros((start.gain.states, start.gain.outputs)))
            law = self._law(new, new.current, start)
        fallback = self._fallback(None if arming else old.fallback, new, warm)
        # A gain that was set during manual has not reached the loop, and neither has its model.
        new_model = new.model is not old.model or (old.manual and not new.manual)
        guard, move = self._guard(new, warm) if arming or new_model else None, None
        if new.setpoint is not None and (arming or how.from_output or new.setpoint is not old.setpoint):
            move = m.Move(how.route or Route.to(new.setpoint), how.start, how.from_output)
        # That took time. A second, short pass leaves the loop only a few rows to catch up.
        self._read_ring()
        replaces, row = None if arming else self._running, warm.catch_up()
        k = self._loop.ask(m.Drive(replaces, law, fallback, row, how.blend, guard, move, explore))
        self._running, self._standing_by = _serial(law), None if fallback is None else _serial(fallback)
        return k

    def _fallback(self, before: Aimed | None, modes: Modes, warm: "_Warmer") -> m.Law | int | None:
        if modes.fallback is None:
            return None
        if before and before.is_same_law(modes.fallback) and self._standing_by:
            return self._standing_by
        standby = conditioned(modes.fallback.gain)
        assert standby, "only a gain that can stand by is chosen"
        return self._law(modes, modes.fallback, warm.start(standby))

    def _guard(self, modes: Modes, warm: "_Warmer") -> m.Guarding | None:
        model = modes.model
        if model and not modes.survey:
            model = at_its_middle(at_its_quickest(model))
        plan = plan_guard(model, modes.rig.limits, self._response_time) or self._first_guard
        plan, observer = plan and replace(plan, adapts=self._adapts, quickened=quickening(modes.model)), None
        if model and plan and plan.model:
            observer = warm.start(replace(model, schedule=None), acting=plan.model.acting)
        return None if plan is None else m.Guarding(plan, observer)

    def _law(self, modes: Modes, aimed: Aimed, start: m.Warmed) -> m.Law:
        gain, limits = start.gain, modes.rig.limits
        follows = tracking(gain) if aimed.holds else None
        # A survey's model is known to be rough. Its stage has a band instead.
        monitor = None if aimed.entry.source == "survey" else plan_monitor(gain, limits)
        drivers, governor = main_inputs(gain, limits), plan_governor(gain, limits) if aimed.holds else None
        return m.Law(next(self._serials), start, follows, monitor, drivers, aimed is modes.manual, governor)


def _serial(law: m.Law | int) -> int:
    return law if isinstance(law, int) else law.serial


class _Warmer:
    """Replays the recent samples through gains, all up to the same ring row."""

    def __init__(self, recent: RecentSamples, from_scratch: bool, limits: Limits) -> None:
        self._recent, self._from_scratch, self._limits = recent, from_scratch, limits
        self._row = recent.end
        self._started: list[m.Warmed] = []

    def start(
        self, gain: Gain, origin: Origin | None = None, turned: bool = True, acting: Array | None = None
    ) -> m.Warmed:
        """A gain with a model starts as if the plant had been at rest. Any other starts from η = 0.

        It is `turned` to the turn that each angle has come to.
        """
        gain, recent = replace(gain, evidence={}, surveyed=None), self._recent
        if turned:
            gain = shifted(gain, self._limits.turns(gain.y0, recent.y))
        eta = np.zeros(gain.states)
        begun = np.pad(origin.eta, (0, gain.states - len(origin.eta))) if origin else eta
        if self._from_scratch:
            at_rest = state_at_rest(gain) if gain.plant and origin is None else None
            return m.Warmed(gain, begun, at_rest)
        rows = recent.since(0)
        exact = origin is not None and origin.row is not None and origin.row >= recent.start
        if origin and origin.row is not None and exact:
            rows, eta = recent.since(origin.row), begun
        elif gain.plant and len(measured := np.flatnonzero(rows["flags"] & Flag.BRIDGED == 0)):
            rows = rows[measured[0] :]
            eta = resting_state(gain, rows["y"][0])
        started = m.Warmed(gain, eta, carries_on=not exact, acting=acting)
        self._started.append(replace(started, eta=warm_state(gain, started.given(rows["u"]), rows["y"], eta)))
        return self._started[-1]

    def catch_up(self) -> int | None:
        """Take in the rows that have come meanwhile. Returns the row that each η is now before."""
        if self._from_scratch:
            return None
        rows = self._recent.since(self._row)
        for started in self._started:
            started.eta[:] = warm_state(started.gain, started.given(rows["u"]), rows["y"], started.eta)
        return self._recent.end
