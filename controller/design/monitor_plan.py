"""Working out from a gain what its Monitor should take as normal."""

import numpy as np

from controller.core.limits import Limits
from controller.core.monitor.plan import MonitorPlan, OutputPlan
from controller.design.guard_plan import main_inputs, spans, teams
from controller.design.integral import has_integral_action
from controller.design.nominal import nominal_loop
from controller.model.gain import Gain

_NOISE_FLOOR = 0.01  # of the output's spread: no model is trusted to predict better
_SIGMAS = 5.0


def plan_monitor(gain: Gain, limits: Limits) -> MonitorPlan | None:
    """None if the gain has neither feedback nor a model."""
    drivers = main_inputs(gain, limits)
    if gain.plant is None and drivers is None:
        return None
    sizes, settling, response = np.zeros((3, gain.outputs)), 0.0, None
    if gain.plant:
        loop = nominal_loop(gain)
        wander = noise = np.maximum(np.sqrt(np.abs(np.diag(loop.innovation))), _NOISE_FLOOR)
        if loop.stable:
            wander = np.hypot(noise, np.linalg.norm(loop.C @ loop.state_noise(), axis=1))
            update = np.column_stack([loop.closed, loop.L / loop.y_scale, np.zeros(gain.states)])
            response = np.vstack([update, loop.y_scale[:, None] * loop.C @ update])
        sizes = np.array([_SIGMAS * noise, _SIGMAS * wander, np.ones(gain.outputs)]) * loop.y_scale
        settling = loop.settling()
    is_held, kept = np.equal(limits.roles.names, "held"), np.array([limits.keep_min, limits.keep_max])
    kept = np.where(is_held | np.isinf(kept), np.nan, kept)
    rows = np.vstack([limits.y_min, limits.y_max, spans(limits), kept, sizes]).T.tolist()
    outputs = []
    for j, team in enumerate(teams(gain, limits)):
        main = drivers[j] if drivers else 0
        outputs.append(OutputPlan(sorted(team, key=main.__ne__) or [main], bool(is_held[j]), *rows[j]))
    in_turn = bool(gain.plant and gain.plant.tables.chains)
    return MonitorPlan(tuple(outputs), has_integral_action(gain), settling, response, in_turn)
