"""The exported PID on the true rig, against a relay tuning and the best PID.

    python -m tests.benchmarks.pid_export [--seed N] [--no-range] [--others] [--gains DIR] [NAME...]

The daemon learns each rig as in trial.py, and its gain goes to `etaloop export --format pid`. The numbers
then run on the steps of task.py, in each tool of pasted_pids.py and in the PID of best_pid.py, which filters
the reading. A figure is the cost over the best PID's, and is infinite for a refusal or an output past its
limits. Klipper and Marlin are tried on the heaters with a period of up to 5 s.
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
from sim_plant.rigs import SimRig, Simulation
from tests.benchmarks import best_pid, task
from tests.benchmarks.other_rigs import OTHERS
from tests.support.lockstep import Setback, lockstep, rig_tables
from tests.support.pasted_pids import Arduino, Klipper, Library, Marlin, Stated, run_pasted
from tests.support.shapes import LOOPS

HYSTERESIS = 0.02  # of the working range
SETTLING_CYCLES, MEASURED_CYCLES, LONGEST_RELAY_TEST = 2, 4, 30  # the last in dwells
TOOLS = {"stated": Stated, "clamped": Library, "arduino": Arduino, "klipper": Klipper, "marlin": Marlin}
COLUMNS = (*TOOLS, "filtered", "relay")
LONGEST_PRINTER_PERIOD = 5.0  # seconds: a slower rig takes too many of a printer's samples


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
    """An exported PID in the units of `schemes.BOUNDS`."""
    kp, ki, kd = (np.array(pid[key]) for key in ("kp", "ki", "kd"))
    times = np.array([kp / ki, kd / kp, np.full(len(kp), pid["derivative_filter"])]) / rig.period
    size = np.abs(kp) * rig.working_range.width / rig.u_limits.width
    return np.concatenate([np.log10(size), np.log10(times).ravel(), pid["setpoint_weight"]])


def figure(rig: SimRig, sign: float, tuning: Array) -> float:
    costs = best_pid.step_costs(rig, sign, tuning[:, None], best_pid.SCORING_SEED)[:, 0]
    if costs.min() >= best_pid.PAST_A_LIMIT * task.LEAST_COST:
        return math.inf
    return float(task.overall(costs / best_pid.best_costs(rig)))


def pasted_figure(rig: SimRig, pid: dict, name: str) -> float:
    """NaN where the tool is not tried."""
    is_heater = "°C" in rig.summary and pid["kp"][0] > 0
    if name in ("klipper", "marlin") and not (is_heater and rig.period <= LONGEST_PRINTER_PERIOD):
        return math.nan
    if "refusal" in pid["firmware"].get(name, {}):
        return math.inf
    steps, costs = task.steps(rig), []
    for step, (true, u) in zip(
        steps, run_pasted(TOOLS[name], pid, rig, steps, best_pid.SCORING_SEED), strict=True
    ):
        if not rig.y_limits.low <= true.min() <= true.max() <= rig.y_limits.high:
            return math.inf
        moves = np.diff(u) * u.shape[1] / step.ticks  # for each of the rig's periods
        costs.append(task.cost(rig, true - np.array(step.setpoint)[:, None], moves))
    return float(task.overall(np.array(costs[1:]) / best_pid.best_costs(rig)))


def exported(rig: SimRig, seed: int, with_range: bool, folder: Path) -> dict:
    """From the run log, which has the limits. One that is already in `folder` is used again."""
    kept = folder / f"{rig.name}-{seed}{'' if with_range else '-no-range'}"
    if not kept.exists():
        with lockstep(Simulation(rig, seed), rig_tables(rig, rig.channels, seed, with_range), kept) as daemon:
            daemon.learn()
    convert(max(kept.rglob("*.mcap")), kept / "pid.json", Options("pid"), print, tell=lambda line: None)
    return json.loads((kept / "pid.json").read_text())


def measure(rig: SimRig, seed: int, with_range: bool, folder: Path) -> list[float]:
    """Print the rig's line, and return its figures."""
    sign = best_pid.direction(rig)
    relay = math.nan if (tuning := relay_tuning(rig, sign)) is None else figure(rig, sign, tuning)
    try:
        pid = exported(rig, seed, with_range, folder)
    except (Setback, Refusal) as failure:
        print(f"{rig.name:<16} {str(failure).splitlines()[0]}", flush=True)
        return [math.inf] * (len(COLUMNS) - 1) + [relay]
    figures = [pasted_figure(rig, pid, name) for name in TOOLS]
    figures += [figure(rig, float(np.sign(pid["kp"][0])), as_tuning(rig, pid)), relay]
    show(rig.name, figures)
    return figures


def show(name: str, figures: list[float]) -> None:
    print(f"{name:<16}" + "".join(f"{one:9.2f}" for one in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these rigs")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the test signal")
    parser.add_argument("--no-range", action="store_true", help="leave the working range out of the rig file")
    parser.add_argument("--others", action="store_true", help="the rigs of other_rigs.py, not the usual ten")
    parser.add_argument("--gains", type=Path, metavar="DIR", help="keep the runs here, and use them again")
    given, known = parser.parse_args(), LOOPS | OTHERS
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no rig {unknown[0]}. The names are {', '.join(known)}.")
    rigs = [known[name] for name in given.names or (OTHERS if given.others else LOOPS)]
    print(f"{'rig':<16}" + "".join(f"{name:>9}" for name in COLUMNS))
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(rig, given.seed, not given.no_range, given.gains or Path(scratch)) for rig in rigs]
    show("median", np.nanmedian(rows, axis=0).tolist())


if __name__ == "__main__":
    main()
