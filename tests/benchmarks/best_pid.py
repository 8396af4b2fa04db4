"""The trial's yardstick: the PIDs that a search finds cheapest, given the true rig and the task itself.

Nobody at a real rig could tune as well. Like the daemon, it answers a sample one period later.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from protocol.arrays import Array
from sim_plant.rigs import SimRig, Simulation
from tests.benchmarks import task
from tests.benchmarks.schemes import BOUNDS, scheme_for

CACHE = Path(__file__).parents[2] / ".benchmarks" / "best-pid"
POPULATION, GENERATIONS, TOLERANCE = 30, 30, 0.003  # for each unknown; for each PID; of the costs' spread
# The numbers of a scheme that is more than plain loops hang together, so its search mixes more, for longer.
SCHEME_SEARCH = {"recombination": 0.9, "maxiter": 70}
SEARCH_SEED, SCORING_SEED = 0, 1  # they differ, so that a tuning gains nothing by fitting the noise
PAST_A_LIMIT = 1000.0  # multiplies the costs of a tuning that would have faulted
SEARCH_EXCESS = 0.8  # of the excess that is allowed, which leaves room for the scoring's other noise


def direction(rig: SimRig) -> float | Array:
    """1 if more input raises its held output, and else -1. With several of those, a row for each."""
    if rig.start_pid:
        return float(np.sign(np.ravel(rig.start_pid.kp)[0]))
    loops = len(rig.held)
    copies = Simulation(rig, copies=1 + loops)  # the first is left alone, and each other has one input raised
    for _ in range(rig.delay + rig.dwell // 4):
        copies.hold(rig.u_limits.at(0.6 + 0.1 * np.eye(rig.channels, 1 + loops, 1)))
    true = copies.true[rig.held]
    signs = np.where(true[:, 1:].diagonal() > true[:, 0], 1.0, -1.0)
    return signs[:, None] if loops > 1 else float(signs[0])


@np.errstate(all="ignore")  # most tunings in the first generations are unstable
def step_costs(rig: SimRig, sign: float | Array, tunings: Array, seed: int) -> Array:
    """A row for each scored step, and a column for each of the columns of `tunings`."""
    copies, steps = tunings.shape[1], task.steps(rig)
    simulation = Simulation(rig, seed, copies)
    scheme = scheme_for(rig)(rig, sign, tunings, simulation.read())
    most_excess = task.MOST_EXCESS * (SEARCH_EXCESS if seed == SEARCH_SEED else 1.0)
    costs, within_limits, (least, most) = [], np.ones(copies, dtype=bool), rig.bounds["y"]
    for step in steps:
        simulation.load, reference = step.load, step.reference
        true, u = (
            np.empty((rig.outputs, step.ticks, copies)),
            np.empty((rig.channels, step.ticks + 1, copies)),
        )
        for k in range(step.ticks):
            true[:, k], y = simulation.true, simulation.read()
            u[:, k] = simulation.hold(scheme.u)
            scheme.update(reference[:, k:], y)
        u[:, -1] = scheme.u
        within_limits &= ((least <= true.T) & (most >= true.T)).all(axis=(1, 2))
        within_limits &= task.excess(rig, true).max(axis=0) <= most_excess
        costs.append(task.step_cost(rig, step, true, u))
    return np.nan_to_num(costs[1:], nan=PAST_A_LIMIT) * np.where(within_limits, 1.0, PAST_A_LIMIT)


def search(rig: SimRig, sign: float | Array) -> Array:
    scheme = scheme_for(rig)
    return differential_evolution(
        lambda tunings: task.overall(step_costs(rig, sign, tunings, SEARCH_SEED)),
        scheme.bounds(rig),
        popsize=POPULATION,
        tol=TOLERANCE,
        seed=SEARCH_SEED,
        polish=False,
        vectorized=True,
        updating="deferred",
        **(SCHEME_SEARCH if scheme.EXTRA else {"maxiter": GENERATIONS * rig.channels}),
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
