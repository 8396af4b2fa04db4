"""A gentler form of a gain, which stands by for the day on which its plant has changed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.design.closed_loop import loop_matrix
from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, Shape, tuning_of
from controller.design.nominal import nominal_loop
from controller.design.setpoint import with_integral_action
from controller.linalg import spectral_radius
from controller.model.change import Change, changed
from controller.model.gain import Gain, at_level
from controller.model.plant import Plant

_SLOWINGS = np.geomspace(0.6, 0.04, 9)  # of the feedback's bandwidth, and the load estimate's
# What a law is tuned for: the plant as it is, or failing that one midway to the quickest, in times the
# surveyed pace. With it, the power of the slowing that the observer gets. A slow one trusts a model that is
# in doubt, and a plant that rings or falls needs the phase lead of one that grows quicker instead.
_DESIGNS = ((None, 0.25), (2.5, -0.5))
_LEAST_LEAD, _MOST_LOAD_SHARE = 1.0, 0.3  # well damped, and slow to take an error for a load
_SETTLING = 10.0  # over the bandwidth: about what a tuned loop takes
_SLOWEST, _QUICKEST = 0.01, 0.6  # radians per tick


def bandwidth_of(gain: Gain) -> float:
    """Of its loop, in radians per tick."""
    shape = gain.tuning
    own = _SETTLING / nominal_loop(gain).settling() if shape is None else np.sqrt(abs(shape[0] * shape[3]))
    return float(np.clip(own, _SLOWEST, _QUICKEST))


def shape_of(gain: Gain) -> Shape:
    """Weights leave a gain none of its own."""
    if gain.tuning is not None:
        return Shape(*gain.tuning.tolist())
    return Shape(bandwidth := bandwidth_of(gain), _LEAST_LEAD, 0.0, bandwidth, _MOST_LOAD_SHARE)


def holds(gain: Gain, plant: Plant) -> bool:
    """At both ends of its range, and in the middle."""
    levels = plant.checked_levels[::2]
    return all(spectral_radius(loop_matrix(*plant.at(y), at_level(gain, y))) < 1 for y in levels)


def _slowed(gain: Gain) -> Iterator[Gain]:
    """For each design, ever slower laws. Each keeps a predictor of the plant as it is, to be judged by."""
    assert gain.plant
    shape, own, n = shape_of(gain), LevelPlants(gain.plant), len(gain.plant.A)
    paces = np.ones(len(gain.setpoint)) if gain.change is None else gain.change[:, 0]
    present = tuning_of(own, Goal(), shape)
    for aim, power in _DESIGNS:
        plants = LevelPlants(changed(gain.plant, np.array([Change(aim / p) for p in paces]))) if aim else own
        for slowing in _SLOWINGS * min(gain.speed or 1.0, 1.0):
            slow = Shape(
                shape.bandwidth * slowing,
                max(shape.lead, _LEAST_LEAD),
                shape.smoothing,
                shape.observer_bandwidth * slowing**power,
                min(shape.load_share, _MOST_LOAD_SHARE) * slowing ** (1 - power),
            )
            law = tuning_of(plants, Goal(), slow).schedule
            for name in ("G1", "G2", "rest") if aim else ():
                getattr(law, name)[:n] = getattr(present.schedule, name)[:n]
            yield replace(present, schedule=law).gain()


def gentler(gain: Gain) -> Gain | None:
    """The briskest that holds as many changed plants as any does. None if the gain itself holds as many."""
    assert gain.plant
    surveyed = gain.surveyed or gain.plant
    late = float(surveyed.delay.max()) + 1 / bandwidth_of(gain)
    changes = [Change(pace) for pace in (1 / 3, 1.0, 2.0, 3.5, 6.5)]
    changes += [Change(lag=lag) for lag in (3.0, 0.4, 0.17)]
    changes += [Change(delay=late), Change(1.4, 2.0, 0.5, late)]
    family = [changed(surveyed, np.tile(change, (len(gain.setpoint), 1))) for change in changes]
    running = with_integral_action(gain) if gain.integral_rate else gain
    best, most = None, sum(holds(running, plant) for plant in family)
    for law in _slowed(gain):
        if holds(law, gain.plant) and (held := sum(holds(law, plant) for plant in family)) > most:
            best, most = law, held
        if most == len(family):
            break
    if best is None:
        return None
    parts = {name: getattr(best, name) for name in ("G1", "G2", "K", "u0", "y0", "C", "schedule")}
    return replace(gain, **parts, evidence={"scheduled": best.schedule is not None})


def at_its_quickest(gain: Gain) -> Gain:
    """The model to guard by: a weaker plant may have been a loose sensor, or may be gone again unseen."""
    if gain.surveyed is None or gain.change is None:
        return gain
    quickest = np.maximum(gain.change, Change(1.0, 0.0, 0.0, -np.inf))
    if np.array_equal(quickest, gain.change):
        return gain
    return tuning_of(LevelPlants(changed(gain.surveyed, quickest)), Goal(), shape_of(gain)).gain()


def quickening(gain: Gain | None) -> float:
    """How much more strongly than its surveyed plant `at_its_quickest` answers at first, at most."""
    if gain is None or gain.change is None:
        return 1.0
    pace, lag, _, _ = gain.change.T
    return float((np.maximum(pace, 1) / lag).max(initial=1))
