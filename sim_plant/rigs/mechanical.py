"""The rigs that move something. A position takes the new speed, so no energy creeps in."""

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs.parts import encoder_speed, follow, reads, with_friction
from sim_plant.rigs.rig import Span, StartPid, State, sim_rig

_WINDING_LAG = 0.004  # seconds
_GRAVITY = 9810.0  # mm/s²


@sim_rig(
    summary="the level in a conical tank whose pump has a dead band, in m",
    sensors=reads(1),
    x0=(0.0, 0.0),
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-0.05, 0.8),
    working_range=Span(0.1, 0.6),
    dwell=300,
    noise=0.002,
    quantisation=0.001,
)
def cone_tank(x: State, u: Array, load: float, dt: float) -> State:
    """In metres and m³/s. The load is a leak beside the drain."""
    inflow, level = x
    dead_band, full_flow = 0.2, 4e-4
    delivery = full_flow * np.maximum(u[0] - dead_band, 0.0) / (1.0 - dead_band)
    outflow = (3.2e-4 + 6e-5 * load) * np.sqrt(level)
    surface = np.pi * (0.03 + 0.12 * level) ** 2
    return follow(inflow, delivery, 2.0, dt), np.maximum(level + (inflow - outflow) / surface * dt, 0.0)


@sim_rig(
    summary="the speed of a motor with dry friction and a coarse encoder, in rad/s",
    sensors=encoder_speed(2, count=0.02),
    x0=(0.0, 0.0, 0.0),
    period=0.01,
    u_limits=Span(-1.0, 1.0),
    y_limits=Span(-400.0, 400.0),
    working_range=Span(10.0, 240.0),
    dwell=100,
)
def gearmotor(x: State, u: Array, load: float, dt: float) -> State:
    """In radians. The load is a brake, which adds to the dry friction."""
    drive, speed, angle = x
    brake = 300.0 * load
    acceleration = 2500.0 * drive - speed / 0.14
    speed = with_friction(speed, acceleration, dt, kinetic=300.0 + brake, static=450.0 + brake)
    return follow(drive, u[0], _WINDING_LAG, dt), speed, angle + speed * dt


@sim_rig(
    summary="the angle of a motor with dry friction, in rad",
    sensors=reads(2),
    x0=(0.0, 0.0, 0.0),
    period=0.01,
    u_limits=Span(-1.0, 1.0),
    y_limits=Span(-6.0, 6.0),
    working_range=Span(-3.0, 3.0),
    dwell=150,
    quantisation=0.003,
)
def servo(x: State, u: Array, load: float, dt: float) -> State:
    """In radians. The load is a weight that hangs from the axis."""
    drive, speed, angle = x
    acceleration = 250.0 * drive - speed / 0.1 - 50.0 * load
    speed = with_friction(speed, acceleration, dt, kinetic=18.0, static=27.0)
    return follow(drive, u[0], _WINDING_LAG, dt), speed, angle + speed * dt


@sim_rig(
    summary="a lightly damped arm that a propeller lifts, in degrees",
    sensors=reads(2, scale=np.degrees(1.0)),
    x0=(0.0, 0.0, 0.0),
    period=0.02,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-60.0, 110.0),
    working_range=Span(15.0, 70.0),
    dwell=200,
    noise=0.05,
    quantisation=0.09,
)
def propeller_arm(x: State, u: Array, load: float, dt: float) -> State:
    """In radians from hanging straight down. The load is a wind against the thrust."""
    rotor, speed, angle = x
    thrust, weight, drag = 75.0 * rotor**2, 45.0 * np.sin(angle), 0.9 * speed
    speed = speed + (thrust - weight - drag - 5.0 * load) * dt
    return follow(rotor, u[0], 0.06, dt), speed, angle + speed * dt


@sim_rig(
    summary="the gap between an electromagnet and the ball that it holds up, in mm",
    sensors=reads(2),
    x0=(1.0, 0.0, 10.0),
    period=0.002,
    u_limits=Span(0.0, 2.5),
    y_limits=Span(3.0, 18.0),
    working_range=Span(7.0, 13.0),
    dwell=300,
    noise=0.004,
    quantisation=0.005,
    start_pid=StartPid(u0=1.0, setpoint=10.0, kp=-0.13, ki=-0.2, kd=-0.004),
)
def maglev(x: State, u: Array, load: float, dt: float) -> State:
    """In mm below the coil, where one ampere balances the ball at 10. The load is a tenth more weight."""
    current, speed, gap = x
    pull = (16.0 * current / (gap + 6.0)) ** 2  # in weights of the ball
    speed = speed + (_GRAVITY * (1.0 + 0.1 * load - pull) - 0.5 * speed) * dt
    return follow(current, u[0], 0.003, dt), speed, np.minimum(np.maximum(gap + speed * dt, 0.0), 30.0)


@sim_rig(
    summary="a flywheel's speed in rad/s, on a motor that may draw 6 A and would draw 24",
    sensors=reads(1, 0),
    x0=(0.0, 0.0),
    period=0.001,
    input_names=("voltage",),
    output_names=("speed", "current"),
    roles=("held", "free"),
    u_limits=Span(-24.0, 24.0),
    y_limits=Span.each((-450.0, 450.0), (-9.0, 9.0)),
    keep=Span.each((-np.inf, np.inf), (-6.0, 6.0)),
    working_range=Span(50.0, 350.0),
    dwell=300,
    noise=(0.3, 0.04),
)
def drive(x: State, u: Array, load: float, dt: float) -> State:
    """In SI units, with a winding of one ohm. The load is a brake."""
    current, speed = x
    motor_constant, inertia = 0.05, 2e-4
    torque = motor_constant * current - 5e-5 * speed - 0.12 * load
    speed = with_friction(speed, torque / inertia, dt, kinetic=40.0, static=60.0)
    return follow(current, u[0] - motor_constant * speed, _WINDING_LAG, dt), speed
