"""Things that can be played as a plant: a linear model, or a user's function."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from protocol.arrays import Array
from protocol.errors import BadInput
from sim_plant.models import Model


class Plant(Protocol):
    inputs: int
    outputs: int

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        """Sample y(k), then hold u for one period. Returns y(k) and the input as it was applied."""


class LinearPlant:
    def __init__(self, model: Model) -> None:
        self.inputs, self.outputs = model.B.shape[1], len(model.C)
        self.x = model.x0.copy()
        self._model = model
        self._random = np.random.default_rng(model.seed)
        self._on_the_way = deque([np.zeros(self.inputs)] * model.delay)
        self._noisy, self._disturbed = model.sensor_noise.any(), model.disturbance.any()
        self._quantised = np.flatnonzero(model.quantisation)

    @np.errstate(all="ignore")  # a diverging plant reports infinity, and the daemon faults
    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        model = self._model
        y = model.C.dot(self.x) + model.sensor_offset
        if self._noisy:
            y += model.sensor_noise * self._random.standard_normal(self.outputs)
        for i in self._quantised:
            y[i] = model.quantisation[i] * np.round(y[i] / model.quantisation[i])
        applied = np.minimum(np.maximum(u, model.saturation[0]), model.saturation[1])
        self._on_the_way.append(applied)
        acting = self._on_the_way.popleft()
        if self._disturbed:
            acting = acting + model.disturbance * self._random.standard_normal(self.inputs)
        self.x = model.A.dot(self.x) + model.B.dot(acting)
        return y.tolist(), applied.tolist()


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
