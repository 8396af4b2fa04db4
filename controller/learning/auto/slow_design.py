"""The model to design on behind a slow sensor, for a controller that is fed each reading until the next."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from controller.design import lq
from controller.learning.auto.estimate import (
    ASSUMED_DISTURBANCE,
    ASSUMED_RATIO,
    Estimate,
    fit_as_it_is,
    shows_disturbance,
)
from controller.learning.auto.held_loop import HeldLoop
from controller.learning.auto.judge import Judge
from controller.learning.auto.model import Model, kalman, with_variances
from controller.learning.auto.readings import Readings
from controller.learning.auto.regression import MOST_DELAY_STATES
from controller.learning.auto.samples import liveliest
from controller.learning.auto.slow_fit import SlowFit, lift
from protocol.arrays import Array
from protocol.errors import NeedMoreData

MOST_MISSED = 0.1  # of an output's spread
STALENESS = 4.0 ** np.arange(-5, 4)  # shares of the drift between readings, to be tried as noise


def slow_estimate(judge: Judge, readings: Readings, order: int | None, Qy: Array, R: Array) -> Estimate:
    """A gain cannot tell a new reading from an old one, so its model takes age as delay and as noise."""
    fitter = SlowFit(judge.scaled, readings, judge.seen, judge.memory)
    found = fitter.run(order)
    intervals, m = np.array(readings.intervals), len(found.model.delays)
    if (states := sum(_aged(found.model, intervals).delays)) > MOST_DELAY_STATES:
        raise NeedMoreData(
            f"the dead time and the age of the readings come to {states} samples, and the limit is "
            f"{MOST_DELAY_STATES}. Use a longer period."
        )
    assert found.model.variances is not None
    disturbances, sensors = np.split(found.model.variances, [m])
    lifted = lift(found.model, readings.interval)
    assumed = not shows_disturbance(lifted, found.innovation, len(judge.seen))
    if assumed:
        disturbances = np.full(m, ASSUMED_DISTURBANCE**2)
        sensors = np.maximum(sensors, (ASSUMED_DISTURBANCE / ASSUMED_RATIO) ** 2)
    held = HeldLoop(replace(found.model, variances=np.r_[disturbances, sensors]), readings.intervals)
    drift = (lifted.C @ lifted.B) ** 2 @ np.tile(disturbances, readings.interval)

    def designed(model: Model, noise: Array) -> Model:
        return with_variances(_aged(model, intervals), np.r_[disturbances, noise])

    def cost(noise: Array) -> float:
        plant = designed(found.model, noise).plant()
        return held.cost(lq.feedback_of(plant, lq.optimal_gain(plant, lq.stage_cost(plant, Qy, R))), Qy, R)

    # Repeating a reading does not average its error away.
    noise = min((intervals * sensors + share * (intervals - 1) * drift for share in STALENESS), key=cost)
    model, *rivals = (designed(each, noise) for each in (found.model, *found.rivals))
    innovation = model.C @ kalman(model, np.r_[disturbances, noise])[1] @ model.C.T + np.diag(noise)
    fit = fit_as_it_is(model, liveliest(judge.scaled), innovation)
    measured, complete = fit.innovation, fitter.missed(found) < MOST_MISSED
    return Estimate(
        fit,
        fit.model,
        rivals,
        measured,
        innovation,
        np.diag(noise),
        assumed,
        len(judge.seen),
        (),
        held,
        complete,
    )


def _aged(model: Model, intervals: np.ndarray) -> Model:
    """The model of the held outputs, which are half an interval old on average.

    The age that all share is dead time. An output that is older still gets a lag of one state.
    """
    shared = (intervals.min() - 1) // 2
    older = np.flatnonzero(intervals > intervals.min())
    extra = (intervals[older] - intervals.min()) / 2
    poles = extra / (1 + extra)
    A, C = linalg.block_diag(model.A, np.diag(poles)), np.pad(model.C, ((0, 0), (0, len(older))))
    A[model.order :, : model.order] = (1 - poles[:, None]) * model.C[older]
    C[older] = A[model.order :]
    B, L = (np.pad(M, ((0, len(older)), (0, 0))) for M in (model.B, model.L))
    return Model(A, B, C, L, model.offset, tuple(int(delay + shared) for delay in model.delays))
