"""Making a gain the current one: aimed at the setpoint, with a sound fallback beside it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from controller.core.limits import Limits
from controller.design import closed_loop
from controller.design.integral import has_integral_action
from controller.design.setpoint import doubt_about, out_of_range, with_integral_action, with_setpoint
from controller.design.warm_start import conditioned
from controller.linalg import spectral_radius
from controller.model.gain import Gain, constant_gain, same_internal_model, same_law
from controller.runtime.supervisor.modes.history import HISTORY
from controller.runtime.supervisor.modes.value import (
    ARMED,
    EXPERIMENTING,
    Aimed,
    Check,
    Entry,
    Modes,
    RigFacts,
)
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal


@contextmanager
def refusing_wild_numbers() -> Iterator[None]:
    """A gain may be finite and well formed, and still overflow or make a matrix singular."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        raise Refusal(f"the gain's numbers defeat the arithmetic ({error}). Check their scale.") from None


@refusing_wild_numbers()
def running(modes: Modes, entry: Entry, state: State, *, may_let_go: bool = False) -> Modes:
    """`modes` in `state`, with `entry` as its gain. Raises Refusal if that would break a promise.

    To regulate, the gain must hold the setpoint, unless it `may_let_go`. The setpoint then waits for a later
    gain. Even so, no gain takes the rig away from a setpoint that was asked for.
    """
    rig, setpoint, asked = modes.rig, modes.setpoint, modes.setpoint_was_asked
    regulates = state is State.REGULATING or (state in (State.IDLE, State.MANUAL) and not rig.learns)
    if regulates and not asked and rig.setpoint is not None:
        setpoint, asked = rig.setpoint, True
    elif setpoint is None and (_integrates(entry.base) or (regulates and rig.integral)):
        setpoint = None if _stale(entry, entry.base, rig.limits) else entry.base.setpoint
    model, current = _best_model(modes.model, entry), entry.unaimed
    if setpoint is not None:
        try:
            # An experiment is made because the model is in doubt, so it borrows none.
            current = _aimed(modes, entry, setpoint, model if regulates else None)
        except Refusal:
            stays_there = np.array_equal(entry.base.setpoint, setpoint)
            if regulates and not (may_let_go and (stays_there or not asked)):
                raise
            setpoint = modes.setpoint
    if state in ARMED and not (asked and current.holds) and (why := _stale(entry, current.gain, rig.limits)):
        raise Refusal(why)
    require_y0_within(current.gain, rig.limits)
    modes = replace(
        modes, state=state, current=current, setpoint=setpoint, setpoint_was_asked=asked, model=model
    )
    return replace(modes, fallback=_fallback(modes))


def initial(rig: RigFacts) -> Modes:
    """Raises Refusal for a start gain that could never be armed."""
    return running(Modes(rig, rig.start.unaimed, rig.start), rig.start, State.IDLE, may_let_go=True)


def standing_by(modes: Modes, entry: Entry) -> Modes:
    """`modes`, which is not armed, with `entry` as its gain. If that cannot run, arming will say why."""
    with suppress(Refusal):
        return running(modes, entry, modes.state, may_let_go=True)
    return replace(modes, current=entry.unaimed, fallback=None)


def _stale(entry: Entry, gain: Gain, limits: Limits) -> str | None:
    return out_of_range(gain, limits) if entry.stored else None


def is_stale(modes: Modes) -> bool:
    return bool(_stale(modes.current.entry, modes.current.entry.base, modes.rig.limits))


def doubt_of(modes: Modes) -> str | None:
    """About the setpoint that is held. A profile has its own warnings."""
    holds = modes.current.holds and not modes.profile and modes.state not in EXPERIMENTING
    return doubt_about(modes.current.gain, modes.rig.limits) if holds else None


def vouched_for(old: Modes, new: Modes, force: bool = False) -> Modes:
    """Raises Refusal if the gain in `new` is a guess at the setpoint, and nobody has accepted that."""
    limits, before = new.rig.limits, old.current.gain
    if not (doubt := new.current.holds and doubt_about(new.current.gain, limits)):
        return new
    had_a_range = before.learned_range is not None
    was_sure = had_a_range and old.current.holds and not doubt_about(before, limits)
    if force or (old.setpoint_forced and not was_sure):
        return replace(new, setpoint_forced=True)
    raise Refusal(f"for that gain, {doubt} Or go to a setpoint in that range first.")


def require_y0_within(gain: Gain, limits: Limits) -> None:
    y0 = gain.y0 + limits.turns(gain.y0, gain.y0)
    outside = (y0 < limits.y_min) | (y0 > limits.y_max)
    for j in (j for j in limits.roles.fed_back if outside[j] and has_feedback(gain)):
        raise Refusal(
            f"the gain would hold {limits.names.output(j)} at y0 = {gain.y0[j]:.4g}, outside its limits, "
            f"{limits.y_min[j]:g} to {limits.y_max[j]:g}. Give a setpoint inside them, or learn with a "
            "learning.u0 that keeps the output there."
        )


def surveying(modes: Modes, gain: Gain | None) -> Modes:
    """`modes` with `gain` holding the rig at its y0, or with None left to the current gain."""
    if gain is None:
        return replace(modes, survey=None)
    require_y0_within(gain, modes.rig.limits)
    if not _can_stand_by(modes.current.form):
        raise Refusal(
            "the start gain cannot stand by during a survey, as its state would wind up. Use a PID."
        )
    return replace(modes, survey=Aimed(Entry(gain, "survey", Check.UNCHECKED), gain, gain, holds=True))


def by_hand(modes: Modes, u: Array) -> Modes:
    """`modes` with the input held at `u`. The current gain waits."""
    limits = modes.rig.limits
    for i in np.flatnonzero((u < limits.u_min) | (u > limits.u_max)):
        raise Refusal(
            f"the value {u[i]:g} for {limits.names.input(i)} is outside its limits, "
            f"{limits.u_min[i]:g} to {limits.u_max[i]:g}. Choose one between them."
        )
    gain = replace(constant_gain(u, len(limits.y_min)), roles=limits.roles)
    return replace(modes, state=State.MANUAL, manual=Entry(gain, "manual").unaimed)


def _fallback(modes: Modes) -> Aimed | None:
    """Its gentle form, or else the newest earlier gain that is sound, and that holds any setpoint."""
    current, gentle = modes.current.entry, modes.gentle
    own = gentle.entry if gentle and gentle.of is current else None
    entries = list(filter(None, (own, *reversed(modes.earlier), modes.rig.start)))
    if own and own.base.plant and own.base.plant.learned_range is None:
        # A fit at one point says little of a changed plant, so the operator's own gains come first.
        entries.sort(key=lambda entry: entry.is_learned)
    for entry in entries:
        taken_out = entry in modes.rejected and entry is not own
        unfit = taken_out or entry in (current, modes.outgrown) or entry.check is not Check.PASSED
        if unfit or not has_feedback(entry.base) or same_law(entry.base, current.base):
            continue
        with suppress(Refusal):
            aimed = entry.unaimed
            if modes.setpoint is not None:
                aimed = _aimed(modes, entry, modes.setpoint, modes.model)
            require_y0_within(aimed.gain, modes.rig.limits)
            in_doubt = doubt_about(aimed.gain, modes.rig.limits) and not modes.setpoint_forced
            is_stale = modes.setpoint is None and _stale(entry, aimed.gain, modes.rig.limits)
            if _can_stand_by(aimed.form) and not (in_doubt or is_stale):
                return aimed
    return None


def _aimed(modes: Modes, entry: Entry, setpoint: Array, model: Gain | None) -> Aimed:
    # A form that is in use stays, so that its integral carries on.
    in_use = (
        aimed.form
        for aimed in (modes.current, modes.fallback)
        if aimed and aimed.entry is entry and aimed.holds
    )
    form = next(in_use, None) or _integrating(entry.base, None if entry.base.plant else model)
    if isinstance(form, str):
        raise Refusal(form)
    return Aimed(
        entry, form, with_setpoint(form, setpoint, modes.rig.limits, modes.setpoint_forced), holds=True
    )


def _best_model(model: Gain | None, entry: Entry) -> Gain | None:
    if not has_model(entry.base):
        return model
    is_poorer = entry.check is Check.FORCED or entry.source == "gentle"
    is_newer = entry.source == "learned"  # even around the same predictor, since it has its own weights
    if model is not None and (is_poorer or (not is_newer and same_internal_model(model, entry.base))):
        return model
    return entry.base


# Setpoints may stream in, and each would otherwise design all of this anew.
_remembered = lru_cache(maxsize=4 * HISTORY)
has_feedback, _integrates = _remembered(closed_loop.has_feedback), _remembered(has_integral_action)


@_remembered
def has_model(gain: Gain) -> bool:
    return gain.plant is not None and spectral_radius(gain.G1) < 1


@_remembered
def _can_stand_by(form: Gain) -> bool:
    return conditioned(form) is not None


@_remembered
def _integrating(base: Gain, model: Gain | None) -> Gain | str:
    """The gain with integral action, or why there is none."""
    if model is not None and not has_feedback(base):
        return "the gain has no feedback, so it cannot hold a setpoint. Use another gain."
    try:
        with refusing_wild_numbers():
            return with_integral_action(base, model)
    except Refusal as refusal:
        return str(refusal)
