"""How often a survey's firm gain is unstable, on random nonlinear rigs. Each takes a few seconds.

python -m tests.benchmarks.survey_check [--cases 100] [--first-seed 0]
"""

import argparse
from collections import Counter

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from controller.design.closed_loop import loop_matrix
from controller.linalg import spectral_radius
from controller.model.gain import at_level
from protocol.errors import Refusal
from sim_plant.rigs import SimRig, Simulation, Span, StartPid
from tests.support.offline_survey import OfflineSurvey

LEVELS = 7
NUDGE = 1e-6


def random_rig(seed):
    """A curved valve, a lag and a level; and perhaps a resonance, an inverse response or a runaway."""
    rng = np.random.default_rng([seed, 2])

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    runs_away, kind = rng.random() < 0.2, rng.choice(["plain", "rings", "inverse"], p=[0.5, 0.3, 0.2])
    slow, power = between(20, 300), between(1.2, 5)
    bend, curve, taper = rng.uniform([-1, -0.3, -1.5], [1, 0.8, 1.5])
    quick = 0.06 if runs_away else 0.3  # of the slow time constant: what a start gain can still hold
    lag, delay = 0.5 + slow * quick * rng.random() ** 2, int(min(slow * quick, 20) * rng.random() ** 2)
    frequency, damping = between(0.1, 1), between(0.05, 0.5)
    rings, inverse = (between(0.02, 0.3) * (kind == name and not runs_away) for name in ("rings", "inverse"))

    def physics(x, u, load, dt):
        push, level, swing, speed = x
        effort = np.expm1(bend * u[0]) / np.expm1(bend)
        holding = 0.5 * power - 0.5 * (level - 0.5) if runs_away else level * (1 + curve * (level - 1))
        speed = speed + dt * frequency * (frequency * (push - swing) - 2 * damping * speed)
        rise = np.exp(taper * (level - 0.5)) * (power * push - holding) / slow
        return push + dt * (effort - push) / lag, level + dt * rise, swing + dt * speed, speed

    def sensors(x, before, period):
        return [x[1] + rings * (x[2] - x[0]) + inverse * (x[1] / power - x[0]) / 3]

    u0, kp = np.log1p(0.5 * np.expm1(bend)) / bend, 3 / power
    rig = SimRig(
        name=f"{kind} {seed}" + ", runs away" * runs_away,
        summary="",
        physics=physics,
        sensors=sensors,
        x0=(0.5, 0.5, 0.5, 0.0) if runs_away else (0.0,) * 4,
        period=1.0,
        u_limits=Span(0.0, 1.0),
        y_limits=Span(-0.3, 1.2),
        working_range=Span(0.3, 0.7),
        dwell=int(3 * slow),
        noise=between(3e-4, 0.01),
        quantisation=between(1e-3, 0.01) * (rng.random() < 0.5),
        delay=delay,
        start_pid=StartPid(u0, 0.5, kp, 0.2 * kp / slow, kp * lag) if runs_away else None,
    )
    return rig, between(0.002, 0.05)


def linearised(rig, level):
    """(A, B, C) of the true rig at rest at that output, by differences, with its dead time as states."""

    def tick(point):
        x, u = point[:-1], point[-1:]
        y = rig.sensors(x, x, rig.period)
        for _ in range(rig.substeps):
            x = rig.physics(x, u, 0.0, rig.period / rig.substeps)
        return np.r_[x, y]

    rest = optimize.fsolve(lambda point: tick(point) - np.r_[point[:-1], level], [0.4, level, 0.4, 0, 0.4])
    slopes = np.column_stack([tick(rest + step) - tick(rest - step) for step in NUDGE * np.eye(5)]) / (
        2 * NUDGE
    )
    A, B, C = slopes[:-1, :-1], slopes[:-1, -1:], slopes[-1:, :-1]
    for _ in range(rig.delay):
        A = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
        B, C = np.eye(len(A), 1, 1 - len(A)), np.pad(C, ((0, 0), (0, 1)))
    return A, B, C


def outcome(seed):
    rig, disturbance = random_rig(seed)
    survey = OfflineSurvey(rig, seed)
    survey.plant = Simulation(rig, seed, disturbance=float(disturbance))
    try:
        gain = survey.learn()
    except (Refusal, TimeoutError, AssertionError) as error:  # the last is a tick that faults
        return rig, "no gain", str(error)
    levels = np.linspace(*gain.learned_range, LEVELS)
    radius = max(spectral_radius(loop_matrix(*linearised(rig, y[0]), at_level(gain, y))) for y in levels)
    return rig, f"{gain.grade}, {'stable' if radius < 1 else 'unstable'}", f"slowest pole {radius:.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    counts = Counter()
    for seed in range(options.first_seed, options.first_seed + options.cases):
        rig, kind, detail = outcome(seed)
        counts[kind] += 1
        print(f"{rig.name:26}{kind:16}{detail[:100]}", flush=True)
    for kind, count in sorted(counts.items()):
        print(f"{kind:16}{count:6}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
