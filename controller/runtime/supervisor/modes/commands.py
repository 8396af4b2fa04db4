"""The operator's events. Each raises Refusal, with what to do first, if it cannot be obeyed."""

from dataclasses import replace

import numpy as np

from controller.core.reference import Route
from controller.core.script import ScriptPlan
from controller.design.setpoint import doubt_about
from controller.runtime.supervisor.modes import gains, routes
from controller.runtime.supervisor.modes.decision import Decision, Drive
from controller.runtime.supervisor.modes.gains import has_feedback, running, vouched_for
from controller.runtime.supervisor.modes.history import back_to, is_sound, pushed
from controller.runtime.supervisor.modes.saving import for_a_restart
from controller.runtime.supervisor.modes.value import ARMED, DRIVEN, EXPERIMENTING, Check, Entry, Modes
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal

OUTGROWN = "the gain does not suit the plant as it is now, and may swing. `restore` undoes the rollback."
LONGEST_FIRST_BLEND = 50  # ticks in which integral action fades in, however slow the first setpoint's ramp


def _require(modes: Modes, action: str, *states: State, remedy: str = "Send `stop` first.") -> None:
    if modes.state in states:
        return
    if modes.state is State.FAULT:
        raise Refusal(f"cannot {action} during a fault. See the status for its cause, then `reset`.")
    if modes.state not in ARMED and State.REGULATING in states:
        remedy = f"Send `arm{' --resume' * has_feedback(modes.current.entry.base)}` first."
    raise Refusal(
        f"cannot {action} {'in' if modes.state is State.MANUAL else 'while'} {modes.state}. {remedy}"
    )


def stop(modes: Modes) -> Decision:
    if modes.state is State.FAULT:
        return Decision(modes)
    return Decision(replace(modes, state=State.IDLE), makes_safe=True)


def reset(modes: Modes, k: int | None = None) -> Decision:
    """In a fault, only once the loop has cleared it, at `k`."""
    _require(modes, "reset", State.FAULT, State.IDLE)
    return Decision(replace(modes, state=State.IDLE, fault=None, latched=None), k=k)


def arm(modes: Modes, resume: bool = False) -> Decision:
    _require(modes, "arm", State.IDLE, State.MANUAL)
    state = State.EXPLORING if modes.rig.learns else State.REGULATING
    armed = _resume(modes) if resume else _start(modes, state)
    if modes.manual and armed.modes.state is State.REGULATING:
        return armed._replace(drive=routes.from_manual(armed.modes))
    return armed


def _resume(modes: Modes) -> Decision:
    entry = modes.current.entry
    if modes.dropped and not has_feedback(entry.base):
        entry = next(filter(is_sound, reversed(modes.rejected)), modes.dropped)
    if entry.source == "none":
        raise Refusal("there is no gain to resume. Send a plain `arm`, or set a gain first.")
    new = running(pushed(modes, entry), entry, State.REGULATING, may_let_go=not modes.current.holds)
    new = vouched_for(modes, new, force=entry is modes.rig.start)
    return Decision(replace(new, rollback=None), Drive(resumes=True), "start", saved=for_a_restart(new))


def _start(modes: Modes, state: State, amplitude: Array | None = None) -> Decision:
    new = running(pushed(modes, modes.first), modes.first, state, may_let_go=True)
    drive = Drive(new_experiment=state is State.EXPLORING, amplitude=amplitude)
    return Decision(replace(new, rollback=None, set_aside=modes.current.entry), drive, "start")


def relearn(modes: Modes, amplitude: Array | None = None) -> Decision:
    if modes.state is State.IDLE and modes.dropped:
        return _start(modes, State.EXPLORING, amplitude)
    _require(modes, "relearn", *ARMED)
    return Decision(replace(modes, state=State.EXPLORING), Drive(new_experiment=True, amplitude=amplitude))


def manual(modes: Modes, u: Array) -> Decision:
    _require(modes, "go to manual", State.IDLE, *DRIVEN)
    return Decision(gains.by_hand(modes, u), Drive(resumes=True))


def forget(modes: Modes) -> Decision:
    """It is a different rig now."""
    _require(modes, "forget the rig", State.IDLE)
    fresh = gains.initial(modes.rig)
    if fresh.model:
        raise Refusal(
            "learning.start_gain has a model of the old rig. Take it out of the rig file, and restart."
        )
    return Decision(replace(fresh, changes=modes.changes))


def set_gain(modes: Modes, entry: Entry, blend: int = 0) -> Decision:
    if entry.base.y0.any():  # a gain that gives none is judged by the setpoint that it gets
        gains.require_y0_within(entry.base, modes.rig.limits)
    swap = _swap(pushed(modes, entry), entry, blend, "operator", entry.check is Check.FORCED)
    return swap._replace(reason="a retuned gain is in" if entry.source == "learned" else None)


def set_checked_gain(modes: Modes, entry: Entry, blend: int, since: int) -> Decision:
    """`since` is `Modes.changes` when its check began."""
    if since != modes.changes:
        raise Refusal("a stop or another gain came while this one was checked. Send it again.")
    return set_gain(modes, entry, blend)


def roll_back(modes: Modes, blend: int = 0) -> Decision:
    if not modes.earlier:
        raise Refusal("there is no previous gain to roll back to")
    entry = modes.earlier[-1]
    modes = replace(back_to(modes, len(modes.earlier) - 1, entry), chosen=entry)
    if has_feedback(entry.base):
        warning = OUTGROWN if entry is modes.outgrown else None
        return _swap(modes, entry, blend, "rollback", may_let_go=True)._replace(warning=warning)
    nothing = replace(modes, current=entry.unaimed, fallback=None)
    if modes.state in ARMED:
        return stop(nothing)._replace(source="rollback")
    return Decision(replace(nothing, first=entry), source="rollback")


def restore(modes: Modes, blend: int = 0) -> Decision:
    if (entry := modes.dropped) is None:
        raise Refusal("no gain has been dropped, so there is none to restore")
    swap = _swap(replace(pushed(modes, entry), chosen=entry), entry, blend, "operator", may_let_go=False)
    return swap._replace(reason="the dropped gain is back")


def _swap(modes: Modes, entry: Entry, blend: int, source: str, may_let_go: bool) -> Decision:
    # The check needs to know the controller in force, so another gain means another record.
    explores = modes.state in EXPERIMENTING
    new = running(modes, entry, State.EXPLORING if explores else modes.state, may_let_go=may_let_go)
    new = vouched_for(modes, new, force=entry.check is Check.FORCED or entry is modes.rig.start)
    if modes.state not in ARMED:
        if modes.rig.learns and entry.is_learned:  # a plain `arm` learns anew, without it
            entry = modes.rig.start if modes.first in new.rejected else modes.first
        return Decision(replace(new, first=entry), source=source)
    return Decision(new, Drive(blend, new_experiment=explores), source)


def set_setpoint(
    modes: Modes, y: Array, ramp: int = 0, force: bool = False, step: Array | None = None
) -> Decision:
    """A `ramp` of 0 ticks leaves it to the model. `step` is the most in a tick, for the rig file's."""
    # A saved gain may bring a setpoint that it is not resumed at. It then needs another before it can run.
    waits = modes.state in (State.IDLE, State.MANUAL) and gains.is_stale(modes)
    remedy = "Wait until it is regulating, or give regulation.setpoint in the rig file."
    _require(modes, "take a setpoint", modes.state if waits else State.REGULATING, remedy=remedy)
    new = _asked_for(modes, y, force)
    if why := modes.rig.limits.unkept(new.current.gain.setpoint):
        raise Refusal(why)
    if (doubt := doubt_about(new.current.gain, modes.rig.limits)) and not force:
        raise Refusal(f"{doubt} To go there all the same, add force (`setpoint --force`).")
    if waits:
        if ramp or step is not None:
            raise Refusal("a ramp needs a loop that regulates. Set it with no ramp, or resume first.")
        return Decision(replace(new, state=modes.state, not_armed=None))
    if ramp or step is not None:
        new = replace(new, ramp="own")
    elif np.isfinite(new.rig.setpoint_step).any():
        new = replace(new, ramp="rig's")
    start = modes.present.reference if modes.profile else modes.held
    if start is None and new.rig.limits.roles.has_free:
        start = modes.present.y
    route = routes.route_to_setpoint(new, start, ramp or None, step)
    if route and new.ramp == "own":
        new = replace(new, pace=routes.pace_of(new, route, routes.origin(modes)) if ramp else step)
    return Decision(new, Drive(min(ramp, LONGEST_FIRST_BLEND), route), "setpoint")


def follow_profile(
    modes: Modes, points: Array, ticks: Array, repeat: bool = False, taps: Route | None = None, ago: int = 0
) -> Decision:
    """It looks ahead as `taps` does. The `ticks` rise, and count from the next input.

    If that skips nothing, they count from the newest sample instead, which is `ago` ticks before it.
    """
    _require(modes, "follow a profile", State.REGULATING, remedy="Wait until it is regulating.")
    unwrapped = routes.profile_points(points, modes.rig.limits)
    new = _asked_for(modes, points[-1], forced=True)  # what the model doubts is only a warning
    route = routes.profile_route(new, unwrapped, ticks, repeat)
    route = replace(route, lead=taps.lead, weights=taps.weights) if taps else route
    route = replace(route, elapsed=ago) if routes.waits_for(modes, route, ago) else route
    new = replace(new, profile=route, pace=routes.pace_of(new, route, routes.origin(modes)))
    return Decision(new, Drive(route=route), "setpoint", "profile")


def sweep(modes: Modes, script: ScriptPlan | None) -> Decision:
    """Play one stage of a sweep."""
    _require(modes, "sweep", State.REGULATING, remedy="Wait until it is regulating.")
    if modes.on_its_way:
        raise Refusal("cannot sweep during a ramp or a profile. Wait for its end, or give a setpoint.")
    return Decision(modes, Drive(script=script))


def end_sweep(modes: Modes) -> Decision:
    return Decision(modes, Drive())


def _asked_for(modes: Modes, setpoint: Array, forced: bool) -> Modes:
    asked = replace(modes, setpoint=setpoint, setpoint_was_asked=True, setpoint_forced=forced)
    asked = replace(asked, profile=None, ramp=None, pace=None, cut_short=None)
    return running(asked, modes.current.entry, State.REGULATING)
