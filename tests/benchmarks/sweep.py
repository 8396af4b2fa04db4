"""A default sweep on each simulated rig, against python-control on the rig's physics made linear.

    python -m tests.benchmarks.sweep [--seed N] [NAME...]

median, in 3σ   of the plant's points: the error over the true magnitude; the share within three stated errors
moved           the furthest that a held output went from its setpoint, as a share of the working range
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import control
import numpy as np

from tests.support.learned import surveyed_file
from tests.support.lockstep import Setback
from tests.support.processes import Bench
from tests.support.shapes import LOOPS, SHAPES
from tests.support.swept import Swept, misses

STICKING = ("gearmotor", "servo", "stage")  # at rest these have no linear truth


def line(name: str, seed: int) -> str:
    rig = (LOOPS | SHAPES)[name]
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        daemon = Swept(bench, rig, surveyed_file(name), seed)
        found = daemon.sweep()
        relative, sigmas = misses(found, daemon.truth(found["frequency"]), "plant")
        fine = np.geomspace(found["frequency"][0] / 10, 0.499 / rig.period, 400)
        loop = daemon.truth(fine)["loop"]
    true = (
        control.stability_margins(control.frd(loop[:, 0, 0], 2 * np.pi * fine))[1]
        if rig.channels == 1
        else np.nan
    )
    doubts = np.ravel(found["doubt"]).tolist()
    return (
        f"{daemon.took / rig.dwell:6.1f} {daemon.moved():6.1%} {len(found['frequency']):5}"
        f" {np.median(relative):7.1%} {np.mean(sigmas < 3):6.0%} {doubts.count('noise'):6}"
        f" {doubts.count('nonlinearity'):9} {found['phase_margin'] or np.nan:6.1f} {true:6.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these rigs")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    given = parser.parse_args()
    print(f"{'rig':<14} dwells  moved lines  median  in 3σ  noisy nonlinear  phase margin, and the truth")
    for name in given.names or [name for name in LOOPS | SHAPES if name not in STICKING]:
        try:
            print(f"{name:<14} {line(name, given.seed)}", flush=True)
        except (AssertionError, Setback) as error:
            print(f"{name:<14} failed: {error}", flush=True)


if __name__ == "__main__":
    main()
