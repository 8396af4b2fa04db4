"""Whether adaptation does harm: rigs that never change are held for long, while their loads come and go.

    python -m tests.benchmarks.holding [--seed N] [--dwells N] [--keep DIR] [NAME...]

Each rig goes on with a saved gain, to a setpoint that the seed draws. It is held there twice, with the same
loads and noise: with adaptation, and with learning.adapt = false. The columns are of the first run.

faults    1 if a fault ended the run
pulses    spells of a test signal while regulating
move      the most that a pulse took an output from where the other run had it
found     the share of the looks at the status that had a finding
longest   the dwells for which one finding lasted
cost      that of task.py, over the other run's
learner   its processor time for each tick, as a share of a core at 100 Hz

Each rig can carry its load anywhere in its range, so no lasting saturation is true. A rig that sticks may
truly hunt or stand off, so each kind's longest finding is printed with the true error meanwhile. Moves and
errors are shares of the working range.
"""

import argparse
import math
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.analysis.run_log import read_run
from protocol.arrays import Array
from sim_plant.rigs import SimRig, Simulation
from tests.benchmarks import task
from tests.support.learned import surveyed_file
from tests.support.lockstep import Lockstep, Setback, lockstep, rig_tables
from tests.support.shapes import LOOPS
from tests.support.traced import Traced

SETPOINT_SHARES = (0.05, 0.95)  # of the working range
LOAD_DWELLS = (0.2, 10.0)  # between two changes of the load, evenly on a log scale
QUIET_SHARE = 0.3  # of the hold, in one spell with no change of the load
LOOKS_PER_DWELL = 5
RATE = 100  # Hz, for the learner's share of a core

Spell = tuple[int, int]  # its first index, and one past its last


def spells(flags: Array) -> list[Spell]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def loads(random: np.random.Generator, dwells: int, dwell: int) -> Array:
    """For each tick, whether the load is on."""
    quiet = round(QUIET_SHARE * dwells * dwell)
    lengths = np.exp(random.uniform(*np.log(LOAD_DWELLS), math.ceil(dwells / LOAD_DWELLS[0])))
    busy = np.repeat(np.arange(len(lengths)) % 2 == 0, np.ceil(lengths * dwell).astype(int))
    busy = busy[: dwells * dwell - quiet]
    at = random.integers(len(busy) // 4, 3 * len(busy) // 4)  # so that the quiet has loads before and after
    return np.insert(busy, at, np.full(quiet, busy[at]))


class Loaded(Simulation):
    """Takes each tick's load from `coming`, for as long as that has any."""

    coming = iter(())

    def step(self, u: list[float]) -> tuple[list[float], list[float]]:
        self.load = next(self.coming, False)
        return super().step(u)


@dataclass
class Hold:
    """Ticks count from the daemon's first."""

    true: Array = field(default_factory=lambda: np.empty((0, 0)))  # outputs x ticks
    looks: list[int] = field(default_factory=list)  # their ticks; the first ends the approach
    kinds: list[set[str]] = field(default_factory=list)  # of the findings at each look but the first
    pulses: list[Spell] = field(default_factory=list)
    rollbacks: int = 0
    updates: int = 0
    cost: float = math.nan
    learner: float = math.nan  # processor seconds for each tick
    setback: Setback | None = None


def _processor_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _watch(daemon: Lockstep, simulation: Loaded, setpoint: list[float], load: Array, held: Hold) -> None:
    dwell, daemon.may_roll_back = simulation.rig.dwell, True
    daemon.learn()  # which only waits for the saved gain to run
    daemon.set_setpoint(setpoint)
    learner = daemon.run(task.APPROACH_DWELLS * dwell)["processes"]["learner"]
    simulation.coming, held.looks, began = iter(load), [daemon.ticks], _processor_seconds(learner)
    for part in np.array_split(load, LOOKS_PER_DWELL * len(load) // dwell):
        status = daemon.run(len(part))
        held.looks.append(daemon.ticks)
        held.kinds.append({finding["kind"] for finding in status["health"]})
        if status["processes"]["learner"] != learner:
            raise Setback("fault", "the learner was lost")
    held.learner = (_processor_seconds(learner) - began) / len(load)


def hold(rig: SimRig, seed: int, setpoint: list[float], load: Array, adapt: bool, folder: Path) -> Hold:
    """`folder` gets the daemon's files."""
    simulation, held = Loaded(rig, seed), Hold()
    trace, tables = (
        Traced(simulation, lambda: simulation.true),
        rig_tables(rig, rig.channels, seed, True, adapt),
    )
    trace.setpoint = setpoint
    try:
        with lockstep(trace, tables, folder, surveyed_file(rig.name, seed)) as daemon:
            try:
                _watch(daemon, simulation, setpoint, load, held)
            finally:
                held.true, held.updates = trace.latest("true", daemon.ticks), daemon.updates
        true, u = trace.latest("true", len(load)), trace.latest("u", len(load) + 1)
        held.cost = float(task.step_cost(rig, task.Step("hold", setpoint, False, len(load)), true, u))
    except Setback as setback:
        held.setback = setback
    for path in sorted(folder.glob("runs/*.mcap")):
        log = read_run(path)
        held.rollbacks += sum(event.message["source"] == "watch" for event in log.on("/gain"))
        tested = log.in_state("regulating") & np.nan_to_num(log.xi).any(axis=1)
        held.pulses += [(log.k[start], log.k[end - 1] + 1) for start, end in spells(tested)]
    return held


def pulse_move(rig: SimRig, true: Array, plain: Array, pulse: Spell) -> float:
    """How far `true` drew away from `plain`, until a dwell after the pulse. NaN if either had ended."""
    start, end = pulse[0], min(pulse[1] + rig.dwell, true.shape[1], plain.shape[1])
    if end <= start:
        return math.nan
    apart = true[:, start:end] - plain[:, start:end]
    return float(np.abs(apart - apart[:, :1]).max() / rig.working_range.width)


def longest_findings(held: Hold) -> dict[str, Spell]:
    """For each kind, in ticks."""
    longest = {}
    for kind in sorted(set().union(*held.kinds)):
        looks = spells(np.array([kind in kinds for kinds in held.kinds]))
        start, end = max(looks, key=lambda spell: spell[1] - spell[0])
        longest[kind] = held.looks[start], held.looks[end]
    return longest


def report(rig: SimRig, setpoint: list[float], adapted: Hold, plain: Hold) -> None:
    moves = [pulse_move(rig, adapted.true, plain.true, pulse) for pulse in adapted.pulses]
    found = sum(map(bool, adapted.kinds)) / max(len(adapted.kinds), 1)
    longest = max((end - start for start, end in longest_findings(adapted).values()), default=0) / rig.dwell
    print(
        f"{rig.name:<14} {setpoint[0]:8.4g} {bool(adapted.setback):7} {adapted.rollbacks:10}"
        f" {adapted.updates:8} {len(moves):7} {np.max(moves, initial=0):6.1%} {found:6.1%} {longest:8.1f}"
        f" {adapted.cost / plain.cost:6.3f} {adapted.learner * RATE:8.2%}"
    )
    for label, held in (("", adapted), ("without adaptation: ", plain)):
        for kind, (start, end) in longest_findings(held).items():
            error = np.abs(held.true[:, start:end].T - setpoint).mean() / rig.working_range.width
            spell = f"{(end - start) / rig.dwell:.1f} dwells from tick {start}"
            print(f"    {label}{kind} for {spell}, with a mean true error of {error:.2%}")
        if held.setback:
            print(f"    {label}ended at tick {held.true.shape[-1]}, {held.setback}")
    if plain.rollbacks:
        print(f"    without adaptation: {plain.rollbacks} rollbacks")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these rigs")
    parser.add_argument(
        "--seed", type=int, default=0, help="of the survey, the setpoint, the loads and the noise"
    )
    parser.add_argument("--dwells", type=int, default=100, help="for which each rig is held")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save each run's rig file, log and gains")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in LOOPS]:
        parser.error(f"there is no rig {unknown[0]}. The names are {', '.join(LOOPS)}.")
    if given.dwells < 1:
        parser.error("--dwells must be at least 1.")
    print(f"{'rig':<14} setpoint  faults  rollbacks  updates  pulses   move  found  longest   cost  learner")
    for name in given.names or LOOPS:
        rig, random = LOOPS[name], np.random.default_rng([given.seed, *name.encode()])
        setpoint = task.setpoint(rig, random.uniform(*SETPOINT_SHARES))
        load = loads(random, given.dwells, rig.dwell)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            adapted = hold(rig, given.seed, setpoint, load, True, folder / "adapted")
            plain = hold(rig, given.seed, setpoint, load, False, folder / "plain")
            if given.keep:
                shutil.copytree(folder, given.keep / f"{name}-{given.seed}", dirs_exist_ok=True)
        report(rig, setpoint, adapted, plain)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
