"""Detections and false alarms of the monitor and the guard, on random plants with learned gains.

python -m tests.benchmarks.monitor [PLANTS [FIRST_SEED]]
"""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from controller.design.closed_loop import loop_matrix
from controller.design.setpoint import choose_integral_rate
from controller.learning import auto
from controller.linalg import spectral_radius
from controller.model.gain_file import load_gain
from protocol.errors import Refusal
from tests.core.monitor.scenes import CHANGES, FAILURES, HARMLESS, MOVES, play, quiet_scene, unstable
from tests.design.regulated import aimed, explore, random_plant, spread
from tests.support.learned import learned_once

SHAPES = ((1, 1), (2, 2), (1, 1), (2, 1), (1, 2))
FIRST_POLES = (None, None, 1.0, 1.02)


def learned(seed):
    """A plant and its gain, which is kept for the next run."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, *SHAPES[seed % len(SHAPES)], FIRST_POLES[seed % len(FIRST_POLES)])
    return plant, load_gain(learned_once(f"random-plant-{seed}", lambda: _learn(rng, plant)))


def _learn(rng, plant):
    """The firm gain that `auto` learns from 2,000 samples, with a checked integral rate."""
    (record, experiment_controller), m = explore(rng, plant, 2000), plant.B.shape[1]
    Qy, R = np.diag(spread(plant) ** -2), 10 ** rng.uniform(-2, 0.5) * np.eye(m)
    gain = auto.learn(record, Qy, R, experiment_controller=experiment_controller, u0=np.zeros(m))
    if gain.grade != "firm":
        raise Refusal("only a firm gain goes in")
    judge = auto.Judge(record, experiment_controller)
    rate = choose_integral_rate(gain, lambda candidate: judge.assess(candidate).grade == "firm")
    return replace(gain, integral_rate=rate)


def scenes(seed, plant, plain):
    for number, (name, stage) in enumerate((HARMLESS | CHANGES | FAILURES | MOVES).items()):
        rng = np.random.default_rng([seed, number])
        with suppress(Refusal):
            gain = aimed(plain) if rng.random() < 0.5 and name != "slow drift" else plain
            ticks, at = (1500 if name in HARMLESS | MOVES else 10_000), int(rng.choice([5, 500]))
            scene = stage(rng, quiet_scene(rng, plant, gain, ticks, limited=rng.random() < 0.7, at=at))
            sound = spectral_radius(loop_matrix(*scene.plant, scene.gain)) < 1
            if sound and (name not in CHANGES or unstable(scene)):
                yield name, scene
    if seed % 20 == 1:
        with suppress(Refusal):
            gain = aimed(plain) if seed % 40 == 1 else plain
            yield "nothing, 100,000 ticks", quiet_scene(rng, plant, gain, 100_000)


def outcomes(seed):
    """(what happened, outcome, ticks since it began) on one plant, with a gentle gain as the fallback."""
    found = []
    with threadpool_limits(1), np.errstate(all="ignore"), suppress(Refusal):
        for name, scene in scenes(seed, *learned(seed)):
            with suppress(Refusal):
                outcome = play(scene, feedback_fallback=True)
                found.append((name, outcome, outcome.tick - scene.at))
    return found


def main(plants=200, first_seed=1000):
    counts, delays, seeds = defaultdict(Counter), defaultdict(list), range(first_seed, first_seed + plants)
    with ProcessPoolExecutor() as pool:
        for seed, found in zip(seeds, pool.map(outcomes, seeds), strict=True):
            for name, outcome, delay in found:
                counts[name].update(runs=1, alarm=bool(outcome.reason), fault=outcome.fault)
                counts[name].update(tripped=outcome.tripped, crossed=outcome.crossed)
                delays[name] += [delay] if outcome.reason else []
                if outcome.reason and name not in CHANGES | FAILURES:
                    print(f"False alarm on plant {seed}, {name}: {outcome.reason[:70]}", flush=True)
    columns = {"runs": "runs", "alarm": "alarms", "tripped": "limit first", "fault": "end in a fault"}
    columns["crossed"] = "true y past limit"
    print(f"{'event':24}" + "".join(f"  {title}" for title in columns.values()) + "  median ticks")
    for name in sorted(counts, key=lambda name: name in CHANGES | FAILURES):
        cells = "".join(f"{counts[name][key]:{len(title) + 2}}" for key, title in columns.items())
        print(f"{name:24}{cells}" + (f"{np.median(delays[name]):14.0f}" if delays[name] else ""))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
