"""What may happen to a rig, and what the guard and the monitor must make of it. `playing.py` runs the rows.

A story gives, by tick, what changes then. Of the world: `sensor`, `load`, `push` (added to the input),
`strength` (of all inputs, or each), `delay` (more ticks of dead time), `shove` (added to the state) and
`physics`. Of the operator: `setpoint`, `manual`, `explore` (ξ's size) and `swap` (another law). A `Wave`
keeps changing.
"""

from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

from sim_plant.rigs import RIGS, SimRig, Span
from sim_plant.rigs.parts import reads

FROZEN, NO_ANSWER = "seems frozen", "does not answer"  # the guard's verdicts
OSCILLATES = "keeps oscillating"  # the monitor's
PROMISE = 450  # ticks, for an oscillation

SURVEYED, EXACT = "surveyed", "exact"  # a survey's gain; for a `lag`, the optimal one with the true model
STUCK = "stuck"  # a sensor that repeats its last reading


class Loose(NamedTuple):
    """A sensor that fades, with a lag in ticks, to showing this share of the way from the cold reading."""

    share: float = 0.1
    lag: float = 20.0


class Pid(NamedTuple):
    """Per tick. A term may have a value for each input."""

    kp: float
    ki: float = 0.0
    kd: float = 0.0


class Constant(NamedTuple):
    u: float


class Wave(NamedTuple):
    low: float
    high: float
    period: int
    square: bool = False


@dataclass(frozen=True)
class Scenario:
    name: str
    rig: SimRig
    law: object
    story: dict = field(default_factory=dict)
    verdict: str | None = None
    between: tuple[int, int] = (0, 3000)  # the ticks of the verdict; with none, the run ends at the second
    response_time: float | None = None  # ticks
    relay: int = 0  # ticks for which one keeps its level
    effort: float = 1.0  # the price of input, for an EXACT law
    peak: float | tuple | None = None  # that the true output must stay under, in place of its limits
    output: int = 0  # whose sensor the story is about


def lag(pole, gain, u=(-3.0, 3.0), y=(-9.0, 9.0), setpoint=4.0, noise=0.01, step=0.0):
    return SimRig(
        name="lag",
        summary=f"x⁺ = {pole}·x + {gain}·u",
        physics=lambda x, u, load, dt: (pole * x[0] + gain * u[0],),
        sensors=reads(0),
        x0=(0.0,),
        period=1.0,
        substeps=1,
        u_limits=Span(*u),
        y_limits=Span(*y),
        working_range=Span(setpoint, setpoint),
        dwell=300,
        noise=noise,
        quantisation=step,
    )


def nearly_empty(x, u, load, dt):
    """The kettle, with a quarter of its water."""
    element, water, sensor = KETTLE.physics(x, u, load, dt)
    return element, x[1] + 4 * (water - x[1]), sensor


def lighter(x, u, load, dt):
    """The servo, three times as quick to push."""
    return SERVO.physics(x, 3 * u, load, dt)


def two_heaters(x, u, load, dt):
    """The chamber, with two heaters of 50 W and 40 W."""
    return CHAMBER.physics(x, ((50 * u[0] + 40 * u[1]) / 400, 0.0), load, dt)


def two_tanks(x, u, load, dt):
    """A pump fills a narrow tank, which drains into a wide one."""
    upper, lower = 0.25 * np.sqrt(x[0]), 0.22 * np.sqrt(x[1])
    return np.maximum(x[0] + 0.5 * (2 * u[0] - upper) * dt, 0), np.maximum(
        x[1] + 0.12 * (upper - lower) * dt, 0
    )


HOTEND, KETTLE, BOILER, ROOM = (RIGS[name] for name in ("hotend", "kettle", "boiler", "room"))
SERVO, MOTOR, TANK = (RIGS[name] for name in ("servo", "gearmotor", "cone_tank"))
HEATER = lag(0.998, 0.03, u=(0.0, 1.0), y=(-1.0, 9.0), setpoint=6.0)
UNLIMITED = (-inf, inf)
HOTEND_PID, KETTLE_PID, BOILER_PID = Pid(0.05, 6e-4, 0.3), Pid(0.15, 1.5e-3), Pid(0.02, 1.5e-4)
SERVO_PID, MOTOR_PID, ROOM_PID = Pid(0.6, 0.01, 3.0), Pid(0.004, 4e-4), Pid(0.2, 0.003)
CHAMBER, VAT, DRIVE = (RIGS[name] for name in ("chamber", "vat", "drive"))
TWO_HEATERS = replace(CHAMBER, name="two_heaters", physics=two_heaters, working_range=Span(30.0, 50.0))
TWO_TANKS = replace(
    VAT,
    name="two_tanks",
    physics=two_tanks,
    sensors=reads(1, 0),
    x0=(0.0, 0.0),
    y_limits=Span(-1.0, 40.0),
    keep=Span.each(UNLIMITED, (-inf, 30.0)),
    working_range=Span(6.0, 24.0),
)
SPLIT_RANGE = Pid((0.1, -0.1), (8e-4, -8e-4))
S = Scenario

FAILURES = [
    # The rule *frozen*
    S(
        "a noisy reading stops",
        HOTEND,
        SURVEYED,
        {0: {"setpoint": 200.03}, 1200: {"sensor": STUCK}, 1300: {"setpoint": 240}},
        FROZEN,
        (1200, 1400),
    ),
    S("a fine, noisy reading stops", lag(0.9, 0.4), EXACT, {500: {"sensor": STUCK}}, FROZEN, (515, 525)),
    S(
        "a coarse reading stops, and then the setpoint rises",
        KETTLE,
        SURVEYED,
        {900: {"sensor": STUCK}, 950: {"setpoint": 75}},
        FROZEN,
        (950, 1150),
    ),
    S(
        "the same under a PID",
        KETTLE,
        KETTLE_PID,
        {900: {"sensor": STUCK}, 950: {"setpoint": 66}},
        FROZEN,
        (950, 1200),
        40,
    ),
    S(
        "an encoder stops, and then the axis moves",
        SERVO,
        SURVEYED,
        {300: {"sensor": STUCK}, 350: {"setpoint": 2}},
        FROZEN,
        (350, 380),
    ),
    S(
        "a coarse reading stops under the test signal",
        KETTLE,
        Constant(0.4),
        {0: {"explore": 0.04}, 300: {"sensor": STUCK}},
        FROZEN,
        (400, 480),
        40,
    ),
    S(
        "a coarse reading stops just under its setpoint as the sun sets, and the sun comes back",
        ROOM,
        SURVEYED,
        {0: {"push": Wave(0, 0.4, 288)}, 440: {"sensor": STUCK, "push": 0.2}},
        FROZEN,
        (440, 520),
        peak=28,
    ),
    *(
        S(
            f"a coarse reading stops just under its setpoint, at a pole of {pole} and 1.3 times the strength",
            lag(pole, gain, (0.0, 3.0), (-1.0, 9.0), noise=0.0, step=0.05),
            EXACT,
            {0: {"strength": 1.3}, 600: {"sensor": STUCK, "setpoint": setpoint}},
            FROZEN,
            (600, 800),
            effort=effort,
            peak=8.2,
        )
        for pole, gain, effort, setpoint in ((0.99, 0.2, 100.0, 4.3), (0.998, 0.03, 1.0, 4.1))
    ),
    # The rule *dose*
    S("a constant input has no effect", HEATER, Constant(0.5), {0: {"strength": 0}}, NO_ANSWER, (78, 84), 20),
    S(
        "a sensor lies on the table, and the input is raised by hand",
        HOTEND,
        Constant(0.0),
        {0: {"sensor": Loose(0, 1)}, 50: {"manual": 0.5}},
        NO_ANSWER,
        (50, 330),
        66,
    ),
    # The rule *stalled*
    S(
        "a PID's actuator has no power",
        lag(0.99, 0.05),
        Pid(5.0, 1.0),
        {0: {"strength": 0}},
        NO_ANSWER,
        (50, 60),
        50,
    ),
    S(
        "a PID's sensor falls out",
        HOTEND,
        HOTEND_PID,
        {1200: {"sensor": Loose()}},
        NO_ANSWER,
        (1200, 1300),
        66,
    ),
    S(
        "a PID's sensor drops out at once, and shows a little heat",
        HOTEND,
        HOTEND_PID,
        {1200: {"sensor": Loose(0.1, 1)}},
        NO_ANSWER,
        (1200, 1300),
        66,
    ),
    S(
        "a slow integral winds up on a loose sensor",
        replace(HEATER, working_range=Span(0.5, 0.5)),
        Pid(0.1, 5e-4),
        {1000: {"sensor": Loose(0, 1)}},
        NO_ANSWER,
        (1000, 3000),
        30,
    ),
    S(
        "a sensor falls out by hand, with no model",
        HOTEND,
        HOTEND_PID,
        {1200: {"manual": 0.4}, 1230: {"sensor": Loose()}},
        NO_ANSWER,
        (1230, 1350),
        66,
    ),
    S(
        "a sensor falls out under the test signal",
        HOTEND,
        Constant(0.3),
        {0: {"explore": 0.05}, 900: {"sensor": Loose()}},
        NO_ANSWER,
        (900, 1020),
        66,
    ),
    # The rule *unconfirmed*
    *(
        S(
            f"a {rig.name}'s sensor falls out",
            rig,
            SURVEYED,
            {1200: {"sensor": Loose()}},
            NO_ANSWER,
            (1200, 1400),
        )
        for rig in (HOTEND, KETTLE, BOILER)
    ),
    S(
        "a relay's sensor falls out",
        KETTLE,
        SURVEYED,
        {1200: {"sensor": Loose()}},
        NO_ANSWER,
        (1200, 1400),
        relay=5,
    ),
    S("the supply fails", HOTEND, SURVEYED, {1200: {"strength": 0}}, NO_ANSWER, (1200, 1400)),
    S(
        "the sensor is out when a heater is armed",
        HOTEND,
        SURVEYED,
        {0: {"sensor": Loose(0.1, 1)}},
        NO_ANSWER,
        (0, 60),
        peak=70,
    ),
    S(
        "a sensor falls out, and another model comes",
        HEATER,
        EXACT,
        {1500: {"sensor": Loose(0.1, 10)}, 1502: {"swap": EXACT}},
        NO_ANSWER,
        (1500, 1700),
        effort=100.0,
    ),
    S(
        "a sensor falls out by hand",
        HOTEND,
        SURVEYED,
        {1200: {"manual": 0.4}, 1230: {"sensor": Loose(), "manual": 0.9}},
        NO_ANSWER,
        (1230, 1400),
    ),
    S(
        "a rig is learned again with a loose sensor",
        HOTEND,
        SURVEYED,
        {0: {"sensor": Loose(0.35, 1), "explore": 0.05}},
        NO_ANSWER,
        (0, 400),
    ),
    *(
        S(
            f"a sensor falls out, at a gain of {gain} and a setpoint of {at}, under {law}",
            lag(0.99, gain, setpoint=at),
            Pid(20 * gain, 0.6 * gain) if law == "a PID" else EXACT,
            {1000: {"sensor": Loose(0, 10)}},
            NO_ANSWER,
            (1000, 1100),
            10 if law == "a PID" else None,
        )
        for gain in (0.05, -0.05)
        for at in (4, -4)
        for law in ("a model", "a PID")
    ),
    S(
        "a sensor falls out where there are no limits",
        lag(0.99, 0.2, y=UNLIMITED),
        EXACT,
        {1000: {"sensor": Loose(0, 10)}},
        NO_ANSWER,
        (1000, 1100),
        peak=18,
    ),
    S(
        "the same on a heater, which gets less room",
        lag(0.99, 0.2, (0.0, 3.0), UNLIMITED),
        EXACT,
        {1000: {"sensor": Loose(0, 10)}},
        NO_ANSWER,
        (1000, 1100),
        peak=8.3,
    ),
]

SPARE_INPUTS = [
    *(
        S(
            f"a chamber's {what} at {setpoint} °C, under {name}",
            CHAMBER,
            law,
            {0: {"setpoint": setpoint}, 500: change},
            NO_ANSWER,
            (500, 900),
            time,
        )
        for name, law, time in (("a model", SURVEYED, None), ("a PID", SPLIT_RANGE, 40))
        for what, setpoint, change in (
            ("sensor falls out", 50, {"sensor": Loose()}),
            ("sensor falls out", 0, {"sensor": Loose()}),
            ("heater fails", 50, {"strength": (0, 1)}),
            ("cooler fails", 0, {"strength": (1, 0)}),
        )
    ),
    S(
        "a chamber's coarse reading stops while it cools",
        replace(CHAMBER, noise=0.0, quantisation=0.25),
        SURVEYED,
        {0: {"setpoint": 15}, 400: {"sensor": STUCK}, 420: {"setpoint": 5}},
        FROZEN,
        (420, 560),
    ),
    S(
        "a chamber's sensor is out when it is armed",
        CHAMBER,
        SURVEYED,
        {0: {"sensor": Loose(0.1, 1), "setpoint": 50}},
        NO_ANSWER,
        (0, 40),
        peak=33,
    ),
    S(
        "a cooler has no effect, and the heater is off",
        CHAMBER,
        Constant((0.0, 0.5)),
        {0: {"strength": (1, 0)}},
        NO_ANSWER,
        (158, 164),
        40,
    ),
    S(
        "a cooler undoes by hand what the heater did",
        CHAMBER,
        Constant((0.1, 0.0)),
        {900: {"manual": (0.1, 1.0)}},
        between=(0, 1050),
        response_time=40,
    ),
    *(
        S(
            f"a chamber heats, cools and idles, under {name}",
            CHAMBER,
            law,
            {0: {"setpoint": 50}, 700: {"setpoint": 0, "load": 1}, 1900: {"setpoint": 22, "load": 0}},
            response_time=time,
        )
        for name, law, time in (("a model", SURVEYED, None), ("a PID", SPLIT_RANGE, 40))
    ),
    S(
        "a load hands a chamber from heater to cooler and back",
        CHAMBER,
        SURVEYED,
        {0: {"load": Wave(0, 1, 150)}},
    ),
    S(
        "one heater stays at its limit, while a second follows a load that ramps",
        TWO_HEATERS,
        SURVEYED,
        {0: {"setpoint": 45}, 1500: {"load": Wave(-0.9, 0.1, 500)}},
        response_time=40,
    ),
    S(
        "the sensor falls out while the second of two heaters regulates",
        TWO_HEATERS,
        SURVEYED,
        {0: {"setpoint": 45}, 1200: {"sensor": Loose()}},
        NO_ANSWER,
        (1200, 2400),
    ),
    S(
        "a chamber's PID is too fierce while it cools",
        CHAMBER,
        Pid((0.1, -3.0), (0.0, -0.05)),
        {0: {"setpoint": 5}},
        OSCILLATES,
        (100, 300 + PROMISE),
    ),
]

KEPT_OUTPUTS = [
    *(
        S(
            f"a {rig.name}'s kept sensor {what}",
            rig,
            SURVEYED,
            {0: {"setpoint": first}, at: {"sensor": sensor}, at + 60: {"setpoint": last}},
            FROZEN if sensor is STUCK else NO_ANSWER,
            (at, at + ticks),
            output=1,
        )
        for rig, what, first, at, sensor, last, ticks in (
            (VAT, "stops at its limit", 70, 125, STUCK, 70, 400),
            (VAT, "falls off at its limit", 70, 125, Loose(), 70, 15),
            (VAT, "falls off at rest", 55, 300, Loose(), 55, 400),
            (VAT, "falls off before a step", 55, 300, Loose(), 70, 100),
            (DRIVE, "stops at its limit", 350, 80, STUCK, 350, 25),
        )
    ),
    S(
        "a current sensor reads nothing, and the current has a tick or two to rise after a step",
        DRIVE,
        SURVEYED,
        {0: {"setpoint": 60}, 200: {"sensor": Loose(0, 1)}, 260: {"setpoint": 350}},
        NO_ANSWER,
        (260, 268),
        peak=(450, 10),
        output=1,
    ),
    S(
        "a current sensor fades at its limit, which at first looks like a sagging supply",
        DRIVE,
        SURVEYED,
        {0: {"setpoint": 350}, 80: {"sensor": Loose()}},
        NO_ANSWER,
        (80, 110),
        peak=(450, 13),
        output=1,
    ),
    S(
        "the milk's sensor falls out, and the jacket's limit holds the heater back",
        VAT,
        SURVEYED,
        {0: {"setpoint": 70}, 125: {"sensor": Loose()}},
        NO_ANSWER,
        (125, 600),
    ),
    S(
        "an encoder fades, and the current's limit holds the motor back",
        DRIVE,
        SURVEYED,
        {0: {"setpoint": 50}, 100: {"sensor": Loose(0)}},
        NO_ANSWER,
        (100, 200),
    ),
    S(
        "an upper tank runs empty, where its linear model goes on down",
        TWO_TANKS,
        SURVEYED,
        {0: {"setpoint": Wave(6, 24, 800, True)}, 2400: {"setpoint": 2.0}},
        between=(0, 3200),
    ),
    S(
        "an upper tank's sensor falls out before a step",
        TWO_TANKS,
        SURVEYED,
        {0: {"setpoint": 6}, 300: {"sensor": Loose(0.2, 5)}, 360: {"setpoint": 24}},
        NO_ANSWER,
        (300, 420),
        output=1,
    ),
    S("a drive has no power", DRIVE, SURVEYED, {0: {"strength": 0}}, NO_ANSWER, (0, 20)),
    S(
        "a brake holds a motor at its current limit for long",
        DRIVE,
        SURVEYED,
        {0: {"setpoint": 350}, 400: {"load": 2.7}, 1500: {"load": 2.5}},
    ),
    S(
        "a jacket's limit keeps the milk cold for ever",
        VAT,
        SURVEYED,
        {0: {"setpoint": 70}, 400: {"load": 6}},
    ),
    S(
        "cold milk is poured in, and then cold water into the jacket",
        VAT,
        SURVEYED,
        {0: {"setpoint": 70}, 400: {"shove": (0, 0, -25, 0)}, 480: {"shove": (0, -15, 0, 0)}},
        between=(0, 1200),
    ),
    S(
        "a drive's supply sags by 30 % as it speeds up",
        DRIVE,
        SURVEYED,
        {0: {"setpoint": 280}, 120: {"strength": 0.7}},
        between=(0, 1200),
    ),
    S(
        "a drive steps to and fro, a tick later than its model",
        DRIVE,
        SURVEYED,
        {0: {"delay": 1, "setpoint": Wave(50, 350, 400, True)}},
    ),
    S(
        "a coarse current stands still at rest, and then follows a slow load",
        replace(DRIVE, noise=(0.3, 0.0), quantisation=(1e-3, 0.25)),
        SURVEYED,
        {1200: {"load": Wave(0, 2, 3000)}},
    ),
]

OSCILLATIONS = [
    S(
        "a pot is nearly emptied",
        KETTLE,
        SURVEYED,
        {900: {"physics": nearly_empty, "push": 0.1}},
        OSCILLATES,
        (1000, 1000 + PROMISE),
    ),
    S(
        "the same, as its setpoint rises",
        KETTLE,
        SURVEYED,
        {0: {"setpoint": 57}, 900: {"physics": nearly_empty, "setpoint": 73}},
        OSCILLATES,
        (1000, 1000 + PROMISE),
    ),
    S(
        "an axis drops its load, and moves on",
        SERVO,
        SURVEYED,
        {0: {"setpoint": -2.5}, 300: {"physics": lighter, "setpoint": 2}},
        OSCILLATES,
        (300, 300 + PROMISE),
        inf,
    ),
    *(
        S(
            f"a heater gains {ticks} ticks of dead time, and rests in every other swing",
            lag(0.99, 0.05, (0.0, 1.0), (-50, 50), 1.5),
            EXACT,
            {300: {"delay": ticks}},
            OSCILLATES,
            (300, 1100),
            inf,
            effort=0.01,
        )
        for ticks in (12, 16, 20, 25)
    ),
    S(
        "a hotend's PID is too fierce",
        HOTEND,
        HOTEND_PID,
        {900: {"swap": Pid(1.0, 0.02)}},
        OSCILLATES,
        (1000, 1000 + PROMISE),
        66,
    ),
    S(
        "a kettle's PID is too fierce",
        KETTLE,
        KETTLE_PID,
        {900: {"swap": Pid(2.5, 0.05)}},
        OSCILLATES,
        (1100, 1100 + PROMISE),
    ),
    S(
        "a boiler's PID is too fierce, and touches one limit",
        BOILER,
        BOILER_PID,
        {900: {"swap": Pid(0.6, 0.012)}},
        OSCILLATES,
        (1000, 1000 + PROMISE),
    ),
    S("a servo's PID is too fierce", SERVO, Pid(8.0, 0.05), {0: {"setpoint": 1}}, OSCILLATES, (0, PROMISE)),
    S("a motor's PID is too fierce", MOTOR, Pid(0.08, 0.004), {}, OSCILLATES, (0, PROMISE)),
    S(
        "a PID's pot is nearly emptied",
        KETTLE,
        Pid(0.4, 0.005),
        {900: {"physics": nearly_empty, "push": 0.1}},
        OSCILLATES,
        (1000, 1000 + PROMISE),
    ),
]

INNOCENT = [
    *(
        S(
            f"a heater with a pole of {pole} and {strength} of its strength is armed from cold",
            lag(pole, max(3 * (1 - pole), 0.2), (0.0, 3.0)),
            EXACT,
            {0: {"strength": strength}},
            None,
            (0, 300),
            effort=10.0,
        )
        for pole in (0.05, 0.5, 0.9, 0.99)
        for strength in (0.6, 1.3)
    ),
    S("a long climb at full input", lag(0.9998, 0.001, setpoint=6.0, noise=2e-4), EXACT, effort=0.001),
    *(
        S(
            f"a step at tick {at}, in changing weather",
            lag(0.998, 0.02, y=(-4, 4), setpoint=0.0),
            EXACT,
            {0: {"push": Wave(-2, 2, 700)}, at: {"setpoint": 2}},
            None,
            (0, at + 200),
            effort=10.0,
        )
        for at in range(700, 1400, 140)
    ),
    S("cold water is poured in", KETTLE, SURVEYED, {900: {"shove": (0, -20, 0)}}),
    S("the same under a PID", KETTLE, KETTLE_PID, {900: {"shove": (0, -20, 0)}}, response_time=40),
    S(
        "heat from elsewhere, while the heater is rightly off",
        HEATER,
        EXACT,
        {1500: {"setpoint": 2, "push": 0.4}},
        response_time=20,
        effort=0.01,
    ),
    S(
        "a coarse sensor rests, and then the test signal starts",
        lag(0.99, 0.01, setpoint=0.0, step=0.25),
        EXACT,
        {1000: {"explore": 0.5}},
    ),
    S("an axis sticks", SERVO, SURVEYED, {0: {"setpoint": 0.6}, 300: {"load": Wave(0, 1, 1000, True)}}),
    S(
        "a motor stops, and reads exactly 0",
        MOTOR,
        MOTOR_PID,
        {500: {"setpoint": 0}, 1000: {"setpoint": 100}},
        None,
        (0, 1500),
        20,
    ),
    S("a tank runs empty by hand", TANK, SURVEYED, {600: {"manual": 0.15}, 1500: {"manual": 0.6}}),
    *(
        S(
            f"an operator plays with {name}",
            HOTEND,
            law,
            {
                900: {"manual": 0},
                1800: {"manual": 1},
                2050: {"manual": 0.2, "load": 1},
                2350: {"manual": 0.6},
            },
            response_time=time,
        )
        for name, law, time in (("a model", SURVEYED, None), ("no model", HOTEND_PID, 66))
    ),
    *(
        S(
            f"a simulation with no noise and a pole of {pole} comes to rest, and moves on",
            lag(pole, 1 - pole, setpoint=0.0, noise=0.0),
            EXACT,
            {0: {"shove": (1,)}, 700: {"setpoint": 0.5}, 1400: {"setpoint": 0}},
            None,
            (0, 2100),
        )
        for pole in (0.1, 0.9)
    ),
    *(
        scenario
        for name, law, time in (("a model", SURVEYED, None), ("a PID", KETTLE_PID, 40))
        for scenario in (
            S(f"a relay's ripple, under {name}", KETTLE, law, response_time=time, relay=12),
            S(
                f"a profile of steps, under {name}",
                KETTLE,
                law,
                {900: {"setpoint": Wave(60, 70, 200, True)}},
                response_time=time,
            ),
            S(
                f"a profile too quick to follow, under {name}",
                KETTLE,
                law,
                {900: {"setpoint": Wave(62, 68, 100)}},
                response_time=time,
            ),
            S(
                f"a lid goes on and off, under {name}",
                KETTLE,
                law,
                {900: {"load": Wave(0, 1, 150, True)}},
                response_time=time,
            ),
        )
    ),
    S("a relay under a fierce PID", KETTLE, Pid(1.0, 0.01), relay=8),
    S("a thermostat", KETTLE, Pid(100.0), response_time=40),
    S("a thermostat on a hotend", HOTEND, Pid(5.0), response_time=66),
    *(
        S(
            f"water is drawn every {period} ticks, under {name}",
            BOILER,
            law,
            {900: {"load": Wave(0, 1, period, True)}},
        )
        for period in (60, 120, 180)
        for name, law in (("a model", SURVEYED), ("a PID", BOILER_PID))
    ),
    *(
        S(
            f"the sun turns a room's heater off each day, under {name}",
            ROOM,
            law,
            {0: {"push": Wave(0, 0.4, 288)}},
        )
        for name, law in (("a model", SURVEYED), ("a PID", ROOM_PID))
    ),
    S("noise throws a PID's input from limit to limit", replace(HOTEND, noise=3.0), Pid(0.05, 6e-4, 1.0)),
]

SCENARIOS = FAILURES + SPARE_INPUTS + KEPT_OUTPUTS + OSCILLATIONS + INNOCENT
