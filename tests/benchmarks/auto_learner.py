"""The auto learner against SIPPY's PARSIM-K plus LQG, which is told the order: cost and CPU time.

python -m tests.benchmarks.auto_learner [--seeds 5] [--first-seed 0] [--state-noise]
"""

import argparse
import time

import numpy as np
from sippy_unipi import system_identification
from threadpoolctl import threadpool_limits

from controller.learning.auto import learn
from protocol.errors import Refusal
from tests.learning.auto.rigs import PLANTS, lqr, named_rig, observer_gain

SAMPLES = 2000


def parsim_k(rig, record):
    """(gain or None, the CPU seconds of the identification alone)."""
    start = time.process_time()
    model = system_identification(record.y.T, record.u.T, "PARSIM-K", SS_fixed_order=len(rig.A))
    seconds = time.process_time() - start
    try:
        K = lqr(model.A, model.B, model.C.T @ rig.Qy @ model.C, rig.R)
    except (np.linalg.LinAlgError, ValueError):
        return None, seconds
    return observer_gain(model.A, model.B, model.C, K, model.K), seconds


def auto(rig, record):
    """(gain or None, the CPU seconds of learning and checking)."""
    start = time.process_time()
    try:
        gain = learn(record, rig.Qy, rig.R)
    except Refusal:
        gain = None
    return gain, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--state-noise", action="store_true", help="disturb each state, not the inputs")
    options = parser.parse_args()
    learners = {"auto": auto, "PARSIM-K": parsim_k}
    ratios, seconds = {name: [] for name in learners}, {name: [] for name in learners}
    promised, firm = [], 0
    print(f"{'plant':18}" + "".join(f"{name + ' worst':>16}{'seconds':>9}" for name in learners))
    for plant, ((A, B, _), _) in PLANTS.items():
        entry = np.eye(len(A)) * np.abs(B).max() / 2 if options.state_noise else None
        rig = named_rig(plant, entry=entry)
        records = [rig.record(SAMPLES, options.first_seed + seed) for seed in range(options.seeds)]
        line = f"{plant:18}"
        for name, learner in learners.items():
            gains, times = zip(*(learner(rig, record) for record in records), strict=True)
            ratios[name] += [rig.cost_ratio(gain) if gain else np.nan for gain in gains]
            seconds[name].append(np.median(times))
            line += f"{np.max(ratios[name][-len(gains) :]):16.4f}{seconds[name][-1]:9.2f}"
            promised += [gain.evidence["expected_excess"] for gain in gains if gain and gain.grade]
            firm += sum(gain.grade == "firm" for gain in gains if gain)
        print(line, flush=True)
    for name in learners:
        found = np.array(ratios[name])
        print(
            f"{name}: {len(found)} runs, {np.isnan(found).sum()} refused, {np.isinf(found).sum()} unstable, "
            f"{(found <= 1.05).sum()} within 1.05, {(found <= 1.02).sum()} within 1.02, "
            f"median {np.nanmedian(found):.4f}, worst stable {found[np.isfinite(found)].max():.3f}"
        )
    print(
        f"auto: {firm} firm; mean excess {np.nanmean(ratios['auto']) - 1:.4f}, said {np.mean(promised):.4f}"
    )
    ours, theirs = (np.median(seconds[name]) for name in learners)
    print(f"median CPU time: auto {ours:.3f} s, PARSIM-K {theirs:.3f} s, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
