"""Rigs that one PID does not serve. The physics is textbook, and the numbers are typical.

`SHAPES` has these six and the three of `etaloop plant`. `LOOPS` has its other ten.
"""

import numpy as np

from sim_plant.rigs import RIGS, Span, StartPid
from sim_plant.rigs.parts import follow, radiated, reads, with_friction
from sim_plant.rigs.rig import sim_rig

GRAVITY = 9.81
ANYWHERE = (-np.inf, np.inf)
# (dwells, share of the working range), for the rigs that follow a profile in place of steps
PROFILES = {
    "reflow": [(0, 0.05), (0.2, 0.05), (0.6, 0.5), (1.1, 0.65), (1.4, 1), (1.55, 1), (2.7, 0.05), (3, 0.05)],
    "stage": [
        (0, 0.1), (0.3, 0.1), (0.7, 0.9), (1, 0.9), (1.2, 0.5), (1.5, 0.5), (1.6, 0.6), (1.9, 0.6),
        (2.2, 0.1), (2.5, 0.1),
    ],
}  # fmt: skip


@sim_rig(
    summary="Wood and Berry's distillation column (1973), with a dead time of its own on each path",
    sensors=lambda x, *_: [x[0] + x[1] + x[4], x[2] + x[3] + x[5]],
    x0=(0.0,) * 26,
    period=30.0,
    channels=2,
    u_limits=Span(-0.5, 0.5),
    y_limits=Span(-4.0, 4.0),
    working_range=Span(-1.0, 1.0),
    dwell=200,
    noise=0.004,
    substeps=1,
)
def column(x, u, load, dt):
    """Six lags, and then the past inputs, newest first. They count ticks, so the period is fixed."""
    lags, reflux, steam = x[:6], x[6:20], x[20:]
    paths = [
        (12.8 * reflux[1], 1002.0),
        (-18.9 * steam[5], 1260.0),
        (6.6 * reflux[13], 654.0),
        (-19.4 * steam[5], 864.0),
        (0.76 * load, 894.0),
        (0.98 * load, 792.0),
    ]
    lags = [follow(value, target, lag, dt) for value, (target, lag) in zip(lags, paths, strict=True)]
    return [*lags, u[0], *reflux[:-1], u[1], *steam[:-1]]


@sim_rig(
    summary="three zones of an extruder, which warm each other, in °C",
    sensors=reads(3, 4, 5),
    x0=(0.0, 0.0, 0.0, 22.0, 22.0, 22.0),
    period=5.0,
    channels=3,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(0.0, 280.0),
    working_range=Span(170.0, 210.0),
    dwell=200,
    noise=0.08,
    substeps=2,
)
def barrel(x, u, load, dt):
    """The load is the screw, which carries heat down the line from a feed at 60 °C."""
    bands, zones = [], []
    for i in range(3):
        zone, upstream = x[3 + i], x[2 + i] if i else 60.0
        conducted = sum(2.0 * (x[3 + j] - zone) for j in (i - 1, i + 1) if 0 <= j < 3)
        gained = x[i] - 0.9 * (zone - 22.0) + conducted + 0.25 * load * (upstream - zone)
        bands.append(follow(x[i], 400.0 * u[i], 45.0, dt))
        zones.append(zone + gained / 900.0 * dt)
    return bands + zones


@sim_rig(
    summary="a hook's place in m, on a rope of 1 m that may swing by 6°",
    sensors=lambda x, *_: [x[1] + np.sin(x[3]), np.degrees(x[3])],
    x0=(0.0,) * 4,
    period=0.04,
    roles=("held", "free"),
    u_limits=Span(-1.0, 1.0),
    y_limits=Span.each((-2.0, 2.0), (-12.0, 12.0)),
    keep=Span.each(ANYWHERE, (-6.0, 6.0)),
    working_range=Span(-1.0, 1.0),
    dwell=200,
    noise=(0.001, 0.03),
)
def crane(x, u, load, dt):
    """The input is the speed that the trolley is asked for. The load is wind on the hook."""
    speed, trolley, rate, angle = x
    push = (u[0] - speed) / 0.25
    rate = rate + (-GRAVITY * np.sin(angle) - push * np.cos(angle) - 0.05 * rate + 0.15 * load) * dt
    return speed + push * dt, trolley + speed * dt, rate, angle + rate * dt


@sim_rig(
    summary="a cart's place in m, under a pole that may lean by 8°",
    sensors=lambda x, *_: [x[1], np.degrees(x[3])],
    x0=(0.0,) * 4,
    period=0.01,
    roles=("held", "free"),
    u_limits=Span(-1.0, 1.0),
    y_limits=Span.each((-1.0, 1.0), (-20.0, 20.0)),
    keep=Span.each(ANYWHERE, (-8.0, 8.0)),
    working_range=Span(-0.4, 0.4),
    dwell=400,
    noise=(0.0002, 0.01),
    start_pid=StartPid(u0=0.0, setpoint=0.0, kp=[-0.2, -0.06], ki=0.0, kd=[-0.5, -0.012]),
)
def cart_pole(x, u, load, dt):
    """The load is a slope of the track."""
    speed, cart, rate, angle = x
    push = 8.0 * u[0] - 1.5 * speed + 0.4 * load
    rate = rate + (GRAVITY * np.sin(angle) - push * np.cos(angle)) / 0.6 * dt
    speed = speed + push * dt
    return speed, cart + speed * dt, rate, angle + rate * dt


@sim_rig(
    summary="a small soldering oven, whose elements are slow to glow and to fade, in °C",
    sensors=reads(2),
    x0=(25.0, 25.0, 25.0),
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(0.0, 290.0),
    working_range=Span(70.0, 235.0),
    dwell=220,
    noise=0.15,
    substeps=2,
)
def reflow(x, u, load, dt):
    """The load is a tray of boards."""
    element, air, probe = x
    passed, lost = 9.0 * (element - air), 3.2 * (air - 25.0) + radiated(air, 25.0, 2e-9)
    return (
        element + (1800.0 * u[0] - passed) / 220.0 * dt,
        air + (passed - lost) / (330.0 + 60.0 * load) * dt,
        follow(probe, air, 4.0, dt),
    )


@sim_rig(
    summary="a carriage's place in mm, behind a belt that rings at 9 Hz",
    sensors=reads(3),
    x0=(0.0,) * 4,
    period=0.004,
    u_limits=Span(-1.0, 1.0),
    y_limits=Span(-120.0, 120.0),
    working_range=Span(-50.0, 50.0),
    dwell=250,
    noise=0.005,
)
def stage(x, u, load, dt):
    """The load is a cable, which pulls like a spring."""
    motor_speed, motor, speed, place = x
    belt = 1600.0 * (motor - place) + 4.0 * (motor_speed - speed)
    push = 9000.0 * u[0] - 12.0 * motor_speed - belt
    motor_speed = with_friction(motor_speed, push, dt, kinetic=60.0, static=80.0)
    speed = speed + (belt - 3.0 * load * (place + 50.0)) * dt
    return motor_speed, motor + motor_speed * dt, speed, place + speed * dt


_BUILT_IN = RIGS["chamber"], RIGS["vat"], RIGS["drive"]
SHAPES = {rig.name: rig for rig in (*_BUILT_IN, column, barrel, crane, cart_pole, reflow, stage)}
LOOPS = {name: rig for name, rig in RIGS.items() if name not in SHAPES}
