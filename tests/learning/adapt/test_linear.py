"""Gains that were learned with no working range. The right answers are those of the simulated physics."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.learning import auto
from controller.learning.record import Record
from controller.model.gain import constant_gain
from controller.runtime.ipc.jobs import Learn
from controller.runtime.learner.fit import fit
from sim_plant.rigs import SimRig, Simulation, Span
from tests.support.adapting import Adapting

pytestmark = pytest.mark.slow


def heater(x, u, load, quick):
    return quick * (300 * (u[0] - 0.05 * load) + 20 - x[0]) / 150, (x[0] - x[1]) / 4


def speed(x, u, load, quick):
    return (quick * (200 * (u[0] - 0.1 * load) - x[0]) / 40,)


def position(x, u, load, quick):
    return quick * (0.1 * (u[0] - 0.1 * load) - x[0]) / 15, x[0]


def runaway(x, u, load, quick):
    return (quick * (x[0] + 4 * (u[0] - 0.05 * load)) / 100,)


def zones(x, u, load, quick):
    """Only the first changes."""
    return quick * (200 * (u[0] - 0.05 * load) + 20 - x[0] + 0.3 * (x[1] - x[0])) / 100, (
        200 * u[1] + 20 - x[1] + 0.3 * (x[0] - x[1])
    ) / 60


# x0, the input's limits, the output's, the setpoints, the noise and the dead time
FACTS = {
    heater: ((110.0, 110.0), (0, 1), (0, 260), (100, 125), 0.05, 6),
    speed: ((0.0,), (-1, 1), (-400, 400), (-25, 25), 0.3, 3),
    position: ((0.0, 0.0), (-1, 1), (-20, 20), (-1, 1), 0.004, 2),
    runaway: ((0.0,), (-1, 1), (-3, 3), (-0.3, 0.3), 0.003, 2),
    zones: ((80.0, 80.0), (0, 1), (0, 260), (72, 90), 0.05, 3),
}


def rig_of(rates, quick=1.0):
    x0, u, y, setpoints, noise, delay = FACTS[rates]
    channels = 2 if rates is zones else 1
    return SimRig(
        name=rates.__name__,
        summary="",
        physics=lambda x, u, load, dt: np.add(x, dt * np.array(rates(x, np.ravel(u), load, quick))),
        sensors=lambda x, *_: x[-channels:],
        x0=x0,
        period=1.0,
        u_limits=Span(*u),
        y_limits=Span(*y),
        working_range=Span(*setpoints),
        dwell=300,
        noise=noise,
        delay=delay,
        channels=channels,
    )


@cache
def learned(rates, method="auto"):
    """From random steps of a tenth of the input's range, under a weak feedback where the plant needs one."""
    rig, random = rig_of(rates), np.random.default_rng(0)
    plant, m = Simulation(rig), rig.channels
    start = constant_gain(np.full(m, 0.0 if rig.u_limits.low else 0.3), m)
    if kp := {position: 0.2, runaway: 1.0}.get(rates):
        start = replace(start, G2=np.array([[0.0, 1.0]]), K=np.array([[kp]]))
    steps = np.repeat(random.choice([-0.1, 0.1], (200, m)), 8, axis=0) * rig.u_limits.width
    u, y = [], [np.zeros(m)]
    for step in steps:
        u.append(start.u0 + step - start.K[0] * y[-1])
        y.append(plant.read())
        plant.hold(u[-1])
    record = Record(np.array(u[100:]), np.array(y[101:]))
    job = Learn(method, record, start, None, None, 1.0, start.u0, None, None, True, True)
    return fit(job, lambda _: None).gain


def loop(rates, **options):
    return Adapting(rig_of(rates), learned(rates), **options)


def tour(rig, dwells=1.5):
    errors = [rig.go_to(share, dwells) for share in (0.9, 0.3, 0.7, 0.5)]
    assert rig.fault is None
    return np.mean(errors)
