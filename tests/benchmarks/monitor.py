"""Detections and false alarms of the monitor on random plants with learned gains, and its cost per tick.

python -m tests.benchmarks.monitor [PLANTS [FIRST_SEED]]
"""

import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from controller.core.controller import Controller
from controller.core.monitor.monitor import Monitor
from controller.design.closed_loop import loop_matrix
from controller.design.monitor_plan import plan_monitor
from controller.design.setpoint import choose_integral_rate
from controller.learning import auto
from controller.linalg import spectral_radius
from protocol.errors import Refusal
from tests.core.monitor.scenes import CHANGES, FAILURES, HARMLESS, aimed, play, quiet_scene, unstable
from tests.design.regulated import explore, lqg, random_plant, spread

SHAPES = ((1, 1), (2, 2), (1, 1), (2, 1), (1, 2))
FIRST_POLES = (None, None, 1.0, 1.02)


def learned(rng, seed):
    """A plant and the firm gain that `auto` learns from 2,000 samples, with a checked integral rate."""
    m, p = SHAPES[seed % len(SHAPES)]
    plant = random_plant(rng, m, p, FIRST_POLES[seed % len(FIRST_POLES)])
    record, experiment_controller = explore(rng, plant, 2000)
    Qy, R = np.diag(spread(plant) ** -2), 10 ** rng.uniform(-2, 0.5) * np.eye(m)
    gain = auto.learn(record, Qy, R, experiment_controller=experiment_controller, u0=np.zeros(m))
    if gain.grade != "firm":
        raise Refusal("only a firm gain goes in")
    judge = auto.Judge(record, experiment_controller)
    rate = choose_integral_rate(gain, lambda candidate: judge.assess(candidate).grade == "firm")
    return plant, replace(gain, predictor=replace(gain.predictor, integral_rate=rate))


def outcomes(seed):
    """(what happened, outcome, ticks since it began) for each event on one plant."""
    rng = np.random.default_rng(seed)
    plant, plain = learned(rng, seed)
    for number, (name, stage) in enumerate({**HARMLESS, **CHANGES, **FAILURES}.items()):
        rng = np.random.default_rng([seed, number])
        with suppress(Refusal):
            gain = aimed(plain) if rng.random() < 0.5 and name != "slow drift" else plain
            ticks, at = (1500 if name in HARMLESS else 10_000), int(rng.choice([5, 500]))
            scene = stage(rng, quiet_scene(rng, plant, gain, ticks, limited=rng.random() < 0.7, at=at))
            sound = spectral_radius(loop_matrix(*scene.plant, scene.gain)) < 1
            if sound and (name not in CHANGES or unstable(scene)):
                outcome = play(scene)
                yield name, outcome, outcome.tick - scene.at
    if seed % 20 == 1:
        with suppress(Refusal):
            gain = aimed(plain) if seed % 40 == 1 else plain
            yield "nothing, 100,000 ticks", play(quiet_scene(rng, plant, gain, 100_000)), 0


def cost_per_tick(outputs):
    """Microseconds of CPU for the monitor, and for the gain's own arithmetic."""
    rng = np.random.default_rng(0)
    gain = lqg(random_plant(rng, outputs, outputs))
    monitor = Monitor(plan_monitor(gain, np.full(outputs, -5.0), np.full(outputs, 5.0)))
    controller, sample = Controller(gain, np.zeros(gain.states)), np.zeros(2 * outputs).data
    rows = list(0.02 * rng.normal(size=(100_000, outputs)))
    start = time.process_time()
    for y in rows:
        monitor.update(y, gain.y0, False, False)
    middle = time.process_time()
    for _ in rows:
        controller.observe(sample)
    return (middle - start) * 10, (time.process_time() - middle) * 10


def main(plants=200, first_seed=1000):
    counts, delays = defaultdict(Counter), defaultdict(list)
    for seed in range(first_seed, first_seed + plants):
        with suppress(Refusal):
            for name, outcome, delay in outcomes(seed):
                counts[name].update(
                    runs=1, fired=bool(outcome.reason), tripped=outcome.tripped, coasted=outcome.coasted
                )
                delays[name] += [delay] if outcome.reason else []
    print(f"{'event':24}{'runs':>6}{'rolled back':>13}{'limit first':>13}{'coasted':>9}{'median ticks':>14}")
    for name in sorted(counts, key=lambda name: name in CHANGES | FAILURES):
        count, median = counts[name], f"{np.median(delays[name]):.0f}" if delays[name] else ""
        print(
            f"{name:24}{count['runs']:6}{count['fired']:13}{count['tripped']:13}"
            f"{count['coasted']:9}{median:>14}"
        )
    for outputs in (1, 2, 4):
        monitor, law = cost_per_tick(outputs)
        print(f"{outputs} output(s): {monitor:.1f} us a tick, {monitor / law:.1f} times the gain's own")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
