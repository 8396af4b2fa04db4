"""Gains from the true linearisation of a rig with a free output, and the tick that runs them on the rig."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.core.controller import Controller
from controller.core.governor import Governor
from controller.core.tick import Tick
from controller.design.governor import plan_governor
from controller.design.setpoint import choose_integral_rate, resting_state, tracking, with_integral_action
from controller.model.gain import Gain, observing
from tests.support.offline_survey import limits_of
from tests.support.shapes import SHAPES

# The input to rest at, the weight on the input, and the noise at it as a share of its range
_DESIGNS = {
    "vat": (0.22, 0.003, 0.005),
    "drive": (10.4, 0.02, 0.005),
    "crane": (0.0, 0.05, 0.005),
    "cart_pole": (0.0, 0.3, 0.02),
}
_NUDGE = 1e-5


def kept_limits(rig):
    low, high = rig.bounds["keep"]
    return replace(limits_of(rig), keep_min=low, keep_max=high)


@cache
def true_gain(name, strength=1.0, thrift=1.0, noise=1.0):
    """LQG with integral action. Its model takes the input to be `strength` times as strong as it is.

    `thrift` scales the weight on the input, and `noise` the innovation that the gain knows to expect.
    """
    rig, (u0, effort, jolts) = SHAPES[name], _DESIGNS[name]

    def advance(x, u):
        for _ in range(rig.substeps):
            x = rig.physics(x, [u], 0.0, rig.period / rig.substeps)
        return np.array(x)

    def read(x):
        return np.array(rig.sensors(x, x, rig.period))

    def slopes(function, at):
        nudges = _NUDGE * np.eye(len(at))
        return np.array([function(at + d) - function(at - d) for d in nudges]).T / (2 * _NUDGE)

    x = np.array(rig.x0)
    for _ in range(10 * rig.dwell if u0 else 0):
        x = advance(x, u0)
    A, C = slopes(lambda x: advance(x, u0), x), slopes(read, x)
    B = strength * slopes(lambda u: advance(x, u[0]), np.array([u0]))
    u_span, V = np.ptp(rig.bounds["u"]), np.diag(np.square(rig.noise))
    spans = np.array([np.ptp(rig.bounds["setpoint"]), np.ptp(rig.bounds["keep"][:, 1])])
    P = solve_discrete_are(A.T, C.T, (jolts * u_span) ** 2 * B @ B.T + 1e-14 * np.eye(len(A)), V)
    L, R = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + V), np.eye(1) * thrift * effort / u_span**2
    X = solve_discrete_are(A, B, C.T * [1, 0.01] / spans**2 @ C, R)
    K, roles = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A), limits_of(rig).roles
    gain = Gain(A - L @ C, np.hstack([B, L]), K, np.array([u0]), read(x), rig.period, "firm", roles=roles)
    gain = observing(gain, C, noise**2 * (C @ P @ C.T + V), np.array([u_span / 4]), spans / 4)
    return with_integral_action(replace(gain, integral_rate=choose_integral_rate(gain, lambda _: True)))


def governed_tick(gain, limits, y, governed=True):
    """At rest at y."""
    law = Controller(gain, resting_state(gain, y), tracking(gain))
    tick = Tick(limits, law)
    tick.swap(law, None, 0, Governor(plan_governor(gain, limits), law) if governed else None)
    return tick
