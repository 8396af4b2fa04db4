"""The auto learner behind a sensor that holds its readings, scored on the true periodic loop.

python -m tests.benchmarks.auto_slow [--seeds 3] [--cases 100] [--first-seed 0]
"""

import argparse
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

from controller.learning.auto import learn
from protocol.errors import Refusal
from tests.learning.auto.held import SLOW_RIGS, HeldRig
from tests.learning.auto.rigs import awkward_trial

INTERVALS = (2, 5, 12, 30)
READINGS = 200
LEAST_SAMPLES = 2000


def learned(held, seed):
    """The gain, or None if it was refused."""
    record = held.record(max(LEAST_SAMPLES, READINGS * held.interval), seed, dwell=1 + 3 * (seed % 2))
    try:
        return learn(record, held.rig.Qy, held.rig.R)
    except Refusal:
        return None


def slow_plants(seeds):
    for interval in INTERVALS:
        runs = [(HeldRig(rig, interval), seed) for rig in SLOW_RIGS.values() for seed in seeds]
        gains = [(held, gain) for held, seed in runs if (gain := learned(held, seed))]
        ratios = [held.cost_ratio(gain) for held, gain in gains]
        print(
            f"interval {interval:2}: {len(runs)} runs, {len(runs) - len(gains)} refused, "
            f"{sum(gain.grade == 'firm' for _, gain in gains)} firm, "
            f"median {np.median(ratios):.3f}, worst {max(ratios):.3f}, "
            f"highest order {max(gain.evidence['order'] for _, gain in gains)}",
            flush=True,
        )


def awkward_plants(seeds):
    """Many of these ring faster than they are read. Half of those with two outputs have a fast one."""
    counts, unstable = Counter(), Counter()
    for seed in seeds:
        rig, rng = awkward_trial(seed)[0], np.random.default_rng(seed)
        held = HeldRig(rig, int(np.exp(rng.uniform(np.log(2), np.log(31)))), rng.integers(len(rig.C)))
        if rig.start and np.isinf(held.cost(rig.start)):
            continue  # nothing can be recorded
        gain = learned(held, seed)
        kind = gain.grade if gain else "refused"
        counts[kind] += 1
        unstable[kind] += bool(gain and np.isinf(held.cost(gain)))
    for kind in ("firm", "provisional", "refused"):
        print(f"awkward, {kind:12}{counts[kind]:5}   unstable: {unstable[kind]}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    slow_plants(range(options.first_seed, options.first_seed + options.seeds))
    awkward_plants(range(options.first_seed, options.first_seed + options.cases))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
