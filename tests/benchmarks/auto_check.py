"""How often the check is right, on random awkward plants and from the recording alone.

python -m tests.benchmarks.auto_check [--cases 500] [--first-seed 0]
"""

import argparse
from collections import Counter

from threadpoolctl import threadpool_limits

from controller.learning.auto import learn
from protocol.errors import Refusal
from tests.learning.auto.rigs import awkward_trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    counts, unstable = Counter(), Counter()
    for seed in range(options.first_seed, options.first_seed + options.cases):
        rig, record = awkward_trial(seed)
        try:
            gain = learn(record, rig.Qy, rig.R)
        except Refusal:
            counts["refused"] += 1
            continue
        kinds = [gain.grade] + ["backed off"] * (gain.evidence["back_off"] > 0)
        counts.update(kinds)
        if not rig.is_stabilised_by(gain):
            unstable.update(kinds)
    for kind in ("firm", "provisional", "refused", "backed off"):
        print(f"{kind:12}{counts[kind]:6}{counts[kind] / options.cases:8.1%}   unstable: {unstable[kind]}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
