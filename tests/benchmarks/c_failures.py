"""The exported guard on the simulated rigs, healthy and broken. Run it for a table of every rig."""

from typing import NamedTuple

import numpy as np

from sim_plant.rigs import Simulation
from tests.analysis.export.twins import Both, InC, rig_file
from tests.support.learned import surveyed
from tests.support.shapes import LOOPS

FAILURES = ("frozen", "detached", "no power")
_SHARES = (0.5, 1.0, 0.0, 0.8)  # of the working range: each setpoint lasts two dwells, the second under load


class Outcome(NamedTuple):
    cause: str | None
    tick: int
    within_limits: bool  # the true outputs, until a dwell after any fault


def file_of(sim, relay=0, regulation=None, **limits):
    """`relay` is the ticks for which one must keep its level."""
    bounds = sim.bounds
    limits |= {f"{stem}_{end}": bounds[stem][row] for stem in "uy" for row, end in enumerate(("min", "max"))}
    limits["u_safe"] = np.zeros(sim.channels)
    if relay:
        limits |= {"u_resolution": bounds["u"][1], "u_hold": relay * sim.period}
    kept = dict(zip(("keep_min", "keep_max"), bounds.get("keep", ()), strict=False))
    return rig_file(sim.period, kept | (regulation or {}), {"roles": sim.roles or None}, **limits)


def run(law, sim, failure=None, at=0, seed=1, lose_every=0):
    """From cold through big steps and loads. From tick `at`, the first channel has the failure."""
    plant, (low, high) = Simulation(sim, seed), sim.y_limits
    loose, last = Simulation(sim, seed + 1), plant.read()  # a sensor that stays as it was when cold
    cause, tick, end, within = None, 0, 2 * len(_SHARES) * sim.dwell, True
    for k in range(end + sim.dwell):
        if k >= (tick + sim.dwell if cause else end):
            break
        if k % (2 * sim.dwell) == 0 and not cause:
            law.set_setpoint([sim.working_range.at(_SHARES[k // (2 * sim.dwell)])] * sim.channels)
        plant.load, y, u = bool(k // sim.dwell % 2), plant.read(), np.array(law.u)
        if failure and k >= at:
            y[0] = {"frozen": last[0], "detached": loose.read()[0]}.get(failure, y[0])
            u[0] *= failure != "no power"
        within, last = within and bool(((low <= plant.true) & (plant.true <= high)).all()), y
        plant.hold(u)
        if not cause:
            cause, tick = law.step(y * np.nan if lose_every and k % lose_every == 1 else y), k
    return Outcome(cause, tick, within)


def rig_files(sim):
    rate = 2 * sim.working_range.width / (sim.dwell * sim.period)
    files = {
        "model": file_of(sim),
        "ramp": file_of(sim, regulation={"setpoint_rate": [rate]}),
        "timed": file_of(sim, response_time=sim.dwell * sim.period / 8),
    }
    return files | ({"relay": file_of(sim, relay=5)} if sim.period >= 0.1 else {})


def main():
    for name, sim in LOOPS.items():
        cases = [(failure, int(at * sim.dwell)) for failure in FAILURES for at in (0, 0.1, 1.8, 3.8)]
        for label, rig in rig_files(sim).items():
            laws = [InC(surveyed(name), rig, real) for real in ("double", "float")]
            alarms = [run(law.init(), sim, seed=seed).cause for law in laws for seed in range(3)]
            ends = [(case, run(law.init(), sim, *case)) for law in laws for case in cases]
            missed = [case for case, end in ends if not end.cause]
            late = [case for case, end in ends if not end.within_limits]
            unlike = 0
            for case in cases:
                run(both := Both(surveyed(name), rig), sim, *case)
                unlike += not both.agreed
            print(
                f"{name}, {label}: {sum(map(bool, alarms))} false alarms in {len(alarms)} runs; "
                f"{len(missed)} missed and {len(late)} past a limit in {len(ends)} failures; "
                f"{unlike} of {len(cases)} verdicts unlike the core's.",
                *dict.fromkeys(missed + late),
                flush=True,
            )


if __name__ == "__main__":
    main()
