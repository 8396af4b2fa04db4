"""The events that come from the learner, and from the loop, which has acted already."""

from contextlib import suppress
from dataclasses import replace

from controller.core.reference import Route
from controller.learning.survey.brief import Stage
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.commands import stop
from controller.runtime.supervisor.modes.decision import Decision, Drive, Origin
from controller.runtime.supervisor.modes.gains import has_feedback, running, surveying, vouched_for
from controller.runtime.supervisor.modes.history import back_to, dropping, pushed
from controller.runtime.supervisor.modes.routes import route_to_setpoint
from controller.runtime.supervisor.modes.saving import for_a_restart
from controller.runtime.supervisor.modes.value import ARMED, Check, Entry, Modes, Rollback
from protocol.control_messages import State
from protocol.errors import IF_IT_FALLS_OVER, Refusal


def _with_start_advice(modes: Modes, cause: str) -> str:
    """A rig that falls passes a limit, or lies on a stop, where it looks like one with a dead sensor."""
    is_unheld = modes.state in (State.EXPLORING, State.LEARNING) and not has_feedback(modes.current.gain)
    return f"{cause} {IF_IT_FALLS_OVER}" if is_unheld else cause


# From the learner


def progress(modes: Modes, rank_holds: bool) -> Decision:
    return Decision(replace(modes, state=State.LEARNING if rank_holds else State.EXPLORING))


def next_stage(modes: Modes, stage: Stage) -> Decision:
    """Of a survey. Without a gain of its own it runs under the current one."""
    route = Route.to(stage.gain.setpoint, stage.ramp) if stage.gain else None
    return Decision(surveying(modes, stage.gain), Drive(route=route, start=stage.start, script=stage.script))


def learned(modes: Modes, gain: Gain, message: str, origin: Origin | None = None) -> Decision:
    entry, rig = Entry(gain, "learned"), modes.rig
    fresh, drive = replace(pushed(modes, entry), rejected=(), rollback=None), Drive(rig.blend, origin=origin)
    try:
        new = running(fresh, entry, State.REGULATING)
        routed = replace(drive, route=route_to_setpoint(new, modes.as_run.held))
        return Decision(vouched_for(modes, new, force=True), routed, "learned", message)
    except Refusal as refusal:
        why = str(refusal)
    if rig.setpoint is not None and not modes.setpoint_was_asked:
        problem = f"regulation.setpoint cannot be held: {why}"
        with suppress(Refusal):  # keep the gain, so that a restart with another setpoint need not explore
            kept = running(fresh, entry, State.IDLE)
            return stop(kept)._replace(source="learned", reason=message, problem=problem)
        return stop(modes)._replace(problem=problem)
    if rig.integral and modes.setpoint is None:
        with suppress(Refusal):
            plain = running(replace(fresh, rig=replace(rig, integral=False)), entry, State.REGULATING)
            warning = f"the learned gain runs without integral action: {why}"
            return Decision(plain, drive, "learned", message, warning)
    return learning_failed(modes, f"the learned gain was not put in: {why}")


def learning_failed(modes: Modes, problem: str, unstable: bool = False, unanswered: bool = False) -> Decision:
    """The gain in force carries on, unless it is `unstable`, or a sensor left the inputs `unanswered`."""
    if unanswered:
        problem = _with_start_advice(modes, problem)
        new = replace(modes, state=State.FAULT, fault=problem, latched=problem)
        return Decision(new, problem=problem, makes_safe=True)
    if has_feedback(modes.current.gain) and not unstable:
        with suppress(Refusal):
            new = running(modes, modes.current.entry, State.REGULATING)
            return Decision(new, Drive(), None if new.held is modes.held else "setpoint", problem=problem)
    return stop(modes)._replace(problem=problem)


# From the loop


def rolled_back(modes: Modes, k: int, reason: str) -> Decision:
    """The monitor has put the fallback in."""
    fallback, modes = modes.fallback, replace(modes, rollback=Rollback(k, reason))
    if fallback is None:  # the operator's rollback to nothing came before this news, and has stopped the loop
        return Decision(modes, k=k)
    kept = len(modes.earlier) if fallback.entry.source == "gentle" else 0
    kept = modes.earlier.index(fallback.entry) if fallback.entry in modes.earlier else kept
    modes = replace(back_to(modes, kept, fallback.entry), current=fallback, fallback=None)
    decision = Decision(modes)
    if modes.state in ARMED:  # else a stop came before this news
        try:
            decision = Decision(running(modes, fallback.entry, State.REGULATING), Drive())
        except Refusal as refusal:
            decision = stop(modes)._replace(problem=f"regulation.setpoint cannot be held: {refusal}")
    return decision._replace(source="watch", reason=reason, k=k)


def gave_way(modes: Modes, k: int) -> Decision:
    """A survey's stage has tripped, and the current gain has the rig back."""
    return Decision(surveying(modes, None), Drive() if modes.survey else None, k=k)


def arrived(modes: Modes) -> Decision:
    """At the end of a ramp or a profile, or of the way back to one that was cut short."""
    return Decision(replace(modes, profile=None, ramp=None, pace=None))


def moved_on(modes: Modes) -> Decision:
    """Along a ramp or a profile, far enough for a restart to be told."""
    return Decision(modes, saved=for_a_restart(modes))


def faulted(
    modes: Modes, k: int | None, cause: str, finding: str | None = None, lasts: bool = False
) -> Decision:
    """The arguments are those of `messages.Faulted`, with no `k` if the loop could not tell it."""
    if modes.state is State.FAULT:
        return Decision(modes)
    cause = _with_start_advice(modes, cause) if lasts else cause
    new = replace(modes, state=State.FAULT, fault=cause, latched=cause if lasts else None)
    if finding and k is not None:
        new = replace(dropping(new, modes.current.entry), rollback=Rollback(k, finding))
    # A gain that nothing vouches for may be the cause, so a restart should not find it.
    was_on_trial = modes.state in ARMED and modes.current.entry.check is Check.UNCHECKED
    return Decision(new, saved=for_a_restart(new) if was_on_trial else None, k=k)


def still_faulted(modes: Modes, cause: str) -> Decision:
    return Decision(replace(modes, fault=cause) if modes.state is State.FAULT else modes)
