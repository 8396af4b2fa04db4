"""The exported PID on the true rig, against a relay tuning and the best PID.

    python -m tests.benchmarks.pid_export [--seed N] [--no-range] [--others] [--gains DIR] [NAME...]

The daemon learns each rig as in trial.py, and its gain goes to `etaloop export --format pid`. The numbers
then run in the PID of best_pid.py, which is not quite the form that they were exported in, on the steps of
task.py. A figure is the cost over the best PID's, and is infinite for a refusal or an output past its limits.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path

import numpy as np

from controller.analysis.export.convert import Options, convert
from protocol.arrays import Array
from protocol.errors import Refusal
from sim_plant.rigs import RIGS, SimRig, Simulation
from tests.benchmarks import best_pid, task
from tests.benchmarks.other_rigs import OTHERS
from tests.support.lockstep import Setback, lockstep, rig_tables

HYSTERESIS = 0.02  # of the working range
SETTLING_CYCLES, MEASURED_CYCLES, LONGEST_RELAY_TEST = 2, 4, 30  # the last in dwells


def relay_tuning(rig: SimRig, sign: float) -> Array | None:
    """Ziegler and Nichols's PID from a relay test at mid-range, or None if the rig cannot take that test."""
    if rig.start_pid or rig.channels > 1:
        return None
    simulation, middle, span = Simulation(rig), rig.working_range.at(0.5), rig.working_range.width
    on, readings, rises = True, [], []
    for tick in range(LONGEST_RELAY_TEST * rig.dwell):
        readings.append(y := simulation.read()[0])
        if not rig.y_limits.low <= y <= rig.y_limits.high:
            return None
        simulation.hold([rig.u_limits.at(float(on))])
        if sign * (y - middle) * (1 if on else -1) > HYSTERESIS * span:
            on = not on
            rises += [tick] * on
        if len(rises) > SETTLING_CYCLES + MEASURED_CYCLES:
            began = rises[SETTLING_CYCLES]
            cycle, ultimate = (tick - began) / MEASURED_CYCLES, 4 / np.pi * span / np.ptp(readings[began:])
            return np.append(np.log10([0.6 * ultimate, cycle / 2, cycle / 8, cycle / 80]), 1.0)
    return None


def as_tuning(rig: SimRig, pid: dict) -> Array:
    """An exported PID in the units of `best_pid.BOUNDS`."""
    kp, ki, kd = (np.array(pid[key]) for key in ("kp", "ki", "kd"))
    times = np.array([kp / ki, kd / kp, np.full(len(kp), pid["derivative_filter"])]) / rig.period
    size = np.abs(kp) * rig.working_range.width / rig.u_limits.width
    return np.concatenate([np.log10(size), np.log10(times).ravel(), pid["setpoint_weight"]])


def figure(rig: SimRig, sign: float, tuning: Array) -> float:
    costs = best_pid.step_costs(rig, sign, tuning[:, None], best_pid.SCORING_SEED)[:, 0]
    if costs.min() >= best_pid.PAST_A_LIMIT * task.LEAST_COST:
        return math.inf
    return float(task.overall(costs / best_pid.best_costs(rig)))


def exported(rig: SimRig, seed: int, with_range: bool, folder: Path) -> dict:
    """From the run log, which has the limits. One that is already in `folder` is used again."""
    kept = folder / f"{rig.name}-{seed}{'' if with_range else '-no-range'}"
    if not kept.exists():
        with lockstep(Simulation(rig, seed), rig_tables(rig, rig.channels, seed, with_range), kept) as daemon:
            daemon.learn()
    convert(max(kept.rglob("*.mcap")), kept / "pid.json", Options("pid"), print, tell=lambda line: None)
    return json.loads((kept / "pid.json").read_text())


def measure(rig: SimRig, seed: int, with_range: bool, folder: Path) -> tuple[float, float]:
    """Print the rig's line, and return the figures of the export and of the relay, which may be NaN."""
    sign = best_pid.direction(rig)
    relay = math.nan if (tuning := relay_tuning(rig, sign)) is None else figure(rig, sign, tuning)
    try:
        pid = exported(rig, seed, with_range, folder)
    except (Setback, Refusal) as failure:
        print(f"{rig.name:<16} {math.inf:8.2f} {relay:6.2f}   {failure}", flush=True)
        return math.inf, relay
    ours = figure(rig, float(np.sign(pid["kp"][0])), as_tuning(rig, pid))
    print(f"{rig.name:<16} {ours:8.2f} {relay:6.2f} {pid['cost']['ratio']:6.2f}", flush=True)
    return ours, relay


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these rigs")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the test signal")
    parser.add_argument("--no-range", action="store_true", help="leave the working range out of the rig file")
    parser.add_argument("--others", action="store_true", help="the rigs of other_rigs.py, not the usual ten")
    parser.add_argument("--gains", type=Path, metavar="DIR", help="keep the runs here, and use them again")
    given, known = parser.parse_args(), RIGS | OTHERS
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no rig {unknown[0]}. The names are {', '.join(known)}.")
    rigs = [known[name] for name in given.names or (OTHERS if given.others else RIGS)]
    print(f"{'rig':<16} exported  relay   cost over the learned gain's, as the export states it")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(rig, given.seed, not given.no_range, given.gains or Path(scratch)) for rig in rigs]
    ours, relay = np.transpose(rows)
    print(f"median {np.median(ours):.2f}, worst {ours.max():.2f}")
    if (both := ~np.isnan(relay)).any():
        medians = f"{np.median(ours[both]):.2f} against {np.median(relay[both]):.2f}"
        print(f"on the {both.sum()} that take a relay test, median {medians}")


if __name__ == "__main__":
    main()
