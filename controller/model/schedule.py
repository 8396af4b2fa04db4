"""A gain's schedule: how its operating point and its K vary with the level. See docs/protocols.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from protocol.arrays import Array, brief, matrix, vector
from protocol.errors import BadInput
from protocol.roles import Roles

MAX_ROWS = 128  # of any table
_WEAKEST = 1e-12  # of the greatest strength: a line down to less could round to 0, which is divided by
_SMALL = 0.1  # of a matrix's largest entry: the error of a smaller one is taken relative to this
_SEARCHES = 3
_SECANT = 0.1  # of the input's range, to each side: a tangent inside a dead band would say nothing


class LinearLaw(NamedTuple):
    G1: Array
    G2: Array
    K: Array
    u0: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """For m inputs and p outputs, m of them held. Input i reads its tables at the level of `paired[i]`.

        effort  = efforts(u)
        force   = strength(y)·(effort, `delay` ticks ago, − holding(y))
        η⁺      = G1·η + G2·col(effort, force, y − centre)
        steady  = holding(r) − load·η⁺ / strength(y)
        effort⁺ = steady − K(y)·(η⁺ − rest·col(r − centre, steady))

    Tables are read along straight lines. Beyond their ends `efforts` and `holding` go on straight, and
    `strength` and K stay as they are. With a delay, the last m states are the efforts that act now.
    """

    inputs: Array  # points x m, rising
    efforts: Array  # points x m, rising
    levels: Array  # rows x p, rising; column j is for output j
    paired: tuple[int, ...]
    holding: Array  # rows x m
    coupling: Array  # m x p: what the other outputs, less their centre, add to `holding`
    strength: Array  # rows x m, above 0
    K: Array  # rows x m x n
    centre: Array  # p
    delay: int
    G1: Array  # n x n
    G2: Array  # n x (2m + p)
    load: Array  # m x n
    rest: Array  # n x (p + m)

    def effort(self, u: Array) -> Array:
        return _along(u, self.inputs, self.efforts)

    def holding_effort(self, y: Array) -> Array:
        own = _along(y[list(self.paired)], self.levels[:, self.paired], self.holding)
        return own + self.coupling @ (y - self.centre)

    def holding_input(self, y: Array) -> Array:
        """The input that holds the model at y. It may lie past a limit."""
        return _along(self.holding_effort(y), self.efforts, self.inputs)

    def state_at_rest(self, y: Array) -> Array:
        return self.rest @ np.concatenate([y - self.centre, self.holding_effort(y)])

    def slopes(self, y: Array) -> tuple[Array, Array, Array]:
        """At rest at y: (u, the effort for each unit of input, the holding effort for each of output)."""
        low, high = self.inputs[0], self.inputs[-1]
        u, reach = np.clip(self.holding_input(y), low, high), _SECANT * (high - low)
        below, above = np.maximum(u - reach, low), np.minimum(u + reach, high)
        steps = np.diag((self.levels[-1] - self.levels[0]) / (2 * len(self.levels)))
        rises = [(self.holding_effort(y + d) - self.holding_effort(y - d)) / (2 * d.sum()) for d in steps]
        return u, (self.effort(above) - self.effort(below)) / (above - below), np.array(rises).T

    def at_level(self, table: Array, y: Array) -> Array:
        """The row of `strength` or K for the outputs y."""
        rows = np.arange(len(self.levels))
        places = [np.interp(y[j], self.levels[:, j], rows) for j in self.paired]
        return np.array([np.maximum(1 - np.abs(rows - at), 0) @ table[:, i] for i, at in enumerate(places)])

    def linear_law(self, y: Array) -> LinearLaw:
        """The linear controller that this one is near rest at y. Its η is this one's, less that at rest."""
        m, n = self.load.shape
        u0, effort_slope, holding_slope = self.slopes(y)
        strength, K = self.at_level(self.strength, y), self.at_level(self.K, y)
        by_effort, by_force, by_output = np.split(self.G2, [m, 2 * m], axis=1)
        acting = by_force * strength
        G1 = self.G1 + (acting @ np.eye(m, n, n - m) if self.delay else 0.0)
        by_input = (by_effort + (0.0 if self.delay else acting)) * effort_slope
        K = K + (np.eye(m) + K @ self.rest[:, -m:]) @ (self.load / strength[:, None])
        return LinearLaw(
            G1, np.hstack([by_input, by_output - acting @ holding_slope]), K / effort_slope[:, None], u0
        )

    def departures(self, law: LinearLaw, y: Array) -> list[float]:
        """For each part of `law`, its largest relative error as the linear law at y."""
        return [float(np.abs(errors).max()) for errors in self._errors(law, y)]

    def level_of(self, law: LinearLaw, guess: Array) -> Array:
        """The level at which the internal model and u0 are most nearly those of `law`."""
        from scipy.optimize import least_squares

        def errors(y: Array) -> Array:
            G1, G2, _, u0 = self._errors(law, y)
            return np.concatenate([G1, G2, u0])

        starts = sorted([guess, *self.levels], key=lambda y: np.abs(errors(y)).max())[:_SEARCHES]
        found = (least_squares(errors, y, x_scale=np.ptp(self.levels, axis=0), max_nfev=30) for y in starts)
        return np.asarray(min(found, key=lambda one: one.cost).x)

    def _errors(self, law: LinearLaw, y: Array) -> list[Array]:
        own = self.linear_law(y)
        sizes = [*(np.abs(part).max() for part in own[:3]), np.ptp(self.inputs, axis=0)]
        errors = ((a - b) / (np.abs(a) + _SMALL * size) for a, b, size in zip(own, law, sizes, strict=True))
        return [np.nan_to_num(error, nan=1.0).clip(-1e3, 1e3).ravel() for error in errors]


def _along(x: Array, points: Array, values: Array) -> Array:
    """Each x[i] looked up in column i, with the end segments going on straight."""
    column = np.arange(len(x))
    row = np.clip((points <= x).sum(axis=0) - 1, 0, len(points) - 2)
    (x0, x1), (y0, y1) = ((table[row, column], table[row + 1, column]) for table in (points, values))
    return np.asarray(y0 + (x - x0) * (y1 - y0) / (x1 - x0), dtype=float)


def schedule_from_dict(data: Any, n: int, m: int, roles: Roles) -> Schedule:
    if not isinstance(data, Mapping):
        raise BadInput(f"schedule must be a map; found {brief(data)}")
    p, held = len(roles.names), roles.held
    if m != len(held) or roles.has_free:
        found = f"the gain has {m} and {len(roles.fed_back)}"
        raise BadInput(f"a schedule needs as many inputs as outputs that are fed back, all held; {found}")

    def table(key: str, rows: int | None, columns: int) -> Array:
        return matrix(f"schedule.{key}", data.get(key), rows, columns)

    def rising(key: str, columns: int, rows: int | None = None) -> Array:
        values = table(key, rows, columns)
        if not 2 <= len(values) <= MAX_ROWS or not (values[1:] > values[:-1]).all():
            raise BadInput(f"schedule.{key} must have 2 to {MAX_ROWS} rows, each above the one before")
        return values

    inputs, levels = rising("inputs", m), rising("levels", p)
    rows, gains, delay = len(levels), data.get("K"), data.get("delay")
    paired, strength = vector("schedule.paired", data.get("paired"), m), table("strength", rows, m)
    if sorted(paired) != held:
        raise BadInput(
            f"schedule.paired must name each held output once, from 0; found {brief(data['paired'])}"
        )
    if not (strength > _WEAKEST * np.abs(strength).max(axis=0)).all():
        raise BadInput(f"schedule.strength must be above 0, and above {_WEAKEST:g} of its greatest value")
    centre = vector("schedule.centre", data.get("centre"), p)
    with np.errstate(all="ignore"):
        if not (np.diff(levels - centre, axis=0) > 0).all():
            raise BadInput("schedule.centre is so far from schedule.levels that they cannot be told apart")
    if type(delay) not in (int, float) or delay not in range(n // m + 1):
        raise BadInput(f"schedule.delay must be a whole number from 0 to {n // m}; found {brief(delay)}")
    if not isinstance(gains, list | tuple | np.ndarray) or len(gains) != rows:
        raise BadInput(f"schedule.K must have a matrix for each of the {rows} levels")
    return Schedule(
        inputs=inputs,
        efforts=rising("efforts", m, len(inputs)),
        levels=levels,
        paired=tuple(paired.astype(int).tolist()),
        holding=table("holding", rows, m),
        coupling=table("coupling", m, p),
        strength=strength,
        K=np.array([matrix("schedule.K", K, m, n) for K in gains]),
        centre=centre,
        delay=int(data["delay"]),
        G1=table("G1", n, n),
        G2=table("G2", n, 2 * m + p),
        load=table("load", m, n),
        rest=table("rest", n, p + m),
    )
