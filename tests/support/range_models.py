"""Range models written by hand, and the gains designed for them."""

from dataclasses import replace
from functools import cache

import numpy as np

from controller.core.limits import Limits
from controller.design.levels.assembly import assembled
from controller.design.levels.model import Curves, RangeModel, Sensors, Term, Units
from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, Shape, tuning_of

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


def level_plants(model):
    return LevelPlants(model, np.outer([-0.5, 0.5], np.ones(model.channels)))


def limits_for(channels=1):
    ones = np.ones(channels)
    return Limits(0 * ones, 10 * ones, 0 * ones, np.inf * ones, 0 * ones, 90 * ones)


@cache
def range_gain(channels=1, delay=2, curved=True):
    """Scheduled if the model is curved."""
    plants = level_plants(range_model(channels, delay, curved))
    units = plants.model.units
    gain = assembled(plants, tuning_of(plants, Goal(), SHAPE), units.centre, plants.model.sensors.noise)
    predictor = replace(gain.predictor, learned_range=units.centre + units.span * plants.zone)
    return replace(gain, period=0.1, grade="firm", predictor=predictor)
