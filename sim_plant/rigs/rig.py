"""A simulated rig: its physics, its sensors, and what its owner would know of it."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from protocol.arrays import Array
from protocol.errors import BadInput
from protocol.schema import validate
from sim_plant.models import Flaws
from sim_plant.plants import FlawedPlant

# An entry for each state variable. An entry is a number, or an array with one for each copy of the rig.
State = Sequence[Array]
# (state, inputs, load from 0 to 1, seconds) -> the state after that short time
Physics = Callable[[State, Array, float, float], State]
# (state, the state one period ago, the period) -> the outputs, before noise and rounding
Sensors = Callable[[State, State, float], State]
# A number that stands for all the channels, or an array with one for each
PerChannel = Any

_MOST_SUBSTEPS = 1000  # beyond it a sample takes too long to compute
_LONGEST_DELAY = 10_000  # ticks
_SLOW_PERIOD = 0.1  # seconds; nobody wants to sit through such a rig in real time


class Span(NamedTuple):
    low: PerChannel
    high: PerChannel

    @classmethod
    def each(cls, *pairs: tuple[float, float]) -> Self:
        """From a (least, greatest) for each channel."""
        return cls(*np.array(pairs, dtype=float).T)

    @property
    def width(self) -> PerChannel:
        return self.high - self.low

    def at(self, share: PerChannel) -> PerChannel:
        return self.low + share * self.width

    def rows(self, channels: int) -> Array:
        """2 x channels: the least and the greatest."""
        return np.array([np.full(channels, end, dtype=float) for end in self])


@dataclass(frozen=True)
class StartPid:
    """A rough PID for a rig that falls over by itself, in the units of `learning.pid`."""

    u0: float
    setpoint: float
    kp: float | list[float]  # a list sums the outputs into the only input
    ki: float | list[float]
    kd: float | list[float]

    @property
    def table(self) -> dict[str, Any]:
        """The value of `learning.pid`."""
        return {"kp": self.kp, "ki": self.ki, "kd": self.kd, "setpoint": self.setpoint}


@dataclass(frozen=True, kw_only=True)
class SimRig:
    """It has `channels` inputs. Without `roles` it has as many outputs, and all are held."""

    name: str
    summary: str
    physics: Physics
    sensors: Sensors
    x0: tuple[float, ...]  # before anything has been switched on
    period: float
    u_limits: Span
    y_limits: Span
    working_range: Span  # of the held outputs' setpoints
    dwell: int  # ticks in which a well-tuned loop completes a step
    keep: Span | None = None  # of all the outputs; infinite for one that its owner does not mind
    roles: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    noise: PerChannel = 0.0  # standard deviation
    quantisation: PerChannel = 0.0  # the sensor's step; 0 for none
    delay: int = 0  # ticks before an input acts
    channels: int = 1
    substeps: int = 4  # of the physics in each period
    start_pid: StartPid | None = None

    @property
    def outputs(self) -> int:
        return len(self.roles) or self.channels

    @property
    def held(self) -> list[int]:
        """Indices into the outputs."""
        return [j for j in range(self.outputs) if not self.roles or self.roles[j] == "held"]

    @property
    def bounds(self) -> dict[str, Array]:
        """The rows of each span, by the stem of its two keys in the rig file."""
        bounds = {"u": self.u_limits.rows(self.channels), "y": self.y_limits.rows(self.outputs)}
        bounds["setpoint"] = self.working_range.rows(len(self.held))
        return bounds | ({"keep": self.keep.rows(self.outputs)} if self.keep else {})

    def at_period(self, period: float) -> Self:
        """The same rig at another rate. What is counted in ticks keeps its length in seconds."""
        ratio = period / self.period
        substeps, delay = self.substeps * ratio, self.delay / ratio
        if substeps > _MOST_SUBSTEPS or delay > _LONGEST_DELAY:
            raise BadInput(f"a period of {period:g} s is too far from the {self.period:g} s of {self.name}")
        dwell = math.ceil(self.dwell / ratio)
        return replace(self, period=period, substeps=math.ceil(substeps), delay=round(delay), dwell=dwell)


def sim_rig(**facts: Any) -> Callable[[Physics], SimRig]:
    """Makes a rig of the physics that it decorates, and under that name."""
    return lambda physics: SimRig(name=physics.__name__, physics=physics, **facts)


def how_to_run(rig: SimRig, place: list[str], host_clock: bool) -> str:
    """The commands that put a daemon on the rig. `place` holds the flags with which `init` finds it."""
    flags = [*place, "--period", f"{rig.period:g}"]
    texts = {"--inputs": rig.input_names, "--outputs": rig.output_names, "--roles": rig.roles}
    for flag, words in texts.items():
        flags += [flag, ",".join(words)] if words else []
    for stem, (low, high) in rig.bounds.items():
        flags += [f"--{stem}-min", _listed(low), f"--{stem}-max", _listed(high)]
    lines = [f"It is {rig.summary}. In another terminal:", f"  etaloop init {shlex.join(flags)}"]
    if rig.start_pid:
        lines[-1] += f" --u0 {rig.start_pid.u0:g}"
        numbers = ", ".join(f"{key} = {value}" for key, value in rig.start_pid.table.items())
        lines.append(f"  # It falls by itself, so add under [learning] in rig.toml: pid = {{{numbers}}}")
    hurry = " --lockstep" if host_clock and rig.period >= _SLOW_PERIOD else ""
    return "\n".join([*lines, f"  etaloop run rig.toml --arm{hurry}"])


def _listed(values: Array) -> str:
    return ",".join(f"{value:g}" for value in (values if len(set(values)) > 1 else values[:1]))


class Simulation(FlawedPlant):
    """A rig in motion. `load` and `strength` may be changed between ticks. `flaws` replace the rig's own."""

    def __init__(self, rig: SimRig, seed: int = 0, copies: int | None = None, **flaws: Any) -> None:
        noise, step = np.ravel(rig.noise).tolist(), np.ravel(rig.quantisation).tolist()
        own = {"sensor_noise": noise, "quantisation": step, "delay": rig.delay, "seed": int(seed)}
        shape = () if copies is None else (copies,)
        super().__init__(validate(Flaws, own | flaws), np.zeros((rig.channels, *shape)), rig.outputs)
        u_limits = rig.bounds["u"].reshape(2, *self._low.shape)
        self._low, self._high = np.clip([self._low, self._high], *u_limits)
        self.rig, self.load = rig, False
        self.x: State = [np.full(shape, value, dtype=float) for value in rig.x0]
        self._x_before: State = self.x

    @property
    def true(self) -> Array:
        return np.array(self.rig.sensors(self.x, self._x_before, self.rig.period))

    def _advance(self, u: Array) -> None:
        rig, self._x_before = self.rig, self.x
        for _ in range(rig.substeps):
            self.x = rig.physics(self.x, u, float(self.load), rig.period / rig.substeps)
