"""A stretch of a run, tick by tick, and the figures of its step. See docs/python-api.md."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Array

RISE = (0.1, 0.9)  # shares of the step
SETTLED = 0.02
FINAL_SHARE = 0.1  # of the rows, over which the final error is the mean


@dataclass(frozen=True, eq=False)
class Response:
    """A row for each tick, with NaN where the sample was lost or bad, and figures for each held output."""

    tick: int  # of the first row
    t: Array  # seconds since then
    u: Array
    y: Array
    reference: Array  # for the held outputs
    rise_time: Array  # these three are NaN for an output that was given no step
    overshoot: Array
    settling_time: Array
    final_error: Array
    iae: Array

    def __repr__(self) -> str:
        figures = "".join(f", {name}={values.round(4)}" for name, values in [*vars(self).items()][5:])
        return f"Response({len(self.t)} ticks from {self.tick}{figures})"


def step_figures(t: Array, error: Array) -> tuple[float, float, float]:
    """Rise time, overshoot and settling time, where `error` is the setpoint less the output."""
    done = 1 - error / error[0]
    low, high = (t[done >= share].min(initial=math.inf) for share in RISE)
    settled = np.append(t, math.inf)[np.flatnonzero(np.abs(done - 1) >= SETTLED)[-1] + 1]
    return high - low if high < math.inf else high, max(done.max() - 1, 0.0), settled


def response_of(status: dict[str, Any], tick: int, rows: Array, goal: Array | None = None) -> Response:
    """`rows` are col(u, y, setpoint) from `tick` on, and `status` is from before the step to `goal`."""
    period, held = status["period"], [j for j, role in enumerate(status["roles"]) if role == "held"]
    u, y, reference = np.split(rows, np.cumsum([len(status["inputs"]), len(status["outputs"])]), axis=1)
    t, figures = period * np.arange(len(rows)), np.full((5, len(held)), np.nan)
    for i, j in enumerate(held):
        if not (seen := np.isfinite(reference[:, j] - y[:, j])).any():
            continue
        error, turn = (reference - y)[seen, j], status["wrap"][j]
        if goal is not None:  # judged against the step that was asked for, also if it was made a ramp
            ahead = goal[i] - np.append((status["reference"] or [np.nan] * len(held))[i], reference[seen, j])
            if turn:  # in the turn where the reference ends
                ahead = np.unwrap(np.append(0, ahead[::-1]), period=turn)[:0:-1]
            error = error + ahead[1:]
            if error[0] and not abs(ahead[0]) <= 1e-9 * max(abs(goal[i]), turn):
                figures[:3, i] = step_figures(t[seen], error)
        error = np.interp(t, t[seen], error)
        figures[3:, i] = abs(error[-math.ceil(FINAL_SHARE * len(t)) :].mean()), period * np.abs(error).sum()
    return Response(tick, t, u, y, reference[:, held], *figures)
