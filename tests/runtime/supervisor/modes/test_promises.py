"""Random commands and failures through the state machine, with the seven promises checked after each."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import control
import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from controller.core.script import silence
from controller.design.pid import pid_gain
from controller.learning.survey.brief import Stage
from controller.model.gain import constant_gain
from controller.runtime.supervisor.modes import adaptation, gains, news, saving
from controller.runtime.supervisor.modes import commands as c
from controller.runtime.supervisor.modes import decide as machine
from controller.runtime.supervisor.modes.value import (
    ARMED,
    DRIVEN,
    EXPERIMENTING,
    Check,
    Entry,
    Present,
    RigFacts,
)
from protocol.control_messages import State
from protocol.errors import Refusal
from tests.design.regulated import aimed, bounds, lqg, siso

ONE, LAG = np.ones(1), siso(0.9, 0.1)
LIMITS = bounds(lqg(LAG), u=5.0, y=9.0)  # the plant's gain is 1, so a setpoint of 7 is out of reach


def pid(kp, ki, y0):
    return pid_gain(kp * ONE, ki * ONE, 0 * ONE, period=0.1, u0=0 * ONE, y0=y0 * ONE)


PRESENT = Present(y=-2 * ONE, reference=1.5 * ONE)
RESUME = c.arm, True
STARTS = [constant_gain(ONE, 1), pid(1, 0, 1), pid(1, 1, 2), aimed(lqg(LAG, effort=5.0), 3 * ONE)]
LEARNED = [lqg(LAG), lqg(LAG, 0.05, effort=0.1), replace(lqg(LAG, 0.1), y0=20 * ONE)]
GENTLE = lqg(LAG, effort=50.0)
GIVEN = [*LEARNED, pid(2, 0, -1), pid(2, 1, -2), pid(1, 2, 12), pid(-30, 0, 0), aimed(lqg(LAG, 0.2), -ONE)]


@lru_cache(maxsize=256)
def steady_gain(gain):
    """From y to u, by python-control: 0 without feedback, and huge with integral action."""
    law = control.ss(gain.G1 - gain.G2[:, :1] @ gain.K, gain.G2[:, 1:], gain.K, 0, True)
    return abs(law(1 + 1e-9))


def holds(gain, setpoint):
    return steady_gain(gain) > 1e5 and gain.y0 == setpoint


def is_good(entry):
    return entry.check is Check.PASSED and steady_gain(entry.base) > 0


class Rig(RuleBasedStateMachine):
    """Keeps its own account of what the loop was told and of what the operator wants."""

    @initialize(
        start=st.sampled_from(STARTS),
        learns=st.booleans(),
        setpoint=st.sampled_from([None, None, 4 * ONE, 7 * ONE]),
        integral=st.sampled_from([False, False, True]),
        step=st.sampled_from([np.inf, np.inf, 0.1]),
    )
    def start_up(self, start, learns, setpoint, integral, step):
        entry = Entry(start, "start" if steady_gain(start) else "none")
        facts = RigFacts(
            LIMITS, entry, learns or entry.source == "none", setpoint, integral, setpoint_step=step
        )
        try:
            self.modes = gains.initial(facts)
        except Refusal:
            self.modes = gains.initial(replace(facts, learns=True))
        self.driving, self.forced, self.asked = False, [], setpoint
        self.kept = None  # the newest sound gain that has been in, unless it was taken out since
        self.has_had_a_gain, self.chosen = False, None
        self.pace = None  # of a ramp that has yet to arrive
        self.held = self.modes.held  # the last setpoint that any gain held
        self.send(c.arm)

    def send(self, event, *facts):
        old = self.modes
        try:
            decision = machine.decide(replace(old, present=PRESENT), event, *facts)
        except Refusal:
            assert (event.__module__ != news.__name__ or event is news.next_stage) and event is not c.stop
            return False
        self.modes = new = decision.modes
        self.driving = bool(self.driving or decision.drive) and not decision.makes_safe
        self.driving = self.driving and event is not news.faulted
        self.check_history(old, event, facts)
        if old.state is State.FAULT:
            assert new.state is (State.IDLE if event is c.reset else State.FAULT), "promise 1"
        if old.state not in ARMED and new.state in ARMED:
            assert event in (c.arm, c.relearn), "nothing arms unasked"
        if event is c.manual:
            assert new.as_run.current.gain.u0 == facts[0] and abs(facts[0]) <= 5 and decision.drive
            waiting = (old.current.entry, old.earlier), (old.set_aside, old.earlier[:-1])
            assert (new.current.entry, new.earlier) in waiting, "the gain waits"
        elif new.state is State.MANUAL:
            assert new.manual is old.manual and not decision.drive, "only the operator moves the input"
        if (
            old.state in ARMED
            and new.state in ARMED
            and not new.as_run.current.is_same_law(old.as_run.current)
        ):
            assert decision.drive, "the loop must hear of every change"
        if event is c.set_setpoint:
            self.asked = facts[0]
            assert new.profile is None
        elif event is c.follow_profile:
            self.asked = facts[0][-1]
            assert np.abs(facts[0]).max() < 9
        elif event is c.forget:
            self.asked, self.held = new.rig.setpoint, new.held
        elif (old.profile or old.ramp == "own") and not new.under_way and event is not news.arrived:
            self.asked = self.held = PRESENT.reference
            assert new.setpoint == self.asked, (
                "a ramp or profile that is cut short stays where it had come to"
            )
            assert new.cut_short is old.setpoint, "and says so"
        if event in (c.set_setpoint, c.follow_profile, c.forget, news.arrived):
            self.pace = facts[3] if facts[3:] else None
        if event is c.manual and old.ramp == "own":
            assert new.setpoint is old.setpoint and new.ramp, "a ramp waits for the end of manual"
        if decision.drive:
            self.check_move(old, decision.drive)
        if decision.saved:
            self.check_saved(decision.saved.gain)
        return True

    def check_history(self, old, event, facts):
        new, entry = self.modes, self.modes.current.entry
        if event is c.forget:
            self.kept, self.has_had_a_gain = None, False
        elif is_good(entry) and entry is not old.current.entry and event not in (c.arm, c.relearn):
            self.kept, self.has_had_a_gain = entry, True
        elif self.kept in new.rejected:
            self.kept = None
        if event in (c.restore, c.roll_back):
            self.chosen = entry
        if event is c.restore:
            assert entry is old.dropped and entry.source != "none", "promise 7: restore brings a gain"
        elif event is c.roll_back:
            assert entry is old.earlier[-1] and entry is not old.current.entry, "promise 7: a rollback"
        elif event is c.arm and facts == (True,) and old.current.entry is not entry:
            assert not steady_gain(old.current.gain) and not self.kept, "promise 7: a rejected gain ran"

    def check_move(self, old, drive):
        new = self.modes
        if new.state is not State.REGULATING or new.held is None:
            return
        if old.state is State.MANUAL:
            assert drive.blend and drive.from_output, "no jump on the way back from manual"
        most = new.rig.setpoint_step if self.pace is None else self.pace
        if np.isfinite(most) and (old.state not in ARMED or new.held is not old.held):
            assert drive.route.step <= most, "the rate limit, or that of a ramp which was interrupted"
            assert drive.from_output or old.as_run.held is not None, "the rate limit"

    def check_saved(self, gain):
        if self.modes.under_way:
            assert holds(gain, PRESENT.reference), "a restart does not skip to a profile's end"
            return
        owner = next(
            aimed for aimed in (self.modes.current, self.modes.fallback) if aimed and aimed.gain is gain
        )
        assert steady_gain(gain) > 0 and owner.entry not in self.forced, "promise 5"
        assert owner.entry is not self.modes.dropped, "promise 5"
        assert self.modes.setpoint is None or holds(gain, self.modes.setpoint), "promise 4: a restart"

    @rule(event=st.sampled_from([(c.arm,), RESUME, RESUME, (c.stop,), (c.relearn,), (c.reset, 0)]))
    def command(self, event):
        dropped = self.modes.dropped
        obeyed = self.send(*event)
        if event[0] is c.relearn and dropped and self.modes.state not in (State.FAULT, State.MANUAL):
            assert obeyed, "promise 3: relearn after a rollback"
            assert self.modes.rig.start.source == "none" or steady_gain(self.modes.current.gain), "promise 3"

    @rule(gain=st.sampled_from(GIVEN), check=st.sampled_from(Check))
    def set_gain(self, gain, check):
        entry = Entry(gain, "operator", check)
        self.forced += [entry] * (check is Check.FORCED)
        self.send(c.set_gain, entry)

    @rule(restore=st.booleans())
    def roll_back(self, restore):
        before = self.modes
        if self.send(c.roll_back):
            assert self.modes.state not in ARMED or steady_gain(self.modes.current.gain), "promise 2"
            if restore and (before.current.holds or before.setpoint is None) and before.state in ARMED:
                self.send(c.restore)
                assert self.modes.current.entry in (before.current.entry, before.earlier[-1])
                assert (
                    before.state is not State.REGULATING or self.modes.current.entry is before.current.entry
                )

    @rule(events=st.sampled_from([[c.restore], [c.stop, c.forget], [news.moved_on]]))
    def rarer_commands(self, events):
        for event in events:
            self.send(event)

    @precondition(lambda self: self.modes.state is State.REGULATING and is_good(self.modes.current.entry))
    @rule(again=st.sampled_from([c.arm, c.relearn]))
    def learning_again_is_broken_off(self, again):
        before = self.modes.current.entry
        for event in (c.stop, again, c.stop):
            self.send(event)
        assert self.modes.current.entry is before or not self.modes.rig.learns, "promise 7: resuming"

    @rule(y=st.sampled_from([-4.0, 0.5, 7.0, 10.0]), ramp=st.sampled_from([0, 0, 50]))
    def setpoint(self, y, ramp):
        self.send(c.set_setpoint, y * ONE, ramp)

    @rule(y=st.sampled_from([-4.0, 0.5]))
    def setpoint_at_a_rate(self, y):
        self.send(c.set_setpoint, y * ONE, 0, False, 0.01 * ONE)

    @rule(points=st.sampled_from([[3.0], [1.0, -4.0], [7.0, 2.0], [10.0, 2.0]]), repeat=st.booleans())
    def profile(self, points, repeat):
        self.send(c.follow_profile, np.array(points)[:, None], 10.0 + 10 * np.arange(len(points)), repeat)

    @precondition(lambda self: self.modes.on_its_way and getattr(self.modes.profile, "lap", None) is None)
    @rule()
    def the_reference_arrives(self):
        self.send(news.arrived)

    @rule(u=st.sampled_from([0.0, 2.0, 6.0]), back=st.booleans())
    def manual(self, u, back):
        faulted = self.modes.state is State.FAULT
        assert self.send(c.manual, u * ONE) == (u <= 5 and not faulted)
        if back:
            self.send(*RESUME)

    @rule(
        event=st.sampled_from(
            [
                *((news.learned, gain, "") for gain in LEARNED),
                (news.learning_failed, ""),
                (news.progress, True),
            ]
        )
    )
    def hear_the_learner(self, event):
        self.send(*event)

    @rule(gain=st.sampled_from(LEARNED[:2]), outgrown=st.booleans(), stale=st.booleans())
    def adaptation_speaks(self, gain, outgrown, stale):
        before = self.modes
        entry = Entry(gain, "learned") if stale else before.current.entry
        is_ours = entry.source in ("learned", "gentle") and entry is not self.chosen and not stale
        if self.send(adaptation.adapted, entry, gain, "", outgrown, *[GENTLE] * outgrown):
            assert is_ours and before.state is State.REGULATING, "an operator's gain is not replaced unasked"
            assert not outgrown or not self.modes.fallback or self.modes.fallback.entry is not entry
            assert self.modes.under_way == before.under_way
        if self.send(adaptation.stands_by, self.modes.current.entry, GENTLE) and not stale:
            self.send(adaptation.swung, self.modes.current.entry, 0)

    @precondition(lambda self: self.modes.state in EXPERIMENTING)
    @rule(gain=st.sampled_from([None, *LEARNED]), trips=st.booleans())
    def a_survey_moves_on(self, gain, trips):
        before = self.modes
        if self.send(news.next_stage, Stage(silence(1, 1), None, "", gain)):
            assert self.modes.as_run.current.gain is (gain or before.current.gain)
        if trips:
            self.send(news.gave_way, 0)
            assert self.modes.survey is None
        kept = ("state", "current", "earlier", "setpoint", "rollback")
        assert all(getattr(self.modes, name) is getattr(before, name) for name in kept)

    @precondition(
        lambda self: self.modes.state in ARMED and self.modes.current.gain.plant and not self.modes.survey
    )
    @rule()
    def the_monitor_objects(self):
        before = self.modes
        self.send(*((news.rolled_back, 0, "why") if before.fallback else (news.faulted, 0, "why", "why")))
        assert self.modes.dropped is before.current.entry and self.modes.rollback.reason == "why"
        assert self.modes.state not in ARMED or self.modes.current.entry is not before.current.entry, (
            "promise 2"
        )

    @precondition(lambda self: self.modes.state in ARMED and self.modes.fallback)
    @rule(command=st.sampled_from([c.stop, c.roll_back]))
    def the_monitors_news_is_overtaken(self, command):
        """Only a command that stops the loop can succeed once the loop has changed the gain."""
        with suppress(Refusal):
            if machine.decide(self.modes, command).modes.state is State.IDLE:
                self.send(command)
                assert self.send(news.rolled_back, 0, "why") and self.modes.state is State.IDLE

    @precondition(lambda self: self.driving)
    @rule(recover=st.booleans())
    def a_sensor_fails(self, recover):
        self.send(news.faulted, 0, "frozen")
        assert self.modes.state is State.FAULT, "promise 1"
        if recover:
            self.send(c.reset, 0)
            self.send(*RESUME)

    @invariant()
    def the_promises_hold(self):
        modes = self.modes
        gain, fallback = modes.current.gain, modes.fallback
        assert self.driving == (modes.state in DRIVEN), "promise 1: the plant is driven only while armed"
        assert (modes.manual is not None) == (modes.state is State.MANUAL)
        assert modes.profile is None or (modes.state is State.REGULATING and modes.current.holds)
        assert modes.survey is None or modes.state in EXPERIMENTING, "a survey's gain ends with it"
        assert (modes.fault is not None) == (modes.state is State.FAULT)
        if modes.held is not None:
            assert holds(gain, modes.held), "promise 2: the setpoint shown"
        if modes.state is State.REGULATING:
            assert steady_gain(gain) > 0, "promise 2: feedback"
            assert self.asked is None or gain.y0 == self.asked, "promise 2, promise 4: running elsewhere"
            wanted = self.held if self.asked is None else self.asked
            if wanted is not None and modes.held is not None:
                assert modes.held == wanted, "promise 4"
        if self.held is not None:
            assert modes.setpoint is not None, "promise 4"
        self.held = self.held if modes.held is None else modes.held
        if fallback:
            assert fallback.entry.source == "start" or fallback.entry.check is Check.PASSED, "promise 3"
            assert steady_gain(fallback.gain) > 0 and fallback.entry is not modes.dropped, "promise 3"
            assert modes.setpoint is None or holds(fallback.gain, modes.setpoint), "promise 4: the fallback"
        at_hand = (modes.current.entry, *modes.earlier)
        assert self.kept is None or self.kept in at_hand, "promise 7: the last good gain is lost"
        assert not self.has_had_a_gain or any(map(is_good, (*at_hand, *modes.rejected))), "promise 7"
        for one in filter(None, (modes.current, fallback, modes.survey)):
            assert not steady_gain(one.gain) or abs(one.gain.y0) <= 9, "promise 6"


def explore_the_machine(examples):
    run_state_machine_as_test(
        Rig,
        settings=settings(
            max_examples=examples, stateful_step_count=30, phases=[Phase.generate], report_multiple_bugs=False
        ),
    )


def test_the_promises_hold_after_any_sequence_of_commands_and_failures():
    explore_the_machine(300)


def _forgetting_the_setpoint(swap):
    return lambda modes, *rest, **options: swap(replace(modes, setpoint=None), *rest, **options)


def _trusting_forced_gains(choose):
    def chosen(modes):
        forced = (entry for entry in modes.earlier if entry.check is Check.FORCED and modes.setpoint is None)
        entry = next(forced, None) if modes.current.entry.check is Check.PASSED else None
        return entry.unaimed if entry else choose(modes)

    return chosen


def _saving_whatever_runs(choose):
    return lambda modes: modes.current if modes.setpoint is None else choose(modes)


PLANTED = {
    "promise 1": (news, "faulted", lambda _: lambda modes, *facts: machine.Decision(modes)),
    "promise 2": (c, "has_feedback", lambda _: lambda gain: True),
    "promise 3": (gains, "_fallback", _trusting_forced_gains),
    "promise 4": (c, "_swap", _forgetting_the_setpoint),
    "promise 5": (saving, "worth_saving", _saving_whatever_runs),
    "promise 6": (gains, "require_y0_within", lambda _: lambda gain, limits: None),
    "promise 7": (machine, "_after_exploring", lambda _: lambda modes, kept: replace(modes, earlier=())),
}


@pytest.mark.slow
@pytest.mark.parametrize("promise", PLANTED)
def test_a_planted_violation_is_found(promise, monkeypatch):
    module, name, spoil = PLANTED[promise]
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    with pytest.raises(AssertionError, match=promise):
        explore_the_machine(3000)  # it stops at the first violation, and some are rare
