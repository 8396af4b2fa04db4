"""The two gains that are timed. Each has nine states, and rests at y = 0 with u = `HOLDING`."""

from dataclasses import replace

import numpy as np

from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, Shape, tuning_of
from controller.learning.paper import filter_bank
from controller.model.gain import Gain, observing
from controller.model.plant import Sensors
from controller.model.range_model import Curves, RangeModel, Term, Units
from protocol.roles import Roles

U_MAX, Y_MAX, HOLDING = 25.0, 50.0, 0.1  # the readings are white noise of size 1
KEEP = 0.01  # so near to the setpoint that the surveyed gain's governor has to act


def linear_gain() -> Gain:
    """Like that of the paper's aircraft."""
    bank = filter_bank(1, 1, order=3)
    gain = Gain(bank.G1, bank.G2, np.full((1, 9), 0.001), np.zeros(1), np.zeros(1))
    return observing(gain, np.zeros((1, 9)), np.eye(1), np.ones(1), np.ones(1))


def surveyed_gain() -> Gain:
    """As a survey would design it for three lags and a dead time, with curves at the input and the level."""
    one, terms = np.ones(1), np.zeros((1, len(Term) + 1))
    terms[0, [Term.OFFSET, Term.CURVATURE, Term.STRENGTH_SLOPE]] = HOLDING / (2 * U_MAX), 0.1, -0.5
    terms[0, [Term.INPUT_CURVATURE, len(Term)]] = 0.3, 0.4
    units = Units(0 * one, Y_MAX * one, 0 * one, -U_MAX * one, U_MAX * one)
    curves, zone = Curves(terms, (0,), np.outer([-0.6, 0.6], one), 0 * one), np.outer([-0.5, 0.5], one)
    a, b = np.array([[0.0, 0.15, 0.8]]), np.array([[[0.005, 0.0, 0.0]]])
    model = RangeModel(units, curves, a, b, 2, Sensors(one / Y_MAX, 0 * one, one))
    plant = replace(model.plant(zone, one / Y_MAX, Roles.plain(1), one, one), learned_range=Y_MAX * zone)
    return tuning_of(LevelPlants(plant), Goal(), Shape(0.05, 1.0, 1.0, 0.05, 0.3)).gain()
