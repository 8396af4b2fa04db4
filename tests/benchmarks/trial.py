"""The daemon on rigs that it knows nothing of, against the best PID for each.

    python -m tests.benchmarks.trial [--seed N] [--strength S] [--keep DIR] [--no-range] [--no-adapt]
                                     [--others | --shapes | --changing] [NAME...]

The rig file has the period, the limits and the working range, any roles and keep limits, and a rough PID
for an unstable rig. The daemon explores from cold, and then takes the steps in task.py. A rig's figure is
the geometric mean, over those steps, of its cost over that of the best PIDs, wired as in schemes.py. A fault,
a refusal, a rollback, no gain, or an output that goes well past its keep limit fails the rig.
A rig of changing.py changes at a stroke once it has been learned, and is then set the task twice. It may be
rolled back. The second round is scored, against the best PID for the changed rig.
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
from tests.support.changing import CHANGING
from tests.support.lockstep import Lockstep, Setback, lockstep, rig_tables
from tests.support.shapes import LOOPS, SHAPES
from tests.support.traced import Traced

DRIFT_STAGES = 30  # in which the actuators reach their new strength; a jump would be a failure, not a drift


@dataclass
class Outcome:
    stage: str = "exploring"  # the last one begun
    explored: float = math.nan  # dwells
    costs: list[float] = field(default_factory=list)  # of the scored steps
    updates: int = 0  # by adaptation
    setback: Setback | None = None


def _perform(
    daemon: Lockstep,
    simulation: Simulation,
    trace: Traced,
    strength: float,
    outcome: Outcome,
    label: str = "",
) -> None:
    """One round of the task. `label` goes before the names of its steps."""
    rig, outcome.costs = simulation.rig, []
    approach, *scored = task.steps(rig)

    def begin(step: task.Step) -> int:
        """The ticks until it starts to count."""
        outcome.stage, simulation.load, before = label + step.name, step.load, trace.setpoint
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
    for drifted in np.linspace(simulation.strength, strength, DRIFT_STAGES):
        simulation.strength = drifted
        daemon.run(approach.ticks // DRIFT_STAGES)
    for step in scored:
        daemon.run(begin(step) + step.ticks)
        require_kept()
        true, u = trace.latest("true", step.ticks), trace.latest("u", step.ticks + 1)
        outcome.costs.append(float(task.step_cost(rig, step, true, u)))


def run_trial(
    rig: SimRig,
    seed: int = 0,
    strength: float = 1.0,
    with_range: bool = True,
    keep: Path | None = None,
    adapt: bool = True,
    changed: SimRig | None = None,
) -> Outcome:
    """`changed` takes the rig's place once that has been learned."""
    simulation, outcome = Simulation(rig, seed), Outcome()
    trace = Traced(simulation, lambda: simulation.true)
    trace.setpoint = [math.nan] * len(rig.held)
    try:
        with lockstep(trace, rig_tables(rig, rig.channels, seed, with_range, adapt), keep) as daemon:
            try:
                daemon.learn()
                outcome.explored = daemon.ticks / rig.dwell
                if changed:
                    simulation.rig, daemon.may_roll_back = changed, True
                    _perform(daemon, simulation, trace, strength, outcome, "first round, ")
                _perform(daemon, simulation, trace, strength, outcome)
            finally:
                outcome.updates = daemon.updates
    except Setback as setback:
        outcome.setback = setback
    if keep:
        trace.save(keep, rig.period)
    return outcome


def report(rig: SimRig, outcome: Outcome) -> float:
    """Print the rig's line, and return its figure. That of a failure is infinite."""
    if outcome.setback:
        print(
            f"{rig.name:<16} failed ({outcome.stage}; {outcome.updates} updates), {outcome.setback}",
            flush=True,
        )
        return math.inf
    ratios = np.array(outcome.costs) / best_costs(rig)
    figure, each = float(task.overall(ratios)), " ".join(f"{ratio:4.1f}" for ratio in ratios)
    print(f"{rig.name:<16} {figure:6.2f} {outcome.explored:9.1f} {outcome.updates:8}   {each}", flush=True)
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
    parser.add_argument("--no-adapt", action="store_true", help="set learning.adapt = false")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--others", action="store_true", help="the rigs of other_rigs.py, not the usual ten")
    which.add_argument("--shapes", action="store_true", help="nine rigs that one PID does not serve")
    which.add_argument("--changing", action="store_true", help="five rigs that change once they are learned")
    given = parser.parse_args()
    known = {name: (rig, None) for name, rig in (LOOPS | OTHERS | SHAPES).items()} | CHANGING
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no rig {unknown[0]}. The names are {', '.join(known)}.")
    print(
        f"{'rig':<16} figure  explored  updates   each step's cost over the best PID's; explored is in dwells"
    )
    group = OTHERS if given.others else SHAPES if given.shapes else CHANGING if given.changing else LOOPS
    figures = []
    for name in given.names or group:
        (rig, changed), keep = known[name], given.keep and given.keep / f"{name}-{given.seed}"
        outcome = run_trial(
            rig, given.seed, given.strength, not given.no_range, keep, not given.no_adapt, changed
        )
        figures.append(report(changed or rig, outcome))
    finished = f"{np.isfinite(figures).sum()} of {len(figures)} finished"
    print(f"{finished}; median {np.median(figures):.2f}, worst {max(figures):.2f}")


if __name__ == "__main__":
    main()
