"""Each piece of advice in docs/tuning.md, tried through the daemon on a rig that was learned once.

python -m tests.benchmarks.tuning [--no-range] [NAME...]
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sim_plant.rigs import RIGS, SimRig, Simulation
from tests.support.lockstep import Lockstep, Setback, lockstep, rig_tables
from tests.support.traced import Traced

USUAL_RIGS = ("hotend", "cone_tank", "propeller_arm", "twin_heaters")
# For rigs with no working range: about the input that holds the middle of the range, and a PI that is sound.
NO_RANGE = {
    "gearmotor": (0.48, {"kp": 0.004, "ki": 0.02, "setpoint": 125.0}),
    "cone_tank": (0.58, {"kp": 2.0, "ki": 0.03, "setpoint": 0.35}),
    "kettle": (0.49, {"kp": 0.1, "ki": 0.0002, "setpoint": 65.0}),
}


def remedies(rig: SimRig) -> Iterator[tuple[str, dict[str, Any], int]]:
    """(its name, what `tune` is given, the setpoint's blend)."""
    yield from ((f"speed {speed:g}", {"speed": speed}, 0) for speed in (0.5, 1, 2))
    yield f"blend {rig.dwell // 4}", {"speed": 1}, rig.dwell // 4
    Qy = np.full(rig.channels, (rig.working_range.width / 50) ** -2)
    R = [(rig.u_limits.width / 5) ** -2] * rig.channels
    yield "weights", {"Qy": Qy.tolist(), "R": R}, 0
    yield "R times 10", {"Qy": Qy.tolist(), "R": [10 * r for r in R]}, 0
    if rig.channels > 1:
        yield "Qy[1] times 10", {"Qy": [10 * Qy[0], *Qy[1:].tolist()], "R": R}, 0


def figures(rig: SimRig, daemon: Lockstep, trace: Traced, simulation: Simulation, blend: int) -> str:
    """Of the first output, in a step of a tenth of the range, at rest, and under the rig's load."""
    start, goal = rig.working_range.at(0.5), rig.working_range.at(0.6)
    daemon.set_setpoint([start] * rig.channels)
    daemon.run(3 * rig.dwell)
    travel = np.abs(np.diff(trace.latest("u", rig.dwell)[0])).mean() / rig.u_limits.width
    daemon.daemon.do("setpoint", y=[goal] * rig.channels, blend=blend)
    daemon.run(rig.dwell)
    step = (trace.latest("true", rig.dwell)[0] - start) / (goal - start)
    simulation.load = True
    daemon.run(rig.dwell)
    simulation.load = False
    load = np.abs(trace.latest("true", rig.dwell)[0] - goal).mean() / rig.working_range.width
    rise = int((step > 0.9).argmax()) or "never"
    return f"{rise:>10} {max(step.max() - 1, 0):9.0%} {load:10.2%} {travel:10.2%}"


def choices(rig: SimRig) -> Iterator[tuple[str, SimRig, dict[str, Any]]]:
    """(its name, the rig, its file): the advised choices, and then one change to them at a time."""
    u0, pid = NO_RANGE[rig.name]

    def tables(rig: SimRig, amplitude: float = 0.1, hold: int = 4, **learning: Any) -> dict[str, Any]:
        excitation = {"seed": 0, "amplitude": amplitude * rig.u_limits.width, "hold": hold}
        usual = rig_tables(rig, 1, 0, with_range=False)
        return usual | {"excitation": excitation, "learning": {"u0": [u0]} | learning}

    yield "as advised", rig, tables(rig)
    for factor in (0.25, 4):
        other = rig.at_period(factor * rig.period)
        yield f"period x {factor:g}", other, tables(other)
    yield from ((f"amplitude {share:g}", rig, tables(rig, share)) for share in (0.01, 0.3))
    yield "hold 1", rig, tables(rig, hold=1)
    yield "u0 far", rig, tables(rig, u0=[0.55 * u0])
    yield "a start PI", rig, tables(rig, pid=pid)
    yield "speed 2", rig, tables(rig) | {"regulation": {"speed": 2}}


def without_range(usual: SimRig) -> None:
    print(f"{usual.name:<16} explored rise ticks overshoot load error u's travel")
    for name, rig, tables in choices(usual):
        simulation = Simulation(rig)
        trace = Traced(simulation, lambda simulation=simulation: simulation.true)
        try:
            with lockstep(trace, tables) as daemon:
                daemon.learn()
                outcome = f"{daemon.ticks:8} {figures(rig, daemon, trace, simulation, 0)}"
        except Setback as setback:
            outcome = str(setback)[:150]
        print(f"  {name:<14} {outcome}", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--no-range"]:
        for name in sys.argv[2:] or NO_RANGE:
            without_range(RIGS[name])
        return
    for rig in (RIGS[name] for name in sys.argv[1:] or USUAL_RIGS):
        print(f"{rig.name:<16} rise ticks overshoot load error u's travel")
        simulation = Simulation(rig)
        trace = Traced(simulation, lambda simulation=simulation: simulation.true)
        with lockstep(trace, rig_tables(rig, rig.channels, 0, with_range=True)) as daemon:
            daemon.learn()
            for name, request, blend in remedies(rig):
                daemon.daemon.do("tune", **request)
                print(f"  {name:<14} {figures(rig, daemon, trace, simulation, blend)}", flush=True)


if __name__ == "__main__":
    main()
