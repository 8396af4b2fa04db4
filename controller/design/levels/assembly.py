"""Putting a tuning together as a gain, in the plant's own units.

η = col(the predictor's state, the observer's state, its load, any measured loads, the past efforts). The
predictor knows only measured loads, so any other shows in its innovation, which is what the monitor and the
guard expect of any gain.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from controller.design.fed_back import AllOutputs
from controller.design.levels import laws
from controller.design.levels.model import LoadTerm
from controller.design.levels.plants import LEVELS, LevelPlants
from controller.design.levels.tuning import Tuning
from controller.model.gain import Gain, Predictor
from controller.model.schedule import Schedule
from protocol.arrays import Array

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


def for_all_outputs(gain: Gain, plants: LevelPlants, tuning: Tuning, outputs: AllOutputs | None) -> Gain:
    """A gain from `assembled`, which is for the held outputs alone, with the loads fed forward."""
    if outputs is None or outputs.roles.all_held:
        return gain if outputs is None else replace(gain, roles=outputs.roles)
    assert gain.predictor
    schedule, terms = _widened(_schedule(plants, tuning), outputs), plants.model.curves.load_terms
    used = [
        j
        for j, one in zip(outputs.roles.loads, terms.transpose(1, 0, 2), strict=True)
        if one[:, LoadTerm.GAIN].any()
    ]
    if used:
        schedule = _fed_forward(schedule, terms, outputs)
    y0, predictor = (
        outputs.with_fed_back(gain.y0, outputs.centre),
        outputs.predictor(gain.predictor, len(schedule.G1)),
    )
    return replace(
        gain,
        **schedule.linear_law(y0)._asdict(),
        y0=y0,
        predictor=predictor,
        evidence=gain.evidence | {"unused_loads": outputs.unused_loads(used)},
        schedule=schedule if gain.schedule else None,
        roles=outputs.roles,
    )


def _widened(part: Schedule, outputs: AllOutputs) -> Schedule:
    m, wide = len(part.paired), outputs.with_fed_back
    # No table is read at the level of another output, but each column must rise.
    others = outputs.centre + np.outer(np.linspace(-1, 1, LEVELS), 1 + np.abs(outputs.centre))
    return replace(
        part,
        levels=wide(part.levels, others),
        paired=tuple(outputs.roles.held[j] for j in part.paired),
        coupling=wide(part.coupling),
        centre=wide(part.centre, outputs.centre),
        G2=np.hstack([part.G2[:, : 2 * m], wide(part.G2[:, 2 * m :])]),
        rest=np.hstack([wide(part.rest[:, :m]), part.rest[:, m:]]),
    )


def _fed_forward(schedule: Schedule, terms: Array, outputs: AllOutputs) -> Schedule:
    """The new states are each f of `LoadTerm`, and the force to expect if the loads stay as they are."""
    (m, loads, _), n, p = terms.shape, len(schedule.G1), len(outputs.centre)
    gain, trailing, pace = (terms[..., term].ravel() for term in LoadTerm)
    heard = np.tile(np.eye(p)[outputs.roles.loads] / outputs.load_scale[:, None], (m, 1))
    summed, added = np.repeat(np.eye(m), loads, axis=1), m * loads + m
    force_by_f, force_by_y = summed * trailing, summed * (gain - trailing) @ heard
    f_by_f, f_by_y = np.diag(1 - pace), pace[:, None] * heard
    G1, G2 = block_diag(schedule.G1, np.zeros((added, added))), np.pad(schedule.G2, ((0, added), (0, 0)))
    by_force, line = schedule.G2[:, m : 2 * m], max(schedule.delay, 1) * m
    G1[:, n:-m] = np.vstack([by_force @ force_by_f, f_by_f, force_by_f @ f_by_f])
    G2[:, 2 * m :] += np.vstack([by_force @ force_by_y, f_by_y, force_by_f @ f_by_y + force_by_y])
    steady = summed * gain @ heard
    rest = np.vstack([schedule.rest, np.pad(np.vstack([heard, steady]), ((0, 0), (0, m)))])
    rest[n - line : n, :p] -= np.tile(steady / schedule.strength[LEVELS // 2, :, None], (line // m, 1))
    order = np.r_[: n - line, n : n + added, n - line : n]  # the past efforts stay last
    return replace(
        schedule,
        K=np.pad(schedule.K, ((0, 0), (0, 0), (0, added)))[..., order],
        G1=G1[np.ix_(order, order)],
        G2=G2[order],
        load=np.hstack([schedule.load, np.eye(m, added, added - m)])[:, order],
        rest=rest[order],
    )


def _schedule(plants: LevelPlants, tuning: Tuning) -> Schedule:
    model, units, m = plants.model, plants.model.units, plants.model.channels
    (A, B, C), (A_load, B_load, C_load) = model.system, laws.with_load(plants)
    n, line, paired = len(A), max(model.delay, 1) * m, model.curves.paired
    L0, L = laws.observers(plants, np.array([[tuning.shape.observer_bandwidth, 0.0]]))[0, :n], tuning.observer
    states, first_effort = 2 * n + m + line, 2 * n + m
    by_force, by_output = (np.vstack([*parts, np.zeros((line, m))]) for parts in ((B, B_load), (L0, L)))
    on_state, on_efforts = (part[0] for part in tuning.feedback)
    coupling = model.curves.slopes.copy()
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
