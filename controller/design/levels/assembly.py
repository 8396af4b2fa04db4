"""Putting a tuning together as a gain, in the plant's own units.

η = col(the predictor's state, the observer's state, its load, the past efforts). The predictor knows no load,
so a load shows in its innovation, which is what the monitor and the guard expect of any gain.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from controller.design.levels import laws
from controller.design.levels.model import Term
from controller.design.levels.plants import LEVELS, LevelPlants
from controller.design.levels.tuning import Tuning
from protocol.arrays import Array
from protocol.gain import Gain, Predictor
from protocol.schedule import Schedule

_USUAL_SHARE = 0.15  # of the range and of the input's span: what the monitor takes as a usual swing


def assembled(plants: LevelPlants, tuning: Tuning, y0: Array, innovation: Array) -> Gain:
    """`innovation` is each output's standard deviation, in spans. A linear model gives no schedule."""
    model, units, schedule = plants.model, plants.model.units, _schedule(plants, tuning)
    C = np.pad(plants.C * units.span[:, None], ((0, 0), (0, len(schedule.G1) - plants.C.shape[1])))
    predictor = Predictor(
        C,
        np.diag((innovation * units.span) ** 2),
        _USUAL_SHARE * units.u_span,
        _USUAL_SHARE * units.span,
        longest_hold=model.sensors.interval - 1,
        breakaway=model.curves.breakaway * units.u_span,
    )
    gain = Gain(*schedule.linear_law(y0), y0, predictor=predictor)
    return gain if model.curves.is_linear else replace(gain, schedule=schedule)


def _schedule(plants: LevelPlants, tuning: Tuning) -> Schedule:
    model, units, m = plants.model, plants.model.units, plants.model.channels
    (A, B, C), (A_load, B_load, C_load) = model.system, laws.with_load(plants)
    n, line, paired = len(A), max(model.delay, 1) * m, model.curves.paired
    L0, L = laws.observers(plants, np.array([[tuning.shape.observer_bandwidth, 0.0]]))[0, :n], tuning.observer
    states, first_effort = 2 * n + m + line, 2 * n + m
    by_force, by_output = (np.vstack([*parts, np.zeros((line, m))]) for parts in ((B, B_load), (L0, L)))
    on_state, on_efforts = (part[0] for part in tuning.feedback)
    coupling = model.curves.terms[:, len(Term) :].copy()
    coupling[np.arange(m), paired] = 0.0
    at_level = np.vstack([model.rest, model.rest, np.zeros((m, m))]) / units.span
    return Schedule(
        inputs=units.u_safe + plants.inputs * units.u_span,
        efforts=plants.efforts,
        levels=units.centre + plants.levels * units.span,
        paired=paired,
        holding=plants.holding - plants.levels @ coupling.T,
        coupling=coupling / units.span,
        strength=plants.strength,
        K=np.concatenate([np.zeros((LEVELS, m, n)), on_state, np.zeros((LEVELS, m, m)), on_efforts], axis=2),
        centre=units.centre,
        delay=model.delay,
        G1=block_diag(A - L0 @ C, A_load - L @ C_load, np.eye(line, k=-m)),
        G2=np.hstack([np.eye(states, m, -first_effort), by_force, by_output / units.span]),
        load=np.eye(m, states, 2 * n),
        rest=block_diag(at_level, np.tile(np.eye(m), (line // m, 1))),
    )
