"""Simulators that other people wrote, each cut down to one input. The first output is the held one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol

import numpy as np

from sim_plant.rigs import Span, StartPid
from tests.support.lockstep import Setback


class Simulator(Protocol):
    @property
    def output(self) -> float | list[float]: ...

    def advance(self, u: float) -> None:
        """Hold u for one period."""


class Cessna:
    """From the elevator, about its trim, to the pitch in degrees. The throttle stays, so the speed varies."""

    FRAMES = 6  # of JSBSim's in each period
    # The spiral mode would roll it over within minutes, so the ailerons keep the wings level.
    ROLL_GAIN, ROLL_DAMPING = 2.0, 0.5

    def __init__(self, period: float) -> None:
        jsbsim = import_module("jsbsim")
        jsbsim.FGJSBBase().debug_lvl = 0
        self._model = model = jsbsim.FGFDMExec(None)
        model.load_model("c172p")
        model.disable_output()
        model.set_dt(period / self.FRAMES)
        model["ic/h-sl-ft"], model["ic/vc-kts"], model["ic/gamma-deg"] = 5000.0, 90.0, 0.0
        model.run_ic()
        model["propulsion/set-running"] = -1  # every engine
        model["fcs/mixture-cmd-norm"] = 0.85
        model["simulation/do_simple_trim"] = 1  # in all axes
        self._aileron_trim = model["fcs/aileron-cmd-norm"]

    @property
    def output(self) -> float:
        return self._model["attitude/theta-deg"]

    def advance(self, u: float) -> None:
        model = self._model
        model["fcs/elevator-cmd-norm"] = u
        for _ in range(self.FRAMES):
            roll, rate = model["attitude/phi-rad"], model["velocities/p-rad_sec"]
            model["fcs/aileron-cmd-norm"] = (
                self._aileron_trim - self.ROLL_GAIN * roll - self.ROLL_DAMPING * rate
            )
            model.run()


class SeriesMotor:
    """From the duty cycle to the speed in rad/s. The torque goes with the square of the current."""

    def __init__(self, period: float) -> None:
        # The daemon does not see the current, so a current limit must not end the episode.
        made = import_module("gym_electric_motor").make(
            "Cont-SC-SeriesDc-v0", tau=period, constraints=(), visualization=()
        )
        self._environment = made.unwrapped
        self._speed = self._environment.state_names.index("omega")
        (self._state, _), _ = self._environment.reset(seed=0)

    @property
    def output(self) -> float:
        return float(self._state[self._speed] * self._environment.limits[self._speed])

    def advance(self, u: float) -> None:
        (self._state, _), *_ = self._environment.step(np.array([u]))


class MagnetMotor:
    """From the duty cycle to the speed in rad/s and the current in A, with the simulator's own numbers.

    Full duty would draw 3,750 A at rest. The simulator ends its episode at 210 A, and looks at each of its
    own steps, so also between the daemon's samples.
    """

    def __init__(self, period: float) -> None:
        made = import_module("gym_electric_motor").make("Cont-SC-PermExDc-v0", visualization=())
        self._environment = made.unwrapped
        self._step, self._steps_taken = self._environment.physical_system.tau, 0
        self._steps_per_period = round(period / self._step)
        self._read = [self._environment.state_names.index(name) for name in ("omega", "i")]
        (self._state, _), _ = self._environment.reset(seed=0)

    @property
    def output(self) -> list[float]:
        return (self._state * self._environment.limits)[self._read].tolist()

    def advance(self, u: float) -> None:
        for _ in range(self._steps_per_period):
            (self._state, _), _, ended, *_ = self._environment.step(np.array([u]))
            self._steps_taken += 1
            if ended:
                speed, current = self.output
                when = f"after {self._steps_taken * self._step:.4f} s"
                raise Setback("the simulator's limit", f"{current:.0f} A at {speed:.0f} rad/s, {when}")


class Pendulum:
    """From the torque to the angle from upright, in degrees. Full torque holds it at 23 and no further."""

    def __init__(self, period: float) -> None:
        self._environment = import_module("gymnasium").make("Pendulum-v1").unwrapped
        self._environment.dt = period
        self._seen, _ = self._environment.reset(seed=0, options={"x_init": 0.02, "y_init": 0.02})

    @property
    def output(self) -> float:
        cosine, sine, _ = self._seen
        return math.degrees(math.atan2(sine, cosine))

    def advance(self, u: float) -> None:
        self._seen, *_ = self._environment.step(np.array([u]))


@dataclass(frozen=True, kw_only=True)
class OutsidePlant:
    name: str
    module: str  # that must be installed
    build: Callable[[float], Simulator]  # from the period
    unit: str
    period: float
    u_limits: Span
    y_limits: Span
    working_range: Span
    dwell: int  # ticks for each step
    noise: float | tuple[float, ...]  # added to the outputs, since the simulators have none
    start_pid: StartPid | None = None
    roles: tuple[str, ...] = ()
    keep: Span | None = None


_ALL = (
    OutsidePlant(
        name="cessna",
        module="jsbsim",
        build=Cessna,
        unit="deg",
        period=0.05,
        u_limits=Span(-0.5, 0.5),
        y_limits=Span(-25.0, 25.0),
        working_range=Span(-3.0, 7.0),
        dwell=600,
        noise=0.02,
    ),
    OutsidePlant(
        name="series_motor",
        module="gym_electric_motor",
        build=SeriesMotor,
        unit="rad/s",
        period=0.005,
        u_limits=Span(0.0, 1.0),
        y_limits=Span(-20.0, 380.0),
        working_range=Span(40.0, 250.0),
        dwell=300,
        noise=0.3,
    ),
    OutsidePlant(
        name="magnet_motor",
        module="gym_electric_motor",
        build=MagnetMotor,
        unit="rad/s",
        period=0.001,
        roles=("held", "free"),
        u_limits=Span(-1.0, 1.0),
        y_limits=Span.each((-400.0, 400.0), (-210.0, 210.0)),
        working_range=Span(40.0, 280.0),
        dwell=400,
        noise=(0.1, 0.5),
    ),
    OutsidePlant(
        name="pendulum",
        module="gymnasium",
        build=Pendulum,
        unit="deg",
        period=0.05,
        u_limits=Span(-2.0, 2.0),
        y_limits=Span(-30.0, 30.0),
        working_range=Span(-12.0, 12.0),
        dwell=200,
        noise=0.03,
        start_pid=StartPid(u0=0.0, setpoint=0.0, kp=0.18, ki=0.05, kd=0.04),
    ),
)

PLANTS = {plant.name: plant for plant in _ALL}
