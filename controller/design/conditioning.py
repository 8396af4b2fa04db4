"""Keeping a controller from winding up while another one drives."""

from dataclasses import replace

import numpy as np

from controller.design.warm_start import MARGINAL
from controller.linalg import kalman_gain, spectral_radius
from controller.model.gain import Gain

MOST_STATES = 64  # beyond this, the Riccati equation would keep the supervisor from its socket too long


def conditioned(gain: Gain) -> Gain | None:
    """The same controller with a stable G1, or None if none is to be had.

    η is corrected by L·(u − u0 + K·η), the gap between the applied input and its own. While this
    controller drives within the limits the gap is zero, and nothing changes.
    """
    if spectral_radius(gain.G1) < MARGINAL:
        return gain
    if gain.states > MOST_STATES:
        return None
    K, m = gain.K, gain.inputs
    try:
        trust = np.diag((K**2).sum(axis=1) + np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            L = kalman_gain(gain.G1, K, np.eye(gain.states), trust)
    except np.linalg.LinAlgError:
        return None
    G1, G2 = gain.G1 - L @ K, gain.G2 - np.pad(L, ((0, 0), (0, gain.G2.shape[1] - m)))
    return replace(gain, G1=G1, G2=G2, plant=None, schedule=None) if spectral_radius(G1) < MARGINAL else None
