"""From a recording to a gain, for `etaloop learn` and `api.learn`: by which fitter, and for which rig."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from controller.analysis.recordings.recording import Recording
from controller.core.limits import Limits
from controller.design.levels.tuning import Goal
from controller.learning import auto
from controller.learning.excitation import guarded, require_movement
from controller.learning.record import Record
from controller.learning.recorded import prepared
from controller.learning.survey.brief import Brief
from controller.learning.survey.history import compared, surveyed
from controller.model.gain import Gain
from controller.model.rig_record import rig_record
from controller.runtime.supervisor.rig_setup import goal_of, limits_of
from protocol.arrays import Array, weight
from protocol.errors import BadInput, Refusal
from protocol.rig import Rig
from protocol.roles import Roles, checked_roles

FEWEST_SWINGS, ROWS_PER_SWING = 10, 100  # of an output about its mean, in a test at one operating point
CLOCK_ERROR = 0.02  # periods that differ by less are the same to any gain
_OVERRUN = 0.02  # of an input's range: as far as a logged input may pass its limits


def described(
    recording: Recording,
    rig: Rig | None,
    Qy: Any,
    R: Any,
    period: float | None,
    names: Any,
    wrap: Any,
    flag: str = "",
) -> Recording:
    """With what the user says in place of what the file does. `flag` is "--" if they said it with flags."""
    m, p = recording.record.u.shape[1], recording.record.y.shape[1]
    if rig and (names is not None or wrap is not None):
        raise BadInput(f"{flag}roles and {flag}wrap come from the rig file's [channels]. Set them there.")
    own = rig.channels(p).roles if rig else recording.roles or Roles.plain(p)
    roles = checked_roles(own.names if names is None else names, own.wrap if wrap is None else wrap, p, flag)
    shape = len(recording.record), len(roles.held)
    if recording.setpoint is not None and recording.setpoint.shape != shape:
        raise BadInput("setpoint must have a row for each sample, and a column for each held output")
    return replace(
        recording,
        Qy=recording.Qy if Qy is None else roles.output_weight("--qy" if flag else "Qy", Qy),
        R=recording.R if R is None else weight("--r" if flag else "R", R, m, definite=True),
        period=period or recording.period,
        roles=roles,
    )


def takes_the_surveys_way(recording: Recording, roles: Roles, working_range: Array | None) -> bool:
    """The one rule, as in docs/recordings.md. Any other recording gets a linear model and an LQ gain."""
    record, setpoint = recording.record, recording.setpoint
    weighted = recording.Qy is not None or recording.R is not None
    if weighted or len(roles.held) > record.u.shape[1]:
        return False
    if roles.free or len(roles.held) < record.u.shape[1]:
        return working_range is not None  # only the rig file has the safe inputs and keep limits
    if working_range is not None or (setpoint is not None and np.ptp(_extent(setpoint), axis=0).all()):
        return True
    return all(_swings(y) < max(FEWEST_SWINGS, len(y) / ROWS_PER_SWING) for y in record.y.T[roles.held])


def gain_from(
    recording: Recording,
    rig: Rig | None,
    *,
    stable: bool,
    same_row: bool,
    open_loop: bool,
    progress: Callable[[str], None] = lambda _: None,
) -> Gain:
    """Raises Refusal for data that cannot answer, and BadInput for data that are not the rig's."""
    roles, known = recording.roles or Roles.plain(len(recording.outputs)), recording.experiment_controller
    record, channels = recording.record, rig and rig.channels(len(recording.outputs))
    record = replace(record, y=roles.unwrapped(record.y))
    hints: list[str] = []
    Qy, R, period, stamp, goal = recording.Qy, recording.R, recording.period, None, None
    if rig and channels:
        Qy, R = channels.Qy if Qy is None else Qy, channels.R if R is None else R
        record, stable = _on_the_rig(recording, record, rig), stable or rig.file.learning.stable
        period, stamp = rig.period, rig_record(rig, len(recording.outputs))
        goal = goal_of(rig, channels, Qy, R, rig.file.regulation.speed)
    if takes_the_surveys_way(recording, roles, channels.working_range if channels else None):
        rows, hints = prepared(
            record, roles, same_row=same_row, open_loop=open_loop, known_controller=bool(known)
        )
        brief = _brief(rows, recording.setpoint, roles, goal, period)
        progress(f"fitting curves to {len(rows):,} samples")
        try:
            with guarded():
                require_movement(replace(rows, y=rows.y[:, roles.held]))
                gain = surveyed(rows, brief, open_loop)
        except Refusal as refusal:
            hints = [f"There is no gain for a whole range: {refusal}"]
        else:
            if recording.setpoint is not None:
                gain = compared(gain, record, recording.setpoint, brief.limits)
            evidence = gain.evidence | {"hints": hints, "closed_loop": bool(known and known.K.any())}
            # The inputs' range in the data is no claim about a rig's limits, hence the empty record.
            return replace(gain, period=period, evidence=evidence, rig=stamp or {})
    try:
        gain = auto.learn_from_recording(
            record,
            Qy,
            R,
            period=period,
            roles=roles,
            stable=stable,
            same_row=same_row,
            open_loop=open_loop,
            experiment_controller=known,
            progress=progress,
        )
    except Refusal as refusal:
        others = [hint for hint in hints if str(refusal) not in hint]
        raise type(refusal)(" ".join([str(refusal), *others])) from None
    return replace(gain, evidence=gain.evidence | {"hints": hints + gain.evidence["hints"]}, rig=stamp)


def _brief(
    rows: Record, setpoint: Array | None, roles: Roles, goal: Goal | None, period: float | None
) -> Brief:
    """What the rig file does not say comes from the data."""
    low, high = _extent(rows.u)
    own = Limits.of_inputs(low, high, roles)
    limits = goal.limits if goal and goal.limits else own
    reached = np.quantile(rows.y[:, roles.held], [0.002, 0.998], axis=0)
    asked = reached if setpoint is None else np.clip(_extent(setpoint), *reached)
    visited = np.where(asked[0] < asked[1], asked, reached)
    working_range = visited if limits.working_range is None else limits.working_range
    return Brief(limits, working_range, period or 1.0, goal or Goal(limits=own))


def _swings(y: Array) -> int:
    """How often it goes from half a standard deviation on one side of its mean to that on the other."""
    y = y / (np.abs(y).max() or 1.0)
    away = y - y.mean()
    return int(np.count_nonzero(np.diff(away[np.abs(away) > y.std() / 2] > 0)))


def _extent(rows: Array) -> Array:
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])


def _on_the_rig(recording: Recording, record: Record, rig: Rig) -> Record:
    """With each angle in the working range's turn. Other units or another period would give a wrong gain."""
    limits, slack = limits_of(rig, rig.channels(record.y.shape[1])), _OVERRUN * (rig.u_max - rig.u_min)
    if record.u.shape[1] != rig.inputs:
        raise BadInput(f"{rig.path} has {rig.inputs} input(s), and {record.u.shape[1]} were chosen")
    if recording.period and abs(recording.period / rig.period - 1) > CLOCK_ERROR:
        raise BadInput(
            f"the samples are {recording.period:g} s apart, and {rig.path} has period = {rig.period:g}. "
            "A gain suits only the period that it was learned at, so change that, or record at the rig's."
        )
    near = np.median(record.y, axis=0)
    if limits.working_range is not None:
        near[limits.roles.held] = limits.working_range.mean(axis=0)
    y = record.y + limits.turns(np.median(record.y, axis=0), near)
    low, high = np.c_[np.quantile(record.u, [0.001, 0.999], axis=0), np.quantile(y, [0.25, 0.75], axis=0)]
    outside = (low < np.r_[rig.u_min - slack, limits.y_min]) | (high > np.r_[rig.u_max + slack, limits.y_max])
    for j in np.flatnonzero(outside)[:1]:
        raise BadInput(
            f"{(recording.inputs + recording.outputs)[j]} lies from {low[j]:.4g} to {high[j]:.4g}, outside "
            f"its limits in {rig.path}. Check the column, and that it is in the rig's units."
        )
    return replace(record, y=y)
