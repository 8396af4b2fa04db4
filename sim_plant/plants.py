"""Things that can be played as a plant: a linear model, or a user's function."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array, finite_array
from protocol.channels import per_channel
from protocol.errors import BadInput
from sim_plant.models import Flaws, Model


class Plant(Protocol):
    inputs: int
    outputs: int

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        """Sample y(k), then hold u for one period. Returns y(k) and the input as it was applied."""


class FlawedPlant(ABC):
    """A plant behind imperfect sensors and actuators. Each tick is a `read` and then a `hold`.

    `u0` acts until the first input has come through. If it has a row for each input, then each column is a
    copy of the plant. All copies get the same noise, so only their inputs make them differ.
    """

    def __init__(self, flaws: Flaws, u0: Array, outputs: int) -> None:
        def each(name: str, count: int) -> Array:
            values = per_channel(name, getattr(flaws, name), count)
            if values.min() < 0 and name != "sensor_offset":
                raise BadInput(f"{name} must not be negative; found {values.min():g}")
            return values.reshape(column)

        self.inputs, self.outputs, column = len(u0), outputs, (-1, 1)[: u0.ndim]
        self.strength = 1.0  # multiplies what the actuators give
        self._noise, self._offset = each("sensor_noise", outputs), each("sensor_offset", outputs)
        self._step, self._disturbance = each("quantisation", outputs), each("disturbance", len(u0))
        self._low, self._high = (bound.reshape(column) for bound in _saturation(flaws.saturation, len(u0)))
        self._rounded, self._disturbed = np.flatnonzero(self._step), self._disturbance.any()
        self._random = np.random.default_rng(flaws.seed)
        self._on_the_way = deque([u0] * flaws.delay)

    def read(self) -> Array:
        """The outputs as measured. Each call draws new noise."""
        y = self.true + self._offset + self._noise * self._random.standard_normal(self._noise.shape)
        for j in self._rounded:
            y[j] = self._step[j] * np.rint(y[j] / self._step[j])
        return y

    def hold(self, u: ArrayLike) -> Array:
        """Let one period pass. Returns u within its limits, which is all that an actuator can report."""
        applied = self._limit(u)
        self._on_the_way.append(self.strength * applied)
        acting = self._on_the_way.popleft()
        if self._disturbed:
            acting = acting + self._disturbance * self._random.standard_normal(self._disturbance.shape)
        self._advance(acting)
        return applied

    @np.errstate(all="ignore")  # a diverging plant reports infinity, and the daemon faults
    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        return self.read().tolist(), self.hold(u).tolist()

    def _limit(self, u: ArrayLike) -> Array:
        return np.minimum(np.maximum(u, self._low), self._high)

    @property
    @abstractmethod
    def true(self) -> Array:
        """The outputs without the sensors' flaws."""

    @abstractmethod
    def _advance(self, u: Array) -> None:
        """Hold u for one period."""


def _saturation(value: Any, m: int) -> Array:
    """2 x m: the least and the greatest input."""
    given = np.array(np.inf) if value is None else finite_array("saturation", value)
    pairs = given if given.ndim == 2 else np.outer(given, [-1, 1])
    if pairs.shape not in ((1, 2), (m, 2)) or (pairs[:, 0] > pairs[:, 1]).any():
        raise BadInput(
            f"saturation must be a size, or a [least, greatest] pair for each input; found {value}"
        )
    return np.broadcast_to(pairs, (m, 2)).T


class LinearPlant(FlawedPlant):
    def __init__(self, model: Model) -> None:
        super().__init__(model, np.zeros(model.B.shape[1]), len(model.C))
        self.x, self._model = model.x0, model

    @property
    def true(self) -> Array:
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
