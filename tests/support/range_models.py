"""Range models written by hand, and the gains designed for them."""

from dataclasses import replace
from functools import cache

import numpy as np

from controller.core.limits import Limits
from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, Shape, tuning_of
from controller.model.plant import Sensors
from controller.model.range_model import Curves, RangeModel, Term, Units
from protocol.roles import Roles

SHAPE = Shape(bandwidth=0.25, lead=1.0, smoothing=1.0, observer_bandwidth=0.15, load_share=0.5)


def range_model(channels=1, delay=2, curved=True):
    """A lag behind a lag, from inputs of 0 to 10 to outputs of 20 to 60. With two, they are crossed."""
    ones, paired = np.ones(channels), tuple(reversed(range(channels)))
    terms = np.zeros((channels, len(Term) + channels))
    terms[:, Term.OFFSET], terms[:, len(Term) :] = 0.35, -0.05
    terms[np.arange(channels), len(Term) + np.array(paired)] = 0.3
    if curved:
        terms[:, [Term.CURVATURE, Term.STRENGTH_SLOPE]] = 0.1, -1.2
        terms[:, [Term.INPUT_CURVATURE, Term.DEAD_BAND]] = 0.6, 0.15
    b = np.zeros((channels, channels, 2))
    b[paired, np.arange(channels)] = 0.01, 0.005
    return RangeModel(
        Units(40 * ones, 40 * ones, 0 * ones, 0 * ones, 10 * ones),
        Curves(terms, paired, np.outer([-0.6, 0.6], ones), -ones),
        np.outer(ones, [0.0, 0.2]),
        b,
        delay,
        Sensors(0.001 * ones, 0 * ones, ones),
    )


def plant_of(model, roles=None):
    """Outputs that are not held lie around 20, with a spread of 2."""
    ones = np.ones(len(model.a))
    roles = roles or Roles.plain(len(ones))
    others = np.full(len(roles.names), 2.0)
    plant = model.plant(np.outer([-0.5, 0.5], ones), model.sensors.noise, roles, 10 * others, others)
    return replace(plant, learned_range=plant.zone)


def linear_at(gain, row):
    """(A, B, C) of the gain's plant, at that row of its tables."""
    return gain.plant.at(gain.plant.tables.levels[row])


def limits_for(channels=1):
    ones = np.ones(channels)
    return Limits(0 * ones, 10 * ones, 0 * ones, np.inf * ones, 0 * ones, 90 * ones)


@cache
def range_gain(channels=1, delay=2, curved=True, roles=None, load=0.0):
    """Scheduled if the model is curved. `load` is the force of a measured one, for each of its spreads."""
    model = range_model(channels, delay, curved)
    if load:
        terms = np.hstack([model.curves.terms, np.tile([load, load / 2, 0.3], (channels, 1))])
        model = replace(model, curves=replace(model.curves, terms=terms))
    gain = tuning_of(LevelPlants(plant_of(model, roles)), Goal(), SHAPE).gain()
    return replace(gain, period=0.1, grade="firm")


@cache
def chained_gain(worth=-0.6, delays=(1, 4)):
    """`range_model` with a spare input, which is slower to act and stronger at high levels."""
    model = range_model()
    terms = np.vstack([model.curves.terms, np.zeros_like(model.curves.terms)])
    terms[0, Term.OFFSET], terms[1, Term.STRENGTH_SLOPE] = 0.05 if worth < 0 else 1.1, 0.8
    model = replace(
        model,
        units=Units(model.units.centre, model.units.span, np.zeros(2), np.zeros(2), np.full(2, 10.0)),
        curves=replace(model.curves, terms=terms, paired=(0, 0)),
        b=np.array([[model.b[0, 0], [worth * model.b[0, 0, 0], 0.0]]]),
        delay=np.array([delays]),
    )
    return replace(tuning_of(LevelPlants(plant_of(model)), Goal(), SHAPE).gain(), period=0.1, grade="firm")
