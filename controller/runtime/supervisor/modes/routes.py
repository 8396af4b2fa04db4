"""The way that the reference takes: to a new setpoint, back from manual, or along a profile."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.core.limits import Limits
from controller.core.reference import Route
from controller.design.moves import SMALL_STEP, known_span, shaped_ramp
from controller.design.nominal import nominal_loop
from controller.design.ramps import lead_for, usual_responses
from controller.runtime.supervisor.modes.decision import Drive
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers, running
from controller.runtime.supervisor.modes.value import ARMED, Modes
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal

HANDOVER, BRIEFEST_HANDOVER = 20, 10  # ticks over which a gain takes the input over from the operator
FAR = 0.2  # of the known range: from nearer its setpoint, a plant comes back in proportionally less time


def origin(modes: Modes) -> Array | None:
    """Where a new route would set out from."""
    if modes.state is not State.REGULATING or modes.held is None:
        return modes.present.y
    return modes.present.reference if modes.on_its_way and modes.present.reference is not None else modes.held


@refusing_wild_numbers()
def route_to_setpoint(
    modes: Modes, start: Array | None, ramp: int | None = None, step: Array | None = None
) -> Route | None:
    """As slow as the rate limit, and as `ramp` or else the model, say. None if no setpoint is held."""
    if modes.held is None:
        return None
    gain, limits = modes.current.gain, modes.rig.limits
    goal, most = gain.setpoint, modes.step if step is None else step
    start = goal if start is None else start + limits.of_held.turns(start, goal)
    shaped = shaped_ramp(gain, start, goal, limits) if ramp is None else 0
    route = replace(Route.to(modes.held, ramp or shaped), step=most)
    # Leading would undo what the model's own ramp is for.
    if np.isfinite(most).any() and shaped <= np.abs((goal - start) / most).max():
        return replace(route, lead=lead_for(usual_responses(modes.current.form)))
    return route


def pace_of(modes: Modes, route: Route, start: Array | None) -> Array | None:
    """Its rate, or less: the gentler of its steepest rise and its steepest fall. A small move sets none."""
    (route, start), gain = as_modelled(modes, route, start), modes.current.gain
    ticks, points = route.corners(start, 1)
    moves = np.maximum(np.multiply.outer([1, -1], np.diff(points, axis=0) * (ticks[1:, None] > 0)), 0)
    span = known_span(gain) if gain.plant else np.nan_to_num(modes.rig.limits.of_held.y_span, posinf=0)
    steepest = (moves / np.maximum(np.diff(ticks), 1)[:, None]).max(axis=1)
    pace = np.minimum(
        np.where(moves.sum(axis=1) > SMALL_STEP * span, steepest, np.inf).min(axis=0), route.step
    )
    return pace if np.isfinite(pace).any() else None


@refusing_wild_numbers()
def from_manual(modes: Modes) -> Drive:
    """The reference sets out from the plant, and the gain fades in, so the input makes no jump."""
    y, gain = modes.present.y, modes.current.gain
    route = route_to_setpoint(modes, y)
    settling, share = 0.0, 1.0
    if route and gain.plant and y is not None:
        settling = nominal_loop(gain).settling()
        error = y + modes.rig.limits.of_held.turns(y, gain.setpoint) - gain.setpoint
        share = min(float(np.abs(error / known_span(gain)).max()) / FAR, 1.0)
    if route:
        route = replace(route, ticks=np.maximum(route.ticks, round(share * max(settling, HANDOVER))))
    return Drive(max(round(share * HANDOVER), BRIEFEST_HANDOVER), route, resumes=True, from_output=True)


def with_route(drive: Drive, old: Modes, new: Modes) -> Drive:
    """Whatever moves the setpoint keeps to the rate limit, and takes an angle the short way."""
    if new.held is None or new.manual or new.survey:
        return drive
    was_held = old.state in ARMED and old.as_run.held is not None
    limited = new.state is State.REGULATING and np.isfinite(new.step).any()
    if limited and drive.route is None and not (was_held and new.held is old.as_run.held):
        drive = replace(drive, route=route_to_setpoint(new, old.as_run.held, ramp=0))
    limited = drive.route is not None and np.isfinite(drive.route.step).any()
    if not was_held and (limited or new.profile or any(new.rig.limits.roles.wrap)):
        return replace(drive, from_output=True)
    return drive


def profile_points(points: Array, limits: Limits) -> Array:
    """Each angle between its limits, or the short way from the one before, unless they span a turn."""
    held = limits.of_held
    points = (
        np.array([point + held.turns(point, point) for point in points]) if any(held.roles.wrap) else points
    )
    for j in np.flatnonzero((np.ptp(points, axis=0) < held.roles.wrap) & np.isinf(held.y_min)):
        points[:, j] = np.unwrap(points[:, j], period=held.roles.wrap[j])
    for row, j in np.argwhere((points <= held.y_min) | (points >= held.y_max)):
        raise Refusal(
            f"point {row + 1} of the profile has {points[row, j]:g} for {held.names.output(j)}, "
            f"which is not inside its limits, {held.y_min[j]:g} to {held.y_max[j]:g}. Keep between them."
        )
    if why := limits.unkept(points):
        raise Refusal(f"in the profile, {why}")
    return points


def profile_route(modes: Modes, points: Array, ticks: Array, repeat: bool) -> Route:
    # The loop takes one point a tick at most: the last.
    kept = np.diff(np.ceil(ticks), append=np.inf) > 0
    lap = modes.rig.limits.of_held.turns(points[0], points[-1]) if repeat else None
    return Route(points[kept], ticks[kept], lap, modes.rig.setpoint_step)


def waits_for(modes: Modes, route: Route, ticks: int) -> bool:
    """Whether it begins by leaving the reference where it is, for that long."""
    here, opening = modes.present.reference, route.points[: np.searchsorted(route.ticks, ticks) + 1]
    if here is None or (start := origin(modes)) is None or route.ticks[-1] < ticks:
        return False
    return np.allclose(np.vstack([start, opening]), here, rtol=1e-9, atol=1e-12)


def as_modelled(modes: Modes, route: Route, start: Array | None) -> tuple[Route, Array]:
    """A route and its start, with each angle in the turn where the gain's model is."""
    turns = modes.rig.limits.of_held.turns
    points = route.points + turns(route.points[-1], modes.current.gain.setpoint)
    return replace(route, points=points), points[0] if start is None else start + turns(start, points[0])


def interrupted(modes: Modes) -> Modes:
    """A ramp or a profile that the loop no longer follows. Each way back keeps to its pace."""
    if modes.ramp == "rig's":  # that rate will lead to the goal again
        return replace(modes, ramp=None)
    if modes.ramp and modes.state is State.MANUAL:
        return replace(modes, came_to=modes.present.reference) if modes.came_to is None else modes
    return cut_short(modes)


def cut_short(modes: Modes) -> Modes:
    """The setpoint stays where the ramp or the profile had come to. Its end may be far from there."""
    here = next((y for y in (modes.came_to, modes.present.reference) if y is not None), modes.present.y)
    pace = None if modes.pace is None else np.minimum(modes.pace, modes.rig.setpoint_step)
    modes, goal = replace(modes, profile=None, ramp=None, pace=pace), modes.setpoint
    if here is not None and goal is not None:
        here = here + modes.rig.limits.of_held.turns(here, goal)
        with suppress(Refusal):
            stopped = replace(modes, setpoint=here, cut_short=None if np.allclose(here, goal) else goal)
            stopped = replace(stopped, setpoint_forced=True)  # the rig has been led there
            return running(stopped, modes.current.entry, modes.state, may_let_go=True)
    return modes
