"""A rig in motion."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array
from sim_plant.rigs.rig import SimRig, State


class Simulation:
    """Each tick is a `read` and then a `hold`. `load` and `strength` may be changed between ticks.

    Inputs and outputs have an entry for each channel. With `copies`, an entry is a row with a value for each
    copy. All copies get the same noise, so that what differs between them is due to their inputs.
    """

    def __init__(self, rig: SimRig, seed: int = 0, copies: int | None = None) -> None:
        self.rig, self.inputs, self.outputs = rig, rig.channels, rig.channels
        self.load = False
        self.strength = 1.0  # multiplies what the actuators give
        shape = () if copies is None else (copies,)
        self.x: State = [np.full(shape, value, dtype=float) for value in rig.x0]
        self._x_before: State = self.x
        self._noise_shape = (rig.channels,) if copies is None else (rig.channels, 1)
        self._random = np.random.default_rng(seed)
        self._delayed = deque([np.zeros((rig.channels, *shape))] * rig.delay)

    @property
    def true(self) -> Array:
        """The outputs without the sensors' noise and step."""
        return np.array(self.rig.sensors(self.x, self._x_before, self.rig.period))

    def read(self) -> Array:
        """The outputs as measured. Each call draws new noise."""
        y = self.true + self.rig.noise * self._random.standard_normal(self._noise_shape)
        step = self.rig.quantisation
        return step * np.rint(y / step) if step else y

    def hold(self, u: ArrayLike) -> Array:
        """Let one period pass. Returns u within its limits, which is all that an actuator can report."""
        rig = self.rig
        applied = np.minimum(np.maximum(u, rig.u_limits.low), rig.u_limits.high)
        self._delayed.append(self.strength * applied)
        acting, dt = self._delayed.popleft(), rig.period / rig.substeps
        self._x_before = self.x
        for _ in range(rig.substeps):
            self.x = rig.physics(self.x, acting, float(self.load), dt)
        return applied

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        """One tick, as the server asks it of any `Plant`."""
        return self.read().tolist(), self.hold(u).tolist()
