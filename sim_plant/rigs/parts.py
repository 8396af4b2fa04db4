"""Pieces that several rigs are built from. Each works on one rig or on an array of copies."""

import math

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs.rig import Sensors, State

_KELVIN = 273.0


def follow(value: Array, target: Array, time_constant: float, dt: float) -> Array:
    """A first-order lag. The step is exact, so the time constant may be shorter than dt."""
    return target + (value - target) * math.exp(-dt / time_constant)


def radiated(celsius: Array, surroundings: float, coefficient: float) -> Array:
    """Watts, for a coefficient in W/K⁴."""
    return coefficient * ((celsius + _KELVIN) ** 4 - (surroundings + _KELVIN) ** 4)


def with_friction(speed: Array, acceleration: Array, dt: float, *, kinetic: float, static: float) -> Array:
    """The next speed. Dry friction, given as a deceleration, can stop a shaft but never turn it back."""
    unbraked = speed + acceleration * dt
    grip = np.where(speed == 0, static, kinetic) * dt
    return unbraked - np.minimum(np.maximum(unbraked, -grip), grip)


def reads(*indices: int, scale: float = 1.0) -> Sensors:
    """Sensors on these state variables."""

    def sensors(now: State, before: State, period: float) -> State:
        return [scale * now[index] for index in indices]

    return sensors


def encoder_speed(index: int, count: float) -> Sensors:
    """The speed that firmware works out from the whole counts, of `count` radians, gained in a period."""

    def sensors(now: State, before: State, period: float) -> State:
        return [(np.floor(now[index] / count) - np.floor(before[index] / count)) * count / period]

    return sensors
