"""The daemon on rigs that it knows nothing of, against the best PID for each.

    python -m tests.benchmarks.trial [--seed N] [--strength S] [--keep DIR] [--no-range]
                                     [--others | --shapes] [NAME...]

The rig file has the period, the limits and the working range, any roles and keep limits, and a rough PID
for an unstable rig. The daemon explores from cold, and then takes the steps in task.py. A rig's figure is
the geometric mean, over those steps, of its cost over that of the best PIDs, wired as in schemes.py. A fault,
a refusal, a rollback, no gain, or an output that goes well past its keep limit fails the rig.
The search for the best PIDs takes a few minutes the first time, and is kept in .benchmarks.
"""

import argparse
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sim_plant.rigs import SimRig, Simulation
from tests.benchmarks import task
from tests.benchmarks.best_pid import best_costs
from tests.benchmarks.other_rigs import OTHERS
from tests.support.lockstep import Lockstep, Setback, lockstep, rig_tables
from tests.support.shapes import LOOPS, SHAPES
from tests.support.traced import Traced

DRIFT_STAGES = 30  # in which the actuators reach their new strength; a jump would be a failure, not a drift


@dataclass
class Outcome:
    stage: str = "exploring"  # the last one begun
    explored: float = math.nan  # dwells
    costs: list[float] = field(default_factory=list)  # of the scored steps
    setback: Setback | None = None


def _perform(
    daemon: Lockstep, simulation: Simulation, trace: Traced, strength: float, outcome: Outcome
) -> None:
    rig = simulation.rig
    daemon.learn()
    outcome.explored = daemon.ticks / rig.dwell
    approach, *scored = task.steps(rig)

    def begin(step: task.Step) -> int:
        """The ticks until it starts to count."""
        outcome.stage, simulation.load, before = step.name, step.load, trace.setpoint
        trace.setpoint = step.setpoint
        if step.corners:
            ticks, levels = zip(*step.corners, strict=True)
            return daemon.follow([tick * rig.period for tick in ticks], list(levels)) - daemon.ticks
        if step.setpoint != before:
            daemon.set_setpoint(step.setpoint)
        return 0

    def require_kept() -> None:
        if (worst := task.excess(rig, trace.latest("true", daemon.ticks)).max()) > task.MOST_EXCESS:
            raise Setback("keep limit", f"an output went {worst:.0%} of the way on to its fault limit")

    require_kept()
    begin(approach)
    for share in np.linspace(0.0, 1.0, DRIFT_STAGES):
        simulation.strength = 1.0 + share * (strength - 1.0)
        daemon.run(approach.ticks // DRIFT_STAGES)
    for step in scored:
        daemon.run(begin(step) + step.ticks)
        require_kept()
        true, u = trace.latest("true", step.ticks), trace.latest("u", step.ticks + 1)
        outcome.costs.append(float(task.step_cost(rig, step, true, u)))


def run_trial(
    rig: SimRig, seed: int = 0, strength: float = 1.0, with_range: bool = True, keep: Path | None = None
) -> Outcome:
    simulation, outcome = Simulation(rig, seed), Outcome()
    trace = Traced(simulation, lambda: simulation.true)
    trace.setpoint = [math.nan] * len(rig.held)
    try:
        with lockstep(trace, rig_tables(rig, rig.channels, seed, with_range), keep) as daemon:
            _perform(daemon, simulation, trace, strength, outcome)
    except Setback as setback:
        outcome.setback = setback
    if keep:
        trace.save(keep, rig.period)
    return outcome


def report(rig: SimRig, outcome: Outcome) -> float:
    """Print the rig's line, and return its figure. That of a failure is infinite."""
    if outcome.setback:
        print(f"{rig.name:<16} failed ({outcome.stage}), {outcome.setback}", flush=True)
        return math.inf
    ratios = np.array(outcome.costs) / best_costs(rig)
    figure, each = float(task.overall(ratios)), " ".join(f"{ratio:4.1f}" for ratio in ratios)
    print(f"{rig.name:<16} {figure:6.2f} {outcome.explored:9.1f}   {each}", flush=True)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these rigs")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the test signal")
    parser.add_argument(
        "--strength", type=float, default=1.0, help="the actuators drift to it after learning"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save each rig's file, log and trace.csv")
    parser.add_argument("--no-range", action="store_true", help="leave the working range out of the rig file")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--others", action="store_true", help="the rigs of other_rigs.py, not the usual ten")
    which.add_argument("--shapes", action="store_true", help="nine rigs that one PID does not serve")
    given = parser.parse_args()
    known = LOOPS | OTHERS | SHAPES
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no rig {unknown[0]}. The names are {', '.join(known)}.")
    print(f"{'rig':<16} figure  explored   each step's cost over the best PID's; exploration is in dwells")
    figures = []
    for name in given.names or (OTHERS if given.others else SHAPES if given.shapes else LOOPS):
        rig, keep = known[name], given.keep and given.keep / f"{name}-{given.seed}"
        figures.append(report(rig, run_trial(rig, given.seed, given.strength, not given.no_range, keep)))
    finished = f"{np.isfinite(figures).sum()} of {len(figures)} finished"
    print(f"{finished}; median {np.median(figures):.2f}, worst {max(figures):.2f}")


if __name__ == "__main__":
    main()
