"""Working out from a gain's model what its Monitor should take as normal."""

import numpy as np

from controller.core.monitor.monitor import MonitorPlan
from controller.core.monitor.symptoms import OutputPlan
from controller.design.integral import has_integral_action
from controller.design.nominal import NominalLoop, nominal_loop
from controller.linalg import gramian_root, spectral_radius
from protocol.arrays import Array
from protocol.gain import Gain

_NOISE_FLOOR = 0.01  # of the output's spread: no model is trusted to predict better
_SIGMAS = 5.0
_LONGEST_SETTLING = 2.0**16
_DEFAULT_SETTLING = 100.0
_LONGEST_COAST = 8  # ticks: a trend says little about more


def plan_monitor(gain: Gain, y_min: Array, y_max: Array) -> MonitorPlan | None:
    """The plan for watching `gain` at its y0, or None if it has no predictor. Absent limits are ±inf."""
    if gain.predictor is None:
        return None
    loop = nominal_loop(gain, gain.predictor)
    noise = np.maximum(np.sqrt(np.abs(np.diag(loop.innovation))), _NOISE_FLOOR)
    wander, settling = noise, _DEFAULT_SETTLING
    if loop.stable:
        size, axes = np.linalg.eigh(loop.innovation)
        root = gramian_root(loop.closed, loop.L @ axes * np.sqrt(np.maximum(size, 0.0)))
        wander = np.hypot(noise, np.linalg.norm(loop.C @ root, axis=1))
        settling = _settling(loop)
    calm = _SIGMAS * wander
    room = np.minimum(y_max - gain.y0, gain.y0 - y_min) / loop.y_scale
    far = np.maximum(np.minimum(1.0, room / 3), 1.5 * calm)
    sizes = np.array([_SIGMAS * noise, calm, far]) * loop.y_scale
    rows = np.vstack([gain.y0, y_min, y_max, sizes, _coasting(loop)]).T.tolist()
    integrates = gain.inputs >= gain.outputs and has_integral_action(gain)
    return MonitorPlan(tuple(OutputPlan(*row) for row in rows), settling, integrates)


def _coasting(loop: NominalLoop) -> Array:
    """For each output, the ticks until its response to an input pulse first stops growing."""
    A, x, sizes = loop.G1 + loop.L @ loop.C, loop.B, []
    for _ in range(_LONGEST_COAST):
        sizes.append(np.linalg.norm(loop.C @ x, axis=1))
        x = A @ x
    size = np.array(sizes)
    past_peak = (np.diff(size, axis=0, append=-1.0) <= 0) & (size >= 0.3 * size.max(axis=0))
    return 1.0 + past_peak.argmax(axis=0)


def _settling(loop: NominalLoop) -> float:
    """Ticks until the outputs have made 90 % of their response to a step at any input or output."""
    n, m = loop.B.shape
    # The state is col(x, z), where z is the predictor's error. An output step d gives e = C·z + d.
    A = np.block([[loop.closed, loop.L @ loop.C], [np.zeros((n, n)), loop.G1]])
    B = np.block([[np.zeros((n, m)), loop.L], [loop.B, -loop.L]])
    C = np.hstack([loop.C, loop.C])
    to_go = np.linalg.solve(np.eye(2 * n) - A, B)
    ticks, stride, leap, distances = [0.0], 1.0, A, [np.linalg.norm(C @ to_go, axis=0)]
    horizon = min(8 / (1 - min(spectral_radius(A), 1 - 1e-9)) + 2 * n, _LONGEST_SETTLING)
    while ticks[-1] < horizon:
        for _ in range(16):
            to_go = leap @ to_go
            ticks.append(ticks[-1] + stride)
            distances.append(np.linalg.norm(C @ to_go, axis=0))
        stride, leap = 2 * stride, leap @ leap
    distance = np.array(distances)
    unsettled = (distance > 0.1 * np.maximum(distance.max(axis=0), 1e-3)).any(axis=1)
    return min(ticks[np.flatnonzero(unsettled).max(initial=0)] + 1, _LONGEST_SETTLING)
