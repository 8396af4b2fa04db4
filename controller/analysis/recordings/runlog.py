"""Taking from a run log the ticks that say something about the plant."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.assemble import kept_rows
from controller.analysis.recordings.limits import MAX_ROWS
from controller.analysis.recordings.names import check_distinct, find_column, label, namesakes
from controller.analysis.recordings.recording import Recording, Request
from controller.analysis.run_log import RunLog, read_run
from controller.model.gain_file import gain_from_dict
from protocol.arrays import Array, matrix
from protocol.errors import NeedMoreData


def read_log(path: Path, request: Request) -> Recording:
    run = read_run(path, progress=request.progress)
    m, p = len(run.inputs), len(run.outputs)
    names = [channel.name for channel in run.inputs + run.outputs]
    inputs = _choose(request.inputs, names, "u", range(m))
    outputs = _choose(request.outputs, names, "y", range(m, m + p))
    check_distinct(inputs + outputs, names)
    values = np.hstack([run.u, run.y])[:, inputs + outputs]
    keep, experiment_controller, notes = _informative(
        run, np.count_nonzero(~np.isfinite(values), axis=1) == 0
    )
    notes += namesakes(request.columns, names)
    if run.cut_off:
        notes.append("The log has no proper end; it is read as far as it goes.")
    whole = inputs + outputs == list(range(m + p)) and len(inputs) == m
    own = [index - m for index in outputs]
    roles = run.roles.of(own) if min(own) >= 0 else None
    held = (
        [at for at, role in zip(own, request.roles or roles.names, strict=False) if role == "held"]
        if roles
        else []
    )
    setpoint = run.setpoint[keep][:, held]
    return Recording(
        kept_rows(values, len(inputs), run.follows, keep),
        tuple(label(names, index) for index in inputs),
        tuple(label(names, index) for index in outputs),
        tuple(notes),
        run.period,
        Qy=_weight(run, "Qy", [index - m for index in outputs], p),
        R=_weight(run, "R", inputs, m),
        experiment_controller=gain_from_dict(experiment_controller)
        if experiment_controller and whole
        else None,
        roles=roles,
        setpoint=setpoint if np.isfinite(setpoint).any() else None,
    )


def _choose(wanted: tuple[str, ...], names: list[str], vector: str, own: range) -> list[int]:
    """Columns count through the inputs and then the outputs; "u" and "y" stand for all of either."""
    if not wanted or (wanted == (vector,) and vector not in names):
        return list(own)
    return [find_column(name, names) for name in wanted]


def _weight(run: RunLog, key: str, chosen: list[int], size: int) -> Array | None:
    if run.header.get(key) is None or not all(0 <= index < size for index in chosen):
        return None
    return matrix(key, run.header[key], size, size)[np.ix_(chosen, chosen)]


def _informative(run: RunLog, finite: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], Any, list[str]]:
    """The excited ticks under one controller, that controller, and notes on what is left out.

    Without excitation u is a function of past y, which tells nothing new. Explorations under different
    controllers are not pooled: the check needs to know what held the plant, and the plant may have changed.
    """
    armed = finite & ~run.in_state("idle", "fault")
    if not armed.any():
        raise NeedMoreData(
            "this run was never armed, so its input never moved. Arm the rig, and let it explore."
        )
    excited = armed & (run.in_state("exploring") | (np.nan_to_num(run.xi) != 0).any(axis=1))
    kind = "had excitation" if excited.any() else "were armed; none had excitation"
    candidates = excited if excited.any() else armed
    if not excited.any() and (by_hand := armed & run.in_state("manual")).any():
        kind, candidates = "were in manual; none had excitation", by_hand
    laws: list[Any] = [None]
    gains: list[Any] = [None]
    in_force = np.zeros(len(run), np.int32)
    changes = run.on("/gain")
    for event, stop in zip(changes, [later.row for later in changes[1:]] + [len(run)], strict=False):
        gain = event.message.get("gain") or {}
        law = [gain.get(key) for key in ("G1", "G2", "K")]
        if law not in laws:
            laws.append(law)
            gains.append(gain)
        in_force[event.row : stop] = laws.index(law)
    in_force[run.in_state("manual")] = 0
    best = int(np.bincount(in_force[candidates]).argmax())
    keep = candidates & (in_force == best)
    notes = [f"Of the log's {len(run):,} ticks, {candidates.sum():,} {kind}."]
    if keep.sum() < candidates.sum():
        notes.append(f"Of those, the {keep.sum():,} under the controller that ran longest are used.")
    if keep.sum() > MAX_ROWS:
        keep[: np.flatnonzero(keep)[-MAX_ROWS]] = False
        notes.append(f"Only the last {MAX_ROWS:,} are used, which is the limit.")
    return keep, gains[best], notes
