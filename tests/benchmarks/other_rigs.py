"""Six more rigs for the trial, with traits that the usual ten lack, to show whether a result is general."""

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs import SimRig, Span
from sim_plant.rigs.parts import follow, reads
from sim_plant.rigs.rig import State


def cooler(x: State, u: Array, load: float, dt: float) -> State:
    """A Peltier module, driven in amperes, whose own losses warm the plate. The load is a sample's 3 W."""
    plate, sink, probe = x
    ambient, seebeck, resistance, conductance = 24.0, 0.05, 2.0, 0.5
    joule, leak = resistance * u[0] ** 2 / 2, conductance * (sink - plate)
    into_plate = joule + leak - seebeck * u[0] * (plate + 273) + 0.12 * (ambient - plate) + 3.0 * load
    into_sink = joule - leak + seebeck * u[0] * (sink + 273) - 4.0 * (sink - ambient)
    return plate + into_plate / 70.0 * dt, sink + into_sink / 260.0 * dt, follow(probe, plate, 4.0, dt)


def flow_valve(x: State, u: Array, load: float, dt: float) -> State:
    """A quick-opening valve in series with its pipe, in percent and l/min. The load is a fall in pressure."""
    stem, flow, meter = x
    opening = np.sqrt(stem / 100.0)
    steady = 60.0 * np.sqrt(1.0 - 0.2 * load) * opening / np.sqrt(0.6 + 0.4 * opening**2)
    return follow(stem, u[0], 1.4, dt), follow(flow, steady, 0.6, dt), follow(meter, flow, 0.8, dt)


def pipe_heater(x: State, u: Array, load: float, dt: float) -> State:
    """A 9 kW flow heater, read at the far end of a pipe whose wall stores heat. The load is colder mains."""
    element, water, wall, probe = x
    carried = 4180.0 * 0.04  # W/K, at 2.4 l/min
    mains = 12.0 - 4.0 * load
    outlet = 0.88 * water + 0.12 * wall
    return (
        follow(element, 9000.0 * u[0], 4.0, dt),
        follow(water, mains + element / carried, 9.0, dt),
        follow(wall, water, 45.0, dt),
        follow(probe, outlet, 2.0, dt),
    )


def air_damper(x: State, u: Array, load: float, dt: float) -> State:
    """A damper behind a worn linkage, in percent, and a duct's pressure in Pa. The load opens an outlet."""
    crank, blade, pressure = x
    slack = 2.0  # to each side
    crank = follow(crank, u[0], 3.0, dt)
    blade = np.minimum(np.maximum(blade, crank - slack), crank + slack)
    supply, outlets = 0.04 + np.maximum(blade, 0.0) / 100.0, 0.7 + 0.12 * load
    return crank, blade, follow(pressure, 600.0 * supply**2 / (supply**2 + outlets**2), 2.5, dt)


def buffer_tank(x: State, u: Array, load: float, dt: float) -> State:
    """A tank that one pump fills while another draws a fixed flow, in m and m³/s. The load is more draw."""
    inflow, level = x
    drawn, area = 1.1e-3 + 0.4e-3 * load, 0.2
    return follow(inflow, 3e-3 * u[0] / 50.0, 4.0, dt), np.maximum(level + (inflow - drawn) / area * dt, 0.0)


def buck_converter(x: State, u: Array, load: float, dt: float) -> State:
    """A 24 V supply's switch, choke and capacitor, averaged over a cycle. The load is a second resistor."""
    current, volts = x
    # The diode lets no current flow back, so only the resistors can bring the voltage down.
    current = np.maximum(current + (24.0 * u[0] - 0.4 - 0.25 * current - volts) / 1e-3 * dt, 0.0)
    return current, volts + (current - volts * (1 / 6.0 + load / 12.0)) / 2.2e-3 * dt


_ALL = (
    SimRig(
        name="cooler",
        summary="a plate on a Peltier module, which more input makes colder, in °C",
        physics=cooler,
        sensors=reads(2),
        x0=(24.0, 24.0, 24.0),
        period=1.0,
        u_limits=Span(0.0, 4.0),
        y_limits=Span(-15.0, 45.0),
        working_range=Span(-2.0, 16.0),
        dwell=250,
        noise=0.02,
        quantisation=0.03125,
    ),
    SimRig(
        name="flow_valve",
        summary="the flow through a valve that does most at the start of its travel, in l/min",
        physics=flow_valve,
        sensors=reads(2),
        x0=(0.0, 0.0, 0.0),
        period=0.2,
        u_limits=Span(0.0, 100.0),
        y_limits=Span(-5.0, 70.0),
        working_range=Span(18.0, 52.0),
        dwell=240,
        noise=0.15,
        quantisation=0.05,
        delay=1,
    ),
    SimRig(
        name="pipe_heater",
        summary="hot water at the end of a long pipe, in °C",
        physics=pipe_heater,
        sensors=reads(3),
        x0=(0.0, 12.0, 12.0, 12.0),
        period=1.0,
        u_limits=Span(0.0, 1.0),
        y_limits=Span(2.0, 62.0),
        working_range=Span(30.0, 50.0),
        dwell=300,
        noise=0.04,
        quantisation=0.1,
        delay=28,
    ),
    SimRig(
        name="air_damper",
        summary="a duct's pressure behind a damper with backlash, in Pa",
        physics=air_damper,
        sensors=reads(2),
        x0=(0.0, 0.0, 2.0),
        period=0.5,
        u_limits=Span(0.0, 100.0),
        y_limits=Span(-20.0, 400.0),
        working_range=Span(90.0, 300.0),
        dwell=160,
        noise=0.8,
        quantisation=0.5,
    ),
    SimRig(
        name="buffer_tank",
        summary="a level that integrates, under a pump driven in Hz, in m",
        physics=buffer_tank,
        sensors=reads(1),
        x0=(0.0, 0.0),
        period=2.0,
        u_limits=Span(0.0, 50.0),
        y_limits=Span(-0.1, 1.8),
        working_range=Span(0.5, 1.4),
        dwell=180,
        noise=0.003,
        quantisation=0.002,
        delay=1,
    ),
    SimRig(
        name="buck_converter",
        summary="a power supply whose output filter rings, in V",
        physics=buck_converter,
        sensors=reads(1),
        x0=(0.0, 0.0),
        period=0.0005,
        u_limits=Span(0.0, 0.95),
        y_limits=Span(-1.0, 25.0),
        working_range=Span(5.0, 15.0),
        dwell=160,
        noise=0.01,
        quantisation=0.008,
        substeps=8,
    ),
)

OTHERS = {rig.name: rig for rig in _ALL}
