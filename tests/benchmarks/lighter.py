"""Rigs that fall or ring, made lighter at a stroke: how often does that end in a fault?

python -m tests.benchmarks.lighter
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

from threadpoolctl import threadpool_limits

from tests.learning.adapt.test_swings import TOUCHY, lightened_after_a_knock

PACES = (2, 3, 4, 5)
RUNS = list(product((0.1, 0.5, 0.9), (False, True), range(40, 48)))  # setpoint, load and seed


def faults(name, pace):
    with threadpool_limits(1):
        return sum(bool(lightened_after_a_knock(name, 1 / pace, *run).fault) for run in RUNS)


if __name__ == "__main__":
    print(f"faults in {len(RUNS)} runs, at {PACES} times the pace")
    with ProcessPoolExecutor() as pool:
        for name in TOUCHY:
            print(f"{name:14}", *pool.map(faults, [name] * len(PACES), PACES))
