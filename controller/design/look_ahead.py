"""Looking ahead along a profile: the taps with which a gain's own model follows it best.

The law is given aim(k) = Σ weight·r(k + lead), and the weights add up to 1. They start as one tap at the
loop's lag. Gauss-Newton steps on the simulator then lower the tuner's cost: the error and the input's travel.
"""

from dataclasses import replace

import numpy as np

from controller.core.limits import Limits
from controller.core.reference import Route
from controller.design.crossing import input_span
from controller.design.governor import governed_law, keep_limits
from controller.design.moves import known_span
from controller.design.ramps import lead_for, ramp_responses
from controller.design.rehearsal import WEAR
from controller.design.simulator import Law, law_of, simulate
from controller.model.gain import Gain
from protocol.arrays import Array

# From the loop's lag, in widths. A width is that lag less the dead time.
TAPS = np.array([0, -4, -2.5, -1.5, -1, -0.6, -0.3, 0.3, 0.6, 1, 1.5, 2.3, 3.5, 5, 8])
_FIRST_TRIES = (0, 1, 2.3, 5)  # single taps: an input that runs out needs a longer lead
LEAST_WIDTH = 2.5  # ticks
DETOUR = 0.02  # what it costs to aim off the profile, against an error of that size
EXCESS = 10.0  # what it costs to pass a keep limit, likewise
SHORT, LONGEST = 800, 3000  # ticks: a profile that is rehearsed whole; the most for an excerpt of one
_EXCERPTS, _EXCERPT_WIDTHS = 3, 25
_STEPS, _DAMPINGS, _REWEIGHTINGS = 3, (1e-5, 1e-3, 3e-2), 12
_NUDGE, _EXACT = 3e-3, 3e-4  # of the profile's span


@np.errstate(all="ignore")
def looking_ahead(gain: Gain, route: Route, start: Array, limits: Limits) -> Route:
    """`route` from `start`, with its taps. It keeps the one at the lag unless the others do better."""
    if not (responses := ramp_responses(gain, route.points)):
        return route
    assert gain.plant
    plant, lag, held = gain.plant, np.asarray(lead_for(responses)), gain.roles.held
    plain, width = replace(route, lead=lag), np.maximum(lag - plant.delay[held].max(axis=1), LEAST_WIDTH)
    leads, length = lag + TAPS[:, None] * width, max(SHORT, (lag + _EXCERPT_WIDTHS * width).max())
    knots, points = route.corners(start, max(2 * route.ticks[-1], length))
    slopes = np.diff(points, axis=0) / np.maximum(np.diff(knots), 1)[:, None]
    share = (np.ptp(points, axis=0) / known_span(gain)).max()
    if not share or length > LONGEST or (np.abs(slopes) > route.step).any():
        return plain  # what the rate limit makes of a profile is a ramp
    y_span, u_span = share * known_span(gain), share * input_span(plant, limits)
    bends = np.abs(np.diff(slopes / y_span, axis=0, prepend=0, append=0)).max(axis=1)
    ticks, since = _excerpts(knots, bends, int(min(length, knots[-1] + leads.max())))

    def ahead(lead: Array) -> Array:
        """r as ticks x excerpts x held."""
        lines = zip(lead, points.T, strict=True)
        return np.stack([np.interp(np.maximum(ticks + by, since), knots, line) for by, line in lines], -1)

    r, aim, starts = ahead(0 * lag), ahead(lag), ahead(lag - np.inf)[0]
    detours, keep = np.array([ahead(lead) - aim for lead in leads[1:]]), keep_limits(gain, limits)
    sizes, all_spans = np.abs(detours / y_span).max(axis=(1, 2, 3)) + _EXACT, np.ptp(plant.tables.levels, 0)
    # A mean lead that is not the lag is an error all along the ramps that are not rehearsed.
    left_out = np.abs(np.diff(points, axis=0)).sum(axis=0) - np.abs(np.diff(r, axis=0)).sum(axis=(0, 1))

    def residuals(weights: Array, law: Law) -> Array:
        """A column for each row of `weights`. Its cost is the sum of its sizes."""
        detour = np.einsum("wj,jkeh->kweh", weights, detours)
        aims = (aim[:, None] + detour).reshape(len(aim), -1, len(held))
        run = simulate(plant, limits, law, np.tile(starts, (len(weights), 1)), aims)
        u, y = (np.reshape(rows, (*detour.shape[:-1], -1)) for rows in zip(*run, strict=True))
        parts = (
            (y[..., held] - r[:, None]) / y_span,
            WEAR * np.diff(u, axis=0) / u_span,
            DETOUR * detour / y_span,
            EXCESS * (y - np.clip(y, *keep)) / (share * all_spans),
            (weights @ (leads[1:] - lag) * left_out / y_span)[None],
        )
        return np.vstack([np.moveaxis(part, 1, -1).reshape(-1, len(weights)) for part in parts])

    nudges, law = np.vstack([0 * sizes, np.diag(_NUDGE / sizes)]), law_of(gain)
    weights = np.equal.outer(_FIRST_TRIES, TAPS[1:]).astype(float)
    for _ in range(_STEPS):
        tried = residuals((weights[:, None] + nudges).reshape(-1, len(sizes)), law)
        tried = tried.reshape(-1, len(weights), len(nudges))
        best = _cheapest(tried[..., 0])
        at, jacobian = tried[:, best, 0], (tried[:, best, 1:] - tried[:, best, :1]) / _NUDGE
        steps = [_least_sum(at, np.nan_to_num(jacobian), damping) / sizes for damping in _DAMPINGS]
        weights = weights[best] + np.array([0 * sizes, *steps])
    weights = np.vstack([0 * sizes, weights])
    if not (best := _cheapest(residuals(weights, governed_law(gain, limits)))):
        return plain
    return replace(route, lead=leads, weights=(1 - weights[best].sum(), *weights[best].tolist()))


def _excerpts(knots: Array, bends: Array, length: int) -> tuple[Array, Array]:
    """(ticks x excerpts, the tick until which each waits at rest), around the sharpest corners."""
    begins: list[float] = []
    pad = length // 5
    while bends.any() and len(begins) < _EXCERPTS and knots[-1] > length:
        begins.append(max(knots[bends.argmax()] - 2 * pad, 0))
        bends = np.where(np.abs(knots - begins[-1] - length / 2) < length / 2 + pad, 0.0, bends)
    begun = np.array(begins or [0])
    return begun + np.arange(length)[:, None], np.where(begun > 0, begun + pad, -1)


def _cheapest(residuals: Array) -> int:
    return int(np.nan_to_num(np.abs(residuals).sum(axis=0), nan=np.inf).argmin())


def _least_sum(at: Array, jacobian: Array, damping: float) -> Array:
    """The damped step that minimises Σ|at + jacobian·step|, by reweighted least squares."""
    step = np.zeros(jacobian.shape[1])
    for _ in range(_REWEIGHTINGS):
        weighted = jacobian.T / np.maximum(np.abs(at + jacobian @ step), _EXACT)
        normal = weighted @ jacobian
        step = -np.linalg.solve(
            normal + damping * (normal.diagonal().mean() + 1) * np.eye(len(step)), weighted @ at
        )
    return step
