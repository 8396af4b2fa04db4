"""How exact VI, PI and SI are, and how often they refuse: python -m tests.benchmarks.paper_learners"""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

from protocol.errors import Refusal
from tests.learning.paper import plants

RANDOM_PLANTS = 500
PER_TRAP = 100


def sampled_fast(seed, period):
    """A continuous plant with time constants near 1 s."""
    plant = plants.random_plant(seed)
    n, m = plant.B.shape
    A = plant.A - np.eye(n) * (np.linalg.eigvals(plant.A).real.max() + 0.1)
    held = expm(period * np.block([[A, plant.B], [np.zeros((m, n + m))]]))
    return replace(plant, A=held[:n, :n], B=held[:n, n:])


def trial(seed, method, plant=None, extra_order=0, poles=None):
    """The feedback's error and whether the loop is unstable, or None for a refusal."""
    plant = plant or plants.random_plant(seed)
    n = len(plant.A)
    bank = plant.bank(poles=poles[:n]) if poles else plant.bank(order=n + extra_order)
    start = plants.observer_controller(plant) if method == "pi" else None
    try:
        record = plants.explore(plant, 700, seed, gain=start)
        gain = plants.learn_when_ready(plant, record, bank, method, start=start)
    except Refusal:
        return None
    return plants.feedback_error(plant, bank, gain), unstable(plant, gain)


def unstable(plant, gain):
    """Rounding scatters the eigenvalues of many close poles, so a radius above 1 is put to a run."""
    if plant.radius(gain) < 1:
        return False
    with np.errstate(all="ignore"):
        x = plants.simulate(plant, np.zeros((5000, gain.inputs)), gain, np.ones(gain.states))[1]
    return not np.abs(x[-100:]).max() < 1e-9


def report(name, results):
    accepted = [result for result in results if result]
    errors, diverged = zip(*accepted, strict=True)
    print(
        f"{name:38} {len(results):4} plants, {len(results) - len(accepted):3} refused, "
        f"{sum(diverged)} unstable, worst error {max(errors):.0e}",
        flush=True,
    )


def main():
    for method in ("vi", "pi", "si"):
        report(f"random, {method}", [trial(seed, method) for seed in range(RANDOM_PLANTS)])
    traps = {
        "order 2 too high": lambda seed: {"extra_order": 2},
        "poles 0.2, 0.4, 0.8, 0.1, 0.5": lambda seed: {"poles": [0.2, 0.4, 0.8, 0.1, 0.5]},
        "poles -0.91 to -0.95": lambda seed: {"poles": [-0.91, -0.92, -0.93, -0.94, -0.95]},
        "10 samples per time constant": lambda seed: {"plant": sampled_fast(seed, 0.1)},
        "100 samples per time constant": lambda seed: {"plant": sampled_fast(seed, 0.01)},
    }
    for name, options in traps.items():
        report(f"{name}, si", [trial(seed, "si", **options(seed)) for seed in range(PER_TRAP)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
