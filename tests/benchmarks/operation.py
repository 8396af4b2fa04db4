"""Ramps, manual mode, feedforward and a relay, through the real daemon. See docs/benchmarks.md."""

import argparse
import copy
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from tests.runtime.operated import FieldRig, HotendWithFan, Operated, fan_dip, moves_through_a_day
from tests.support.processes import Bench
from tests.support.shapes import LOOPS


@contextmanager
def learned(plant, **changes) -> Iterator[Operated]:
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        rig = Operated(bench, plant, plant.tables, **changes)
        rig.learn()
        yield rig


def ramp_and_manual(name: str, seed: int) -> str:
    plant = FieldRig(name, seed)
    span, dwell = plant.rig.working_range, plant.rig.dwell
    with learned(plant) as rig:
        rig.set_setpoint([span.at(0.1)])
        rig.run(dwell)
        rig.do("profile", t=[0, 2 * dwell * plant.rig.period], y=[span.at(0.1), span.at(0.9)])
        rig.run(2 * dwell + 1)  # the first input had gone out already
        behind = (
            np.linspace(span.at(0.1), span.at(0.9), 2 * dwell + 1)[:-1] - rig.true(2 * dwell)
        ) / span.width
        line = f"{name:<14} mean lag {behind.mean():6.2%}, mean error {np.abs(behind).mean():5.2%}"
        if plant.rig.start_pid:  # it would fall
            return line
        return f"{line}; {manual_and_back(rig)}"


def manual_and_back(rig: Operated) -> str:
    span, dwell = rig.plant.rig.working_range, rig.plant.rig.dwell
    rig.set_setpoint([span.at(0.5)])
    rig.run(dwell)
    rig.do("manual")
    rig.run(dwell // 10)
    least = least_possible_error(rig.plant.simulation, span.at(0.5)) / span.width
    rig.do("arm", resume=True)
    rig.run(dwell // 2)
    moved = np.abs(rig.true(dwell // 10 + dwell // 2) - span.at(0.5)).max() / span.width
    return f"manual and back {moved:5.2%}, and at best {least:5.2%}"


def room_in_steady_weather(seed: int) -> str:
    plant = FieldRig("room", seed)
    with learned(plant) as rig:
        simulation, advance = plant.simulation, plant.advance
        time_of_day = simulation.x[-1]

        def advance_all_but_the_clock(u):
            advance(u)
            simulation.x = [*simulation.x[:-1], time_of_day]

        plant.advance = advance_all_but_the_clock
        return f"room in steady weather: {manual_and_back(rig)}"


def room_through_the_day(seed: int) -> str:
    with learned(FieldRig("room", seed)) as room:
        moves = ", ".join(f"{move:.2%}" for move in moves_through_a_day(room, stays=(1, 6, 15)))
    return f"room, moved by 5, 30 and 75 minutes in manual, at the worst time of day: {moves}"


def least_possible_error(simulation, setpoint):
    """How far the output would still go if the input jumped to its limit at once, against the error."""
    simulation = copy.deepcopy(simulation)
    error = simulation.true[0] - setpoint
    side, farthest = np.sign(error), abs(error)
    for _ in range(simulation.rig.dwell // 4):
        simulation.hold([-side * np.inf])
        farthest = max(farthest, side * (simulation.true[0] - setpoint))
    return farthest


def fan(seed: int) -> str:
    dips = []
    for switches in (False, True):
        with learned(HotendWithFan(seed, switches)) as rig:
            dips.append(fan_dip(rig)[0])
    return f"the fan's dip: {dips[0]:.2f} °C, and {dips[1]:.2f} °C when it is fed forward"


def relay(seed: int, name: str, hold: float) -> str:
    with learned(FieldRig(name, seed), limits={"u_resolution": [1.0], "u_hold": hold}) as rig:
        (rate,) = rig.run(3500)["switches_per_hour"]
        error = rig.true(2000) - rig.plant.rig.working_range.at(0.5)
    held = f"mean error {error.mean():+.3f} °C, ripple {np.ptp(error):.2f} °C"
    return f"{name} on a relay, held for {hold:g} s: {held}, {rate:.0f} switchings an hour"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    for name in (name for name, rig in LOOPS.items() if rig.channels == 1):
        print(ramp_and_manual(name, seed), flush=True)
    print(room_in_steady_weather(seed), room_through_the_day(seed), fan(seed), sep="\n")
    for name, hold in (("kettle", 20.0), ("kettle", 60.0), ("kettle", 120.0), ("boiler", 10.0)):
        print(relay(seed, name, hold), flush=True)
