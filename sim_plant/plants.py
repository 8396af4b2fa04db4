"""Things that can be played as a plant: a linear model, or a user's function."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from protocol.arrays import Array
from protocol.errors import BadInput
from sim_plant.models import Flaws, Model


class Plant(Protocol):
    inputs: int
    outputs: int

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        """Sample y(k), then hold u for one period. Returns y(k) and the input as it was applied."""


class FlawedPlant(ABC):
    """A plant behind imperfect sensors and actuators. `u0` acts until the first input has come through."""

    def __init__(self, flaws: Flaws, u0: Array) -> None:
        self.inputs, self.outputs = len(u0), len(flaws.sensor_noise)
        self._flaws = flaws
        self._random = np.random.default_rng(flaws.seed)
        self._on_the_way = deque([u0] * flaws.delay)
        self._noisy, self._disturbed = flaws.sensor_noise.any(), flaws.disturbance.any()
        self._quantised = np.flatnonzero(flaws.quantisation)

    @np.errstate(all="ignore")  # a diverging plant reports infinity, and the daemon faults
    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        flaws = self._flaws
        y = self._sense() + flaws.sensor_offset
        if self._noisy:
            y += flaws.sensor_noise * self._random.standard_normal(self.outputs)
        for i in self._quantised:
            y[i] = flaws.quantisation[i] * np.round(y[i] / flaws.quantisation[i])
        applied = self._limit(u)
        self._on_the_way.append(applied)
        acting = self._on_the_way.popleft()
        if self._disturbed:
            acting = acting + flaws.disturbance * self._random.standard_normal(self.inputs)
        self._advance(acting)
        return y.tolist(), applied.tolist()

    def _limit(self, u: list[float]) -> Array:
        return np.minimum(np.maximum(u, self._flaws.saturation[0]), self._flaws.saturation[1])

    @abstractmethod
    def _sense(self) -> Array:
        """The true outputs. Called once before each `_advance`."""

    @abstractmethod
    def _advance(self, u: Array) -> None:
        """Hold u for one period."""


class LinearPlant(FlawedPlant):
    def __init__(self, model: Model) -> None:
        super().__init__(model, np.zeros(model.B.shape[1]))
        self.x = model.x0.copy()
        self._model = model

    def _sense(self) -> Array:
        return self._model.C.dot(self.x)

    def _advance(self, u: Array) -> None:
        self.x = self._model.A.dot(self.x) + self._model.B.dot(u)


Outputs = Array | Sequence[float] | float


class FunctionPlant:
    """`advance(u)` moves the plant on by one period and returns the outputs at its end."""

    def __init__(self, advance: Callable[[Array], Outputs], inputs: int, y0: Outputs) -> None:
        self._advance = advance
        self._y: list[float] = np.asarray(y0, dtype=float).ravel().tolist()
        self.inputs, self.outputs = inputs, len(self._y)

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        y = self._y
        self._y = np.asarray(self._advance(np.array(u, dtype=float)), dtype=float).ravel().tolist()
        if len(self._y) != self.outputs:
            raise BadInput(f"the plant function returned {len(self._y)} output(s), and y0 has {self.outputs}")
        return y, u


class PacedPlant:
    """Takes at most one step every `interval` seconds, which holds back a daemon in lockstep."""

    def __init__(self, plant: Plant, interval: float) -> None:
        self.inputs, self.outputs = plant.inputs, plant.outputs
        self._plant, self._interval, self._due = plant, interval, 0.0

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        now = time.monotonic()
        self._due = max(self._due + self._interval, now)
        time.sleep(self._due - now)
        return self._plant.step(u)
