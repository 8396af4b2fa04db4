"""The plant of a gain file in format 1, which had its parts in `predictor`, `schedule` and `evidence`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from controller.model.gain import Gain, observed_part, observing
from controller.model.plant import Plant, Sensors
from controller.model.range_model import Curves, Term, Units, fitted_model
from controller.model.stored import Section, checked, read_figures, read_schedule, read_tables
from protocol.arrays import Array, vector, weight
from protocol.errors import BadInput

_DAMAGE = (BadInput, KeyError, TypeError, ValueError, IndexError, OverflowError)
_TERMS = 9  # how many of `Term` the format has


def plant_of(gain: Gain, predictor: Section, schedule: Section | None) -> Plant:
    """`gain` has what needs no plant."""
    m, p, roles = gain.inputs, gain.outputs, gain.roles
    C, figures = predictor.array("C", p, gain.states), read_figures(predictor, m, roles)
    plant = observing(gain, C, figures["innovation"], figures["u_spread"], figures["y_spread"]).plant
    assert plant
    plant = replace(plant, **figures)
    if plant.learned_range is not None:
        plant.tables.levels[:, roles.held] = plant.learned_range
    if schedule:
        law = read_schedule(schedule, read_tables(schedule, m, p), gain.states, roles)
        A, B, C = observed_part(law.G1 + law.G2[:, 2 * m :] @ C, law.G2[:, m : 2 * m], C)
        plant = replace(plant, A=A, B=B, C=C, delay=np.full((p, m), law.delay), tables=law.tables)
    # With this part missing or damaged the gain runs as well, and only cannot be tuned.
    with suppress(*_DAMAGE):
        whole = replace(_fitted(gain.evidence["model"], plant), **figures)
        plant = replace(whole, tables=plant.tables) if schedule else whole
    return checked(plant)


def tuning_of(gain: Gain) -> Array | None:
    """Format 1 had the shape as `speed` left it."""
    with suppress(*_DAMAGE):
        names = ("bandwidth", "lead", "smoothing", "observer_bandwidth", "load_share")
        speed = float(gain.evidence["speed"])
        shape = [gain.evidence["tuning"][name] for name in names]
        return vector("tuning", shape / np.r_[speed, max(speed, 1), 1, speed, 1])
    return None


def goal_of(gain: Gain) -> dict[str, Any]:
    """Format 1 had the speed or the weights only as evidence. Its surveys held every output."""
    with suppress(*_DAMAGE):
        if "model" in gain.evidence and "R" in gain.evidence:
            sizes = ("Qy", len(gain.roles.fed_back)), ("R", gain.inputs)
            return {key: weight(key, gain.evidence[key], size, definite=key == "R") for key, size in sizes}
        if "model" in gain.evidence and 0 < gain.evidence["speed"] < np.inf:
            return {"speed": gain.evidence["speed"]}
    return {}


def _fitted(content: Any, plant: Plant) -> Plant:
    fit, curves, units, sensors = (
        {key: np.array(value, dtype=float) for key, value in dict(content[name]).items()}
        for name in ("fit", "curves", "units", "sensors")
    )
    terms, added = curves["terms"], len(Term) - _TERMS
    terms = np.insert(terms, [_TERMS] * added, 0.0, axis=1)
    model = fitted_model(
        Units(**units),
        Curves(terms, tuple(curves["paired"].astype(int).tolist()), curves["extent"], curves["resting"]),
        Sensors(**sensors),
        int(fit["delay"]),
        int(fit["order"]),
        fit["rows"],
        tuple((i, k + added * (k >= _TERMS)) for i, k in fit["free"].astype(int).tolist()),
        fit["information"],
    )
    zone = model.units.of_output(np.asarray(plant.learned_range))
    return checked(model.plant(zone, fit["deviation"], plant.roles, plant.tables.centre, plant.y_spread))
