"""The rigs that heat something. Temperatures are in °C, powers in W and capacities in J/K."""

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs.parts import follow, radiated, reads
from sim_plant.rigs.rig import Span, State, sim_rig

_DAY = 86_400.0


@sim_rig(
    summary="a 3D printer's 40 W hotend, in °C",
    sensors=reads(2),
    x0=(0.0, 25.0, 25.0),
    period=0.3,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(0.0, 290.0),
    working_range=Span(180.0, 250.0),
    dwell=500,
    noise=0.06,
    quantisation=0.1,
)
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


@sim_rig(
    summary="five litres of water over a 1.5 kW element, in °C",
    sensors=reads(2),
    x0=(20.0, 20.0, 20.0),
    period=5.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(5.0, 95.0),
    working_range=Span(55.0, 75.0),
    dwell=300,
    noise=0.01,
    quantisation=0.0625,
    delay=3,
)
def kettle(x: State, u: Array, load: float, dt: float) -> State:
    """The load is an open lid. Evaporation makes the loss grow faster than the temperature."""
    excess = x[1] - 20.0
    lost = (14.0 + 8.0 * load + 0.05 * excess) * excess
    return _immersion_heater(x, 1500.0 * u[0], lost, dt, contact=40.0, capacities=(900.0, 21_000.0), lag=12.0)


@sim_rig(
    summary="an espresso machine's boiler, with ten times the power that holds it hot, in °C",
    sensors=reads(2),
    x0=(20.0, 20.0, 20.0),
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(5.0, 140.0),
    working_range=Span(88.0, 120.0),
    dwell=400,
    noise=0.05,
    quantisation=0.1,
)
def boiler(x: State, u: Array, load: float, dt: float) -> State:
    """The load is cold water that replaces what is drawn."""
    lost = (1.1 + 1.5 * load) * (x[1] - 20.0)
    return _immersion_heater(x, 1200.0 * u[0], lost, dt, contact=30.0, capacities=(250.0, 1100.0), lag=3.0)


@sim_rig(
    summary="a heated room under the day's changing weather, in °C",
    sensors=reads(1),
    x0=(0.0, 14.0, 0.0),
    period=300.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(2.0, 32.0),
    working_range=Span(17.0, 24.0),
    dwell=150,
    noise=0.02,
    quantisation=0.1,
    delay=2,
)
def room(x: State, u: Array, load: float, dt: float) -> State:
    """The load is an open window. The radiator's heat is given as the rise that it would sustain."""
    rise, air, clock = x
    outdoors = 6.0 + 4.0 * np.sin(2 * np.pi * clock / _DAY)
    warming = (rise - (1.0 + 0.25 * load) * (air - outdoors)) / (_DAY / 4)
    return follow(rise, 32.0 * u[0], 1800.0, dt), air + warming * dt, clock + dt


@sim_rig(
    summary="two small heaters that warm each other, in °C",
    sensors=reads(2, 3),
    x0=(22.0, 22.0, 22.0, 22.0),
    period=3.0,
    u_limits=Span(0.0, 100.0),
    y_limits=Span(0.0, 90.0),
    working_range=Span(35.0, 55.0),
    dwell=200,
    noise=0.04,
    quantisation=0.32,
    channels=2,
)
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


@sim_rig(
    summary="a climate chamber with a quick heater and a slow cooler, in °C",
    sensors=reads(4),
    x0=(0.0, 0.0, 0.0, 22.0, 22.0),
    period=5.0,
    channels=2,
    input_names=("heater", "cooler"),
    output_names=("air",),
    roles=("held",),
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-20.0, 80.0),
    working_range=Span(0.0, 50.0),
    dwell=350,
    noise=0.03,
)
def chamber(x: State, u: Array, load: float, dt: float) -> State:
    """The load is a specimen that gives off heat. The cooler weakens in the cold."""
    heat, compressor, cooling, air, probe = x
    gained = heat + 30.0 * load - cooling * (1.0 + (air - 20.0) / 100.0) - 2.5 * (air - 22.0)
    return (
        follow(heat, 400.0 * u[0], 20.0, dt),
        follow(compressor, 170.0 * u[1], 25.0, dt),
        follow(cooling, compressor, 50.0, dt),
        air + gained / 4000.0 * dt,
        follow(probe, air, 10.0, dt),
    )


@sim_rig(
    summary="milk in a heated water jacket, which scalds it above 82 °C",
    sensors=reads(3, 1),
    x0=(0.0, 20.0, 20.0, 20.0),
    period=5.0,
    input_names=("heater",),
    output_names=("milk", "jacket"),
    roles=("held", "free"),
    u_limits=Span(0.0, 1.0),
    y_limits=Span.each((0.0, 90.0), (0.0, 88.0)),
    keep=Span.each((-np.inf, np.inf), (5.0, 82.0)),
    working_range=Span(45.0, 70.0),
    dwell=350,
    noise=(0.03, 0.05),
)
def vat(x: State, u: Array, load: float, dt: float) -> State:
    """The load is an open lid."""
    heat, jacket, milk, probe = x
    passed, lost = 150.0 * (jacket - milk), (25.0 + 6.0 * load) * (milk - 20.0)
    return (
        follow(heat, 4000.0 * u[0], 8.0, dt),
        jacket + (heat - passed) / 6000.0 * dt,
        milk + (passed - lost) / 40_000.0 * dt,
        follow(probe, milk, 15.0, dt),
    )
