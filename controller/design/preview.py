"""What a gain would do, by its own model: a step, a load, a profile, its margins and its input's noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.core.limits import Limits
from controller.core.reference import Reference, Route
from controller.design.governor import governed_law
from controller.design.moves import LONGEST_TRIAL, known_span, predicted_response, shaped_ramp
from controller.design.nominal import nominal_loop
from controller.design.setpoint import with_integral_action, with_setpoint
from controller.design.simulator import simulate
from controller.model.gain import Gain
from protocol.arrays import Array

STEP = 0.1  # of the learned range, or else of the span that the data covered
LOAD = 0.05  # of the input's span
RISEN = 0.9  # of a step
LONGEST_PREVIEW, MOST_ROWS = 100_000, 5000  # ticks of a profile, and those that are given
_SETTLINGS, _FEWEST_TICKS = 3, 50


def preview(gains: list[Gain], setpoint: Array | None, limits: Limits) -> list[dict[str, Any]]:
    """For gains with a plant. All get the same step and load, from `setpoint` or the first's y0."""
    first = gains[0]
    start = first.setpoint if setpoint is None else setpoint + limits.of_held.turns(setpoint, first.setpoint)
    goal = start + STEP * known_span(first) * np.where(start > first.setpoint, -1, 1)
    aimed = [with_setpoint(with_integral_action(gain), start, limits, forced=True) for gain in gains]
    loops = [nominal_loop(gain) for gain in aimed]
    ticks = int(np.clip(_SETTLINGS * max(loop.settling() for loop in loops), _FEWEST_TICKS, LONGEST_TRIAL))
    load, previews = LOAD * (limits.u_max - limits.u_min), []
    for gain, loop in zip(aimed, loops, strict=True):
        step = predicted_response(gain, limits, start, goal, ticks, shaped_ramp(gain, start, goal, limits))
        loaded = predicted_response(gain, limits, start, start, ticks, load=LOAD)
        t, margins = np.arange(ticks) * (gain.period or 1.0), loop.margins()
        done = (step[1] - start) / (goal - start)
        previews.append(
            {
                "t": t,
                "step": {"from": start, "to": goal, "u": step[0], "y": step[1]},
                "load": {"size": load, "u": loaded[0], "y": loaded[1]},
                "rise_time": [t[risen.argmax()] if risen.any() else None for risen in (done > RISEN).T],
                "overshoot": np.maximum(done.max(axis=0) - 1, 0),
                "load_error": np.abs(loaded[1] - start).max(axis=0),
                "sensitivity_peak": margins.peak[0],
                "gain_margin": margins.gain[0],
                "phase_margin": margins.phase[0],
                "input_noise": loop.input_noise() * loop.u_scale,
            }
        )
    return previews


@np.errstate(all="ignore")
def profile_preview(gain: Gain, route: Route, start: Array, limits: Limits, period: float) -> dict[str, Any]:
    """One round of `route`, from rest at `start`, for a gain with a plant."""
    assert gain.plant
    reference, wanted = Reference(start), []

    def aims() -> Iterator[Array]:
        reference.follow(route)
        for _ in range(min(int(np.ceil(route.ticks[-1])), LONGEST_PREVIEW) + 1):
            wanted.append(reference.value.tolist())
            yield np.array([reference.aim])
            reference.advance()

    run = simulate(gain.plant, limits, governed_law(gain, limits), start[None], aims())
    u, y = (np.vstack(rows) for rows in zip(*run, strict=True))
    error, stride = np.abs(y[:, gain.roles.held] - wanted), -(-len(y) // MOST_ROWS)
    rows = {"t": period * np.arange(len(y)), "u": u, "y": y, "reference": np.array(wanted)}
    shown = np.union1d(np.arange(0, len(y), stride), [len(y) - 1])
    largest = {"largest_error": error.max(axis=0), "largest_error_at": period * error.argmax(axis=0)}
    return {name: values[shown] for name, values in rows.items()} | largest
