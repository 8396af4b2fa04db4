"""The physics of the rigs that heat something. Temperatures are in °C, powers in W and capacities in J/K."""

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs.parts import follow, radiated
from sim_plant.rigs.rig import State

_DAY = 86_400.0


def hotend(x: State, u: Array, load: float, dt: float) -> State:
    """The load is the part-cooling fan."""
    heat, block, thermistor = x
    ambient, rating, capacity = 25.0, 40.0, 18.0
    convected = (0.068 + 0.04 * load) * (block - ambient)
    warming = (heat - convected - radiated(block, ambient, 4e-11)) / capacity
    return follow(heat, rating * u[0], 2.0, dt), block + warming * dt, follow(thermistor, block, 4.6, dt)


def _immersion_heater(
    x: State,
    power: Array,
    lost: Array,
    dt: float,
    *,
    contact: float,
    capacities: tuple[float, float],
    lag: float,
) -> State:
    """An element in water, with `contact` W/K between them, and a probe that trails by `lag` seconds."""
    element, water, probe = x
    passed = contact * (element - water)
    return (
        element + (power - passed) / capacities[0] * dt,
        water + (passed - lost) / capacities[1] * dt,
        follow(probe, water, lag, dt),
    )


def kettle(x: State, u: Array, load: float, dt: float) -> State:
    """The load is an open lid. Evaporation makes the loss grow faster than the temperature."""
    excess = x[1] - 20.0
    lost = (14.0 + 8.0 * load + 0.05 * excess) * excess
    return _immersion_heater(x, 1500.0 * u[0], lost, dt, contact=40.0, capacities=(900.0, 21_000.0), lag=12.0)


def boiler(x: State, u: Array, load: float, dt: float) -> State:
    """The load is cold water that replaces what is drawn."""
    lost = (1.1 + 1.5 * load) * (x[1] - 20.0)
    return _immersion_heater(x, 1200.0 * u[0], lost, dt, contact=30.0, capacities=(250.0, 1100.0), lag=3.0)


def room(x: State, u: Array, load: float, dt: float) -> State:
    """The load is an open window. The radiator's heat is given as the rise that it would sustain."""
    rise, air, clock = x
    outdoors = 6.0 + 4.0 * np.sin(2 * np.pi * clock / _DAY)
    warming = (rise - (1.0 + 0.25 * load) * (air - outdoors)) / (_DAY / 4)
    return follow(rise, 32.0 * u[0], 1800.0, dt), air + warming * dt, clock + dt


def twin_heaters(x: State, u: Array, load: float, dt: float) -> State:
    """The load is a draught over both. The second heater is the weaker."""
    ambient, capacity, watts_per_percent = 22.0, 2.0, (0.01, 0.0075)
    heaters, probes = [], []
    for i in (0, 1):
        own, other = x[i], x[1 - i]
        lost = (0.011 + 0.004 * load) * (own - ambient) + radiated(own, ambient, 5e-11)
        heaters.append(own + (watts_per_percent[i] * u[i] + 0.004 * (other - own) - lost) / capacity * dt)
        probes.append(follow(x[2 + i], own, 18.0, dt))
    return heaters + probes
