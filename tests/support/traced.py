"""A plant's own record of a run, which has what the daemon cannot log: the outputs without noise."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from protocol.arrays import Array
from sim_plant.plants import Plant


class Traced:
    """A plant that notes each tick. `truth()` gives its exact outputs, and the caller sets `setpoint`."""

    def __init__(self, plant: Plant, truth: Callable[[], Array]) -> None:
        self.inputs, self.outputs = plant.inputs, plant.outputs
        self.setpoint = [np.nan] * plant.outputs
        self._plant, self._truth = plant, truth
        self._columns: dict[str, list] = {"setpoint": [], "true": [], "y": [], "u": []}

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        true = self._truth()
        y, applied = self._plant.step(u)
        for column, value in zip(self._columns.values(), (self.setpoint, true, y, applied), strict=True):
            column.append(value)
        return y, applied

    def latest(self, name: str, ticks: int) -> Array:
        """A row for each channel."""
        return np.array(self._columns[name][-ticks:]).T

    def save(self, folder: Path, period: float) -> None:
        if not self._columns["u"]:
            return
        names = [f"{name}{i + 1}" for name, rows in self._columns.items() for i in range(len(rows[0]))]
        table = np.column_stack([period * np.arange(len(self._columns["u"])), *self._columns.values()])
        np.savetxt(folder / "trace.csv", table, "%.8g", ",", header=",".join(["t", *names]), comments="")
