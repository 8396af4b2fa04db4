"""A sensor that slides out, against a load that creeps up, on rigs whose mass may have changed unseen.

    python -m tests.benchmarks.sliding [--seeds N] [NAME...]

The reading shrinks to 30 % over 15 dwells, or over 5. `past` is the most by which the true output passed its
limit, as a share of the range between its limits. The daemon's adaptation runs in this process.
"""

import argparse

import numpy as np

from tests.learning.adapt import test_tank
from tests.learning.adapt.test_following import loop
from tests.learning.adapt.test_sliding import creep, slide

MASSES = 1.2, 1.0, 0.8, 0.6, 0.45, 0.35


def changed(name, mass, seed):
    rig = test_tank.loop(test_tank.tank, seed=seed) if name == "tank" else loop(name, seed=seed)
    test_tank.widen(rig, mass)
    return rig


def row(name, seeds):
    cases = [(mass, seed) for mass in MASSES for seed in range(seeds)]
    cells, missed, false, pulses = [], 0, 0, []
    for dwells in 15, 5:
        past = {}
        for case in cases:
            slide(rig := changed(name, *case), 0.3, dwells)
            rig.run(30)
            limits, missed = rig.plant.rig.y_limits, missed + (rig.fault is None)
            past[case] = (np.max(rig.true) - limits.high) / limits.width
        unchanged = max(share for (mass, _), share in past.items() if mass == 1)
        cells.append(f"in {dwells} dwells: past {unchanged:.0%} unchanged, {max(past.values()):.0%} at worst")
    for case in cases:
        creep(rig := changed(name, *case))
        rig.run(10)
        false, pulses = false + (rig.fault is not None), [*pulses, rig.pulses]
    slides = f"{missed} of {2 * len(cases)} slides missed"
    return name, slides, *cells, f"{false} of {len(cases)} loads faulted, after {np.median(pulses):g} pulses"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=["boiler", "hotend", "kettle", "room", "tank"])
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    for name in given.names:
        print(*row(name, given.seeds), sep="; ", flush=True)
