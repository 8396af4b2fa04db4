"""Working out from a gain's model what its Monitor should take as normal."""

import numpy as np

from controller.core.limits import Limits
from controller.core.monitor.plan import MonitorPlan, OutputPlan
from controller.design.integral import has_integral_action
from controller.design.nominal import NominalLoop, nominal_loop
from controller.linalg import gramian_root
from controller.model.gain import Gain
from protocol.arrays import Array

_NOISE_FLOOR = 0.01  # of the output's spread: no model is trusted to predict better
_SIGMAS = 5.0
_LONGEST_COAST = 8  # ticks: a trend says little about more


def plan_monitor(gain: Gain, limits: Limits) -> MonitorPlan | None:
    """None if the gain has no predictor."""
    if gain.plant is None:
        return None
    loop = nominal_loop(gain)
    noise = np.maximum(np.sqrt(np.abs(np.diag(loop.innovation))), _NOISE_FLOOR)
    wander, response = noise, None
    if loop.stable:
        size, axes = np.linalg.eigh(loop.innovation)
        root = gramian_root(loop.closed, loop.L @ axes * np.sqrt(np.maximum(size, 0.0)))
        wander = np.hypot(noise, np.linalg.norm(loop.C @ root, axis=1))
        update = np.column_stack([loop.closed, loop.L / loop.y_scale, np.zeros(gain.states)])
        response = np.vstack([update, loop.y_scale[:, None] * loop.C @ update])
    sizes = np.array([_SIGMAS * noise, _SIGMAS * wander, np.ones(gain.outputs)]) * loop.y_scale
    rows = np.vstack([limits.y_min, limits.y_max, sizes, _coasting(loop)]).T.tolist()
    outputs = tuple(OutputPlan(*row) for row in rows)
    return MonitorPlan(outputs, loop.settling(), has_integral_action(gain), response)


def _coasting(loop: NominalLoop) -> Array:
    """For each output, the ticks until its response to an input pulse first stops growing."""
    size = loop.pulse_response(_LONGEST_COAST)
    past_peak = (np.diff(size, axis=0, append=-1.0) <= 0) & (size >= 0.3 * size.max(axis=0))
    return 1.0 + past_peak.argmax(axis=0)
