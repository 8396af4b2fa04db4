"""The trial's yardstick: the PID that a search finds cheapest, given the true rig and the task itself.

Nobody at a real rig could tune as well. Like the daemon, it answers a sample one period later.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from protocol.arrays import Array
from sim_plant.rigs import SimRig, Simulation
from tests.benchmarks import task

CACHE = Path(__file__).parents[2] / ".benchmarks" / "best-pid"
# A tuning has these for each channel. The gain is in input ranges per working range, and times are in ticks.
BOUNDS = {
    "log10 gain": [-2.5, 2.0],
    "log10 integral time": [0.0, 3.5],
    "log10 derivative time": [-1.0, 2.5],
    "log10 filter time": [-1.0, 1.5],
    "setpoint weight": [0.0, 1.0],
}
POPULATION, GENERATIONS, TOLERANCE = 30, 30, 0.003  # for each unknown; for each channel; of the costs' spread
SEARCH_SEED, SCORING_SEED = 0, 1  # they differ, so that a tuning gains nothing by fitting the noise
PAST_A_LIMIT = 1000.0  # multiplies the costs of a tuning that would have faulted


class Pids:
    """A PID on each channel of each copy, with a filtered reading and anti-windup by back-calculation."""

    def __init__(self, rig: SimRig, sign: float, tunings: Array, y: Array) -> None:
        *logarithms, self._weight = tunings.reshape(len(BOUNDS), rig.channels, -1)
        gain, self._integral_time, self._derivative_time, self._filter_time = 10.0 ** np.array(logarithms)
        self._kp = sign * gain * rig.u_limits.width / rig.working_range.width
        self._unwind_time = np.sqrt(self._integral_time * np.maximum(self._derivative_time, 1.0))
        self._limits, self._filtered = rig.u_limits, y
        self._integral: Array | None = None
        self.u = np.full_like(gain, rig.start_pid.u0 if rig.start_pid else 0.0)

    def update(self, setpoint: Array, y: Array) -> None:
        rate = (y - self._filtered) / (1.0 + self._filter_time)
        self._filtered = self._filtered + rate
        pd = self._kp * (self._weight * setpoint - self._filtered - self._derivative_time * rate)
        if self._integral is None:
            self._integral = self.u - pd  # a start without a bump
        asked = pd + self._integral
        self.u = np.minimum(np.maximum(asked, self._limits.low), self._limits.high)
        self._integral += (
            self._kp * (setpoint - y) / self._integral_time + (self.u - asked) / self._unwind_time
        )


def direction(rig: SimRig) -> float:
    """1 if more input raises the output, and else -1."""
    if rig.start_pid:
        return float(np.sign(rig.start_pid.kp))
    pair = Simulation(rig, copies=2)
    for _ in range(rig.delay + rig.dwell // 4):
        pair.hold([[rig.u_limits.at(0.6), rig.u_limits.at(0.7)]] * rig.channels)
    less, more = pair.true[0]
    return 1.0 if more > less else -1.0


@np.errstate(all="ignore")  # most tunings in the first generations are unstable
def step_costs(rig: SimRig, sign: float, tunings: Array, seed: int) -> Array:
    """A row for each scored step, and a column for each of the columns of `tunings`."""
    copies = tunings.shape[1]
    simulation = Simulation(rig, seed, copies)
    pids = Pids(rig, sign, tunings, simulation.read())
    costs, within_limits = [], np.ones(copies, dtype=bool)
    for step in task.steps(rig):
        simulation.load, setpoint = step.load, np.array(step.setpoint)[:, None]
        true, moves = np.empty((2, rig.channels, step.ticks, copies))
        for k in range(step.ticks):
            true[:, k], y = simulation.true, simulation.read()
            applied = simulation.hold(pids.u)
            pids.update(setpoint, y)
            moves[:, k] = pids.u - applied
        within_limits &= ((rig.y_limits.low <= true) & (true <= rig.y_limits.high)).all(axis=(0, 1))
        costs.append(task.cost(rig, true - setpoint[:, None], moves))
    return np.nan_to_num(costs[1:], nan=PAST_A_LIMIT) * np.where(within_limits, 1.0, PAST_A_LIMIT)


def search(rig: SimRig, sign: float) -> Array:
    return differential_evolution(
        lambda tunings: task.overall(step_costs(rig, sign, tunings, SEARCH_SEED)),
        np.repeat(list(BOUNDS.values()), rig.channels, axis=0),
        popsize=POPULATION,
        maxiter=GENERATIONS * rig.channels,
        tol=TOLERANCE,
        seed=SEARCH_SEED,
        polish=False,
        vectorized=True,
        updating="deferred",
    ).x


def best_costs(rig: SimRig, cache: Path = CACHE) -> Array:
    """The best PID's cost on each scored step.

    A cached tuning is run again, and is trusted only if it still costs what it did. So a change to the rig,
    the task or the PID brings a new search.
    """
    path, sign = cache / f"{rig.name}.json", direction(rig)
    settings = [BOUNDS, POPULATION, GENERATIONS, TOLERANCE, SEARCH_SEED]

    def scored(tuning: Array) -> Array:
        return step_costs(rig, sign, tuning[:, None], SCORING_SEED)[:, 0]

    try:
        saved = json.loads(path.read_text())
        costs = scored(np.array(saved["tuning"]))
        if saved["settings"] == settings and np.allclose(costs, saved["costs"]):
            return costs
    except (OSError, ValueError, KeyError):
        pass  # absent or damaged
    tuning = search(rig, sign)
    costs = scored(tuning)
    if costs.min() >= PAST_A_LIMIT * task.LEAST_COST:
        raise ValueError(f"no PID keeps {rig.name} within its limits, so there is nothing to compare with")
    cache.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"settings": settings, "tuning": tuning.tolist(), "costs": costs.tolist()}))
    return costs
