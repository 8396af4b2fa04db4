"""How often the checks on a recording raise a false alarm, and how often they miss.

python -m tests.benchmarks.verdicts [--seeds 2] [--first-seed 0]
"""

import argparse
from collections import Counter
from contextlib import suppress
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from controller.learning.auto import Judge
from controller.learning.excitation import guarded
from controller.learning.record import Record
from controller.learning.recorded import answers_in_same_row
from protocol.errors import Refusal
from tests.learning.auto import recorded
from tests.learning.auto.rigs import awkward_trial, named_rig

STABLE = ("lag", "oven", "resonance", "inverse_response", "belt_drive", "two_heaters", "three_masses")
NO_DEAD_TIME = ("lag", "resonance", "inverse_response", "two_heaters", "three_masses")
LOOPS = (("lag", 0.0), ("lag", 0.3), ("oven", 0.2), ("two_heaters", 0.0), ("two_heaters", 0.3))


def row_check(record):
    with suppress(Refusal), guarded():
        return answers_in_same_row(record, open_loop=False)
    return "no"


def sensor_check(record):
    try:
        return "warned" if Judge(record, open_loop=True).unresponsive else "passed"
    except Refusal as refusal:
        return "no better than the mean" if "than the mean" in str(refusal) else "refused otherwise"


def groups(seeds):
    """(the kind of recording, which one it is, the record)"""
    for seed in seeds:
        for trial in range(50 * seed, 50 * seed + 50):
            yield "sound, awkward plants", trial, awkward_trial(trial)[1]
        for name, kind in product(STABLE, recorded.SIGNALS):
            record = recorded.in_open_loop(named_rig(name), kind, seed)
            yield "sound, open loop", (name, kind), record
            if name in NO_DEAD_TIME:
                yield "y read after u", (name, kind), recorded.read_late(record)
        for (name, disturbance), law, size in product(LOOPS, recorded.LAWS, (0.1, 1.0)):
            rig = named_rig(name, disturbance=disturbance, noise=0.1)
            record = recorded.under_feedback(
                rig, recorded.LAWS[law], seed, size * (law != "relay" or size == 1)
            )
            yield "sound, u from the row's y", (name, disturbance, law, size), record
        for fault, kind in product(recorded.DEAD_SENSORS, ("white", "prbs", "steps", "square")):
            rng = np.random.default_rng(seed)
            u = recorded.input_signal(kind, rng, 5000)
            yield (
                "dead sensor",
                (fault, kind),
                Record(u[:, None], recorded.dead_sensor(fault, u, rng)[:, None]),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    rows, sensors = Counter(), Counter()
    for group, _, record in groups(range(options.first_seed, options.first_seed + options.seeds)):
        rows[group, row_check(record)] += 1
        if group != "y read after u":
            sensors[group, sensor_check(record)] += 1
    for title, counts in (("Does y answer u in the same row?", rows), ("The sensor check", sensors)):
        print(title)
        for (group, outcome), count in sorted(counts.items()):
            print(f"  {group:28}{outcome:26}{count:5}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
