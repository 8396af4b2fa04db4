"""The daemon on simulators from outside the project: does it learn them, and take small and large steps?

    pip install -e '.[outside]'
    python -m tests.benchmarks.outside [--seed N] [--keep DIR] [--no-range] [--speed S] [NAME...]

They are JSBSim's Cessna in pitch, gym-electric-motor's series motor and its permanent-magnet motor, whose
current must stay within the simulator's limit, and Gymnasium's pendulum, held upright.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from protocol.arrays import Array
from sim_plant.plants import FunctionPlant
from tests.benchmarks.outside_plants import PLANTS, OutsidePlant
from tests.support.lockstep import Lockstep, Setback, lockstep, rig_tables
from tests.support.traced import Traced

APPROACH = 0.5  # of the working range, as are the steps
STEPS = (0.6, 0.5, 1.0, 0.9, 0.0, 0.1, 1.0, 0.5)
# An output has settled once it stays within the wider of these.
BAND_OF_STEP, BAND_OF_RANGE = 0.05, 0.01


def step_figures(y: Array, start: float, setpoint: float, width: float) -> tuple[float, int | None]:
    """The overshoot as a share of the step, and the ticks to settle; None if it never does."""
    step = setpoint - start
    overshoot = max(0.0, float(((y - setpoint) / step).max()))
    outside = np.flatnonzero(abs(y - setpoint) > max(BAND_OF_STEP * abs(step), BAND_OF_RANGE * width))
    ticks = int(outside[-1]) + 1 if len(outside) else 0
    return overshoot, ticks if ticks < len(y) else None


def _traced(plant: OutsidePlant, seed: int) -> Traced:
    simulator, random = plant.build(plant.period), np.random.default_rng(seed)

    def truth() -> Array:
        return np.atleast_1d(simulator.output)

    def advance(u: Array) -> Array:
        simulator.advance(float(u[0]))
        return random.normal(truth(), plant.noise)

    trace = Traced(FunctionPlant(advance, 1, truth()), truth)
    trace.setpoint = [np.nan]
    return trace


def _take_steps(plant: OutsidePlant, daemon: Lockstep, trace: Traced) -> bool:
    """False if one was refused. That leaves the rig running, so the others are still tried."""
    all_taken = True
    for share in (APPROACH, *STEPS):
        (start,), setpoint = trace.setpoint, plant.working_range.at(share)
        if setpoint == start:
            continue  # the step away from here was refused
        origin = "start" if np.isnan(start) else f"{start:g}"
        print(f"  {origin:>6} to {setpoint:<4g} {plant.unit}: ", end="")
        try:
            daemon.set_setpoint([setpoint])
        except Setback as refusal:
            print(refusal)
            all_taken = False
            continue
        trace.setpoint = [setpoint]
        daemon.run(plant.dwell)
        y = trace.latest("true", plant.dwell)[0]
        if np.isnan(start):
            print(f"ends at {y[-1]:.4g}")  # it may have been there already, so there is no step to measure
            continue
        overshoot, ticks = step_figures(y, start, setpoint, plant.working_range.width)
        settling = (
            f"unsettled, at {y[-1]:.4g}" if ticks is None else f"settled in {ticks * plant.period:.3g} s"
        )
        print(f"overshoot {100 * overshoot:3.0f} %, {settling}", flush=True)
    return all_taken


def try_plant(plant: OutsidePlant, seed: int, with_range: bool, speed: float, keep: Path | None) -> bool:
    """Print how it goes. True if there was no fault, refusal or rollback."""
    trace = _traced(plant, seed)
    print(f"{plant.name}: ", end="", flush=True)
    tables = rig_tables(plant, 1, seed, with_range)
    tables["regulation"] = tables.get("regulation", {}) | {"speed": speed}
    try:
        with lockstep(trace, tables, keep) as daemon:
            daemon.learn()
            print(f"learned in {daemon.ticks:,} ticks, or {daemon.ticks * plant.period:.3g} s")
            surveyed, all_taken = daemon.ticks, _take_steps(plant, daemon, trace)
            for size in np.abs(trace.latest("true", daemon.ticks)[1:]):
                peaks = f"{size[:surveyed].max():.4g} in the survey, and {size[surveyed:].max():.4g} after it"
                print(f"  the free output's largest size was {peaks}")
            return all_taken
    except Setback as setback:
        print(setback)
        return False
    finally:
        if keep:
            trace.save(keep, plant.period)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PLANTS)}")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the test signal")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save each rig file, log and trace.csv")
    parser.add_argument("--no-range", action="store_true", help="leave the working range out of the rig file")
    parser.add_argument("--speed", type=float, default=1.0, help="regulation.speed")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in PLANTS]:
        parser.error(f"there is no plant {unknown[0]}. The names are {', '.join(PLANTS)}.")
    plants = [PLANTS[name] for name in given.names or PLANTS]
    if missing := [plant.module for plant in plants if not find_spec(plant.module)]:
        parser.exit(
            1, f"This needs {', '.join(missing)}. In the checkout, run: pip install -e '.[outside]'\n"
        )
    clean = 0
    for plant in plants:
        keep = given.keep and given.keep / f"{plant.name}-{given.seed}"
        clean += try_plant(plant, given.seed, not given.no_range, given.speed, keep)
    print(f"{clean} of {len(plants)} had no fault, refusal or rollback")


if __name__ == "__main__":
    main()
