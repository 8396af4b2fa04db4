"""Random commands and failures through the state machine, with the seven promises checked after each."""

from contextlib import suppress
from dataclasses import replace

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
from controller.model.gain import constant_gain
from controller.runtime.supervisor.modes import decide as machine
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes import gains
from controller.runtime.supervisor.modes.value import (
    ARMED,
    DRIVEN,
    EXPERIMENTING,
    Aimed,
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
STARTS = [constant_gain(ONE, 1), pid(1, 0, 1), pid(1, 1, 2), aimed(lqg(LAG, effort=5.0), 3 * ONE)]
LEARNED = [lqg(LAG), lqg(LAG, 0.05, effort=0.1), replace(lqg(LAG, 0.1), y0=20 * ONE)]
GIVEN = [*LEARNED, pid(2, 0, -1), pid(2, 1, -2), pid(1, 2, 12), pid(-30, 0, 0), aimed(lqg(LAG, 0.2), -ONE)]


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
            self.modes = machine.initial(facts)
        except Refusal:
            self.modes = machine.initial(replace(facts, learns=True))
        self.driving, self.forced, self.asked = False, [], setpoint
        self.kept = None  # the newest sound gain that has been in, unless it was taken out since
        self.has_had_a_gain = False
        self.held = self.modes.held  # the last setpoint that any gain held
        self.send(e.Arm())

    def send(self, event):
        old = self.modes
        try:
            self.modes, effects = machine.decide(old, event, PRESENT)
        except Refusal:
            assert isinstance(event, e.Command | e.Cleared | e.NextStage) and not isinstance(event, e.Stop)
            return False
        new, kinds = self.modes, [type(effect) for effect in effects]
        self.driving = (self.driving or e.Drive in kinds) and e.MakeSafe not in kinds
        self.driving = self.driving and not isinstance(event, e.Faulted)
        self.check_history(old, event)
        if old.state is State.FAULT:
            assert new.state is (State.IDLE if isinstance(event, e.Cleared) else State.FAULT), "promise 1"
        if old.state not in ARMED and new.state in ARMED:
            assert isinstance(event, e.Arm | e.Relearn), "nothing arms unasked"
        if isinstance(event, e.Manual):
            assert new.as_run.current.gain.u0 == event.u and abs(event.u) <= 5 and e.Drive in kinds
            waiting = (old.current.entry, old.earlier), (old.set_aside, old.earlier[:-1])
            assert (new.current.entry, new.earlier) in waiting, "the gain waits"
        elif new.state is State.MANUAL:
            assert new.manual is old.manual and e.Drive not in kinds, "only the operator moves the input"
        if (
            old.state in ARMED
            and new.state in ARMED
            and not new.as_run.current.is_same_law(old.as_run.current)
        ):
            assert e.Drive in kinds, "the loop must hear of every change"
        if isinstance(event, e.SetSetpoint):
            self.asked = event.y
            assert new.profile is None
        elif isinstance(event, e.FollowProfile):
            self.asked = event.points[-1]
            assert np.abs(event.points).max() < 9
        elif isinstance(event, e.Forget):
            self.asked, self.held = new.rig.setpoint, new.held
        elif (old.profile or old.ramp == "own") and not new.under_way and not isinstance(event, e.Arrived):
            self.asked = self.held = PRESENT.reference
            assert new.setpoint == self.asked, (
                "a ramp or profile that is cut short stays where it had come to"
            )
            assert new.cut_short is old.setpoint, "and says so"
        for drive in (effect for effect in effects if isinstance(effect, e.Drive)):
            self.check_move(old, drive)
        for effect in effects:
            if isinstance(effect, e.SaveLatest):
                self.check_saved(effect.gain)
        return True

    def check_history(self, old, event):
        new, entry = self.modes, self.modes.current.entry
        if isinstance(event, e.Forget):
            self.kept, self.has_had_a_gain = None, False
        elif is_good(entry) and entry is not old.current.entry and not isinstance(event, e.Arm | e.Relearn):
            self.kept, self.has_had_a_gain = entry, True
        elif self.kept in new.rejected:
            self.kept = None
        if isinstance(event, e.Restore):
            assert entry is old.dropped and entry.source != "none", "promise 7: restore brings a gain"
        elif isinstance(event, e.RollBack):
            assert entry is old.earlier[-1] and entry is not old.current.entry, "promise 7: a rollback"
        elif isinstance(event, e.Arm) and event.resume and old.current.entry is not entry:
            assert not steady_gain(old.current.gain) and not self.kept, "promise 7: a rejected gain ran"

    def check_move(self, old, drive):
        new = self.modes
        if new.state is not State.REGULATING or new.held is None:
            return
        if old.state is State.MANUAL:
            assert drive.blend and drive.from_output, "no jump on the way back from manual"
        if np.isfinite(new.rig.setpoint_step) and (old.state not in ARMED or new.held is not old.held):
            assert drive.route.step == new.rig.setpoint_step, "the rate limit"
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

    @rule(event=st.sampled_from([e.Arm(), e.Arm(True), e.Arm(True), e.Stop(), e.Relearn(), e.Cleared(0)]))
    def command(self, event):
        dropped = self.modes.dropped
        obeyed = self.send(event)
        if isinstance(event, e.Relearn) and dropped and self.modes.state not in (State.FAULT, State.MANUAL):
            assert obeyed, "promise 3: relearn after a rollback"
            assert self.modes.rig.start.source == "none" or steady_gain(self.modes.current.gain), "promise 3"

    @rule(gain=st.sampled_from(GIVEN), check=st.sampled_from(Check))
    def set_gain(self, gain, check):
        entry = Entry(gain, "operator", check)
        self.forced += [entry] * (check is Check.FORCED)
        self.send(e.SetGain(entry))

    @rule(restore=st.booleans())
    def roll_back(self, restore):
        before = self.modes
        if self.send(e.RollBack()):
            assert self.modes.state not in ARMED or steady_gain(self.modes.current.gain), "promise 2"
            if restore and (before.current.holds or before.setpoint is None) and before.state in ARMED:
                self.send(e.Restore())
                assert self.modes.current.entry in (before.current.entry, before.earlier[-1])
                assert (
                    before.state is not State.REGULATING or self.modes.current.entry is before.current.entry
                )

    @rule(events=st.sampled_from([[e.Restore()], [e.Stop(), e.Forget()], [e.MovedOn()]]))
    def rarer_commands(self, events):
        for event in events:
            self.send(event)

    @precondition(lambda self: self.modes.state is State.REGULATING and is_good(self.modes.current.entry))
    @rule(again=st.sampled_from([e.Arm(), e.Relearn()]))
    def learning_again_is_broken_off(self, again):
        before = self.modes.current.entry
        for event in (e.Stop(), again, e.Stop()):
            self.send(event)
        assert self.modes.current.entry is before or not self.modes.rig.learns, "promise 7: resuming"

    @rule(y=st.sampled_from([-4.0, 0.5, 7.0, 10.0]), ramp=st.sampled_from([0, 0, 50]))
    def setpoint(self, y, ramp):
        self.send(e.SetSetpoint(y * ONE, ramp))

    @rule(points=st.sampled_from([[3.0], [1.0, -4.0], [7.0, 2.0], [10.0, 2.0]]), repeat=st.booleans())
    def profile(self, points, repeat):
        self.send(e.FollowProfile(np.array(points)[:, None], 10.0 + 10 * np.arange(len(points)), repeat))

    @precondition(lambda self: self.modes.ramp or (self.modes.profile and self.modes.profile.lap is None))
    @rule()
    def the_reference_arrives(self):
        self.send(e.Arrived())

    @rule(u=st.sampled_from([0.0, 2.0, 6.0]), back=st.booleans())
    def manual(self, u, back):
        faulted = self.modes.state is State.FAULT
        assert self.send(e.Manual(u * ONE)) == (u <= 5 and not faulted)
        if back:
            self.send(e.Arm(resume=True))

    @rule(
        news=st.sampled_from(
            [*(e.Learned(gain, "") for gain in LEARNED), e.LearningFailed(""), e.Progress(True)]
        )
    )
    def hear_the_learner(self, news):
        self.send(news)

    @precondition(lambda self: self.modes.state in EXPERIMENTING)
    @rule(gain=st.sampled_from([None, *LEARNED]), trips=st.booleans())
    def a_survey_moves_on(self, gain, trips):
        before = self.modes
        if self.send(e.NextStage(silence(1, 1), gain)):
            assert self.modes.as_run.current.gain is (gain or before.current.gain)
        if trips:
            self.send(e.GaveWay(0))
            assert self.modes.survey is None
        kept = ("state", "current", "earlier", "setpoint", "rollback")
        assert all(getattr(self.modes, name) is getattr(before, name) for name in kept)

    @precondition(
        lambda self: self.modes.state in ARMED and self.modes.current.gain.predictor and not self.modes.survey
    )
    @rule()
    def the_monitor_objects(self):
        before = self.modes
        self.send(e.RolledBack(0, "why") if before.fallback else e.Faulted(0, "why", "why"))
        assert self.modes.dropped is before.current.entry and self.modes.rollback.reason == "why"
        assert self.modes.state not in ARMED or self.modes.current.entry is not before.current.entry, (
            "promise 2"
        )

    @precondition(lambda self: self.modes.state in ARMED and self.modes.fallback)
    @rule(command=st.sampled_from([e.Stop(), e.RollBack()]))
    def the_monitors_news_is_overtaken(self, command):
        """Only a command that stops the loop can succeed once the loop has changed the gain."""
        with suppress(Refusal):
            if machine.decide(self.modes, command).modes.state is State.IDLE:
                self.send(command)
                assert self.send(e.RolledBack(0, "why")) and self.modes.state is State.IDLE

    @precondition(lambda self: self.driving)
    @rule(recover=st.booleans())
    def a_sensor_fails(self, recover):
        self.send(e.Faulted(0, "frozen"))
        assert self.modes.state is State.FAULT, "promise 1"
        if recover:
            self.send(e.Cleared(0))
            self.send(e.Arm(resume=True))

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
        return Aimed(entry, entry.base, entry.base, holds=False) if entry else choose(modes)

    return chosen


def _saving_whatever_runs(choose):
    return lambda modes: modes.current if modes.setpoint is None else choose(modes)


PLANTED = {
    "promise 1": (machine, "_faulted", lambda _: lambda modes, event: machine.Decision(modes)),
    "promise 2": (machine, "has_feedback", lambda _: lambda gain: True),
    "promise 3": (gains, "_fallback", _trusting_forced_gains),
    "promise 4": (machine, "_swap", _forgetting_the_setpoint),
    "promise 5": (machine, "worth_saving", _saving_whatever_runs),
    "promise 6": (gains, "require_y0_within", lambda _: lambda gain, limits: None),
    "promise 7": (machine, "_after_exploring", lambda _: lambda modes, kept: replace(modes, earlier=())),
}


@pytest.mark.parametrize("promise", PLANTED)
def test_a_planted_violation_is_found(promise, monkeypatch):
    module, name, spoil = PLANTED[promise]
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    with pytest.raises(AssertionError, match=promise):
        explore_the_machine(3000)  # it stops at the first violation, and some are rare
