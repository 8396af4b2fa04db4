"""The one simulator: against python-control, the fitted equations, and the tick that the daemon runs."""

from dataclasses import replace

import control
import numpy as np
import pytest

from controller.core.controller import Controller
from controller.core.reference import Route
from controller.core.tick import Tick
from controller.design.nominal import nominal_loop
from controller.design.rehearsal import Rehearsal
from controller.design.setpoint import resting_state, tracking
from controller.design.simulator import law_of, ramps, simulate
from controller.model.range_model import Term
from protocol.roles import Roles
from tests.design.regulated import aimed, bounds, lqg, siso
from tests.support.range_models import limits_for, plant_of, range_gain, range_model


def open_loop(plant, start, changes):
    """The rows of y, with the inputs that much off their rest."""
    steps, limits = iter(changes), limits_for(len(start))
    rows = simulate(plant, limits, lambda rest, _: lambda *_: rest + next(steps), start[None], changes)
    return np.vstack([y for _, y in rows])


def test_each_path_has_its_own_delay():
    model = range_model(2, 0, curved=False)
    terms = model.curves.terms.copy()
    terms[:, len(Term) :] = 0.0
    model = replace(model, b=model.b + 0.003, curves=replace(model.curves, terms=terms))
    plant, z = replace(plant_of(model), delay=np.array([[1, 4], [7, 0]])), control.tf("z")
    u = np.random.default_rng(0).normal(size=(60, 2))
    y = open_loop(plant, np.full(2, 40.0), u) - 40
    for j in range(2):
        paths = [4 * (b[0] + b[1] * (z - 1)) / ((z - 1) ** 2 + 0.2 * (z - 1)) for b in model.b[j]]
        answers = [
            control.forced_response(G / z ** int(d), U=one).outputs
            for G, d, one in zip(paths, plant.delay[j], u.T, strict=True)
        ]
        assert y[:, j] == pytest.approx(sum(answers), abs=1e-7)
    linear = control.ss(*plant.at(plant.tables.centre), 0, True)
    assert pytest.approx(control.forced_response(linear, U=u.T).outputs, abs=1e-7) == y.T


@pytest.mark.parametrize(("channels", "delay", "curved"), [(1, 0, True), (2, 2, True), (2, 2, False)])
def test_the_plant_follows_the_equations_that_were_fitted(channels, delay, curved):
    model = range_model(channels, delay, curved)
    plant, units, curves = plant_of(model), model.units, model.curves
    (x, rest, _), C = plant.rest(units.centre), plant.C / units.span[:, None]
    for k, y in enumerate(open_loop(plant, units.centre, np.full((300, channels), 0.6))):
        assert units.of_output(y) == pytest.approx(C @ x, abs=0.003)
        effort = curves.effort(units.of_input(rest + 0.6 * (k >= delay)))
        x = plant.A @ x + plant.B @ curves.force(effort, C @ x, np.zeros(channels))
    assert (C @ x > 0.1).all() and (C @ x < 0.5).all()


LOADED = Roles(("monitor", "held", "disturbance"), (0, 0, 0))
GAINS = {
    "scheduled": lambda: range_gain(1, 0),
    "two with a delay": lambda: range_gain(2, 3),
    "straight": lambda: range_gain(2, 1, curved=False),
    "with a load": lambda: range_gain(1, 2, roles=LOADED, load=0.01),
    "around one point": lambda: aimed(lqg(siso(0.9))),
}


@pytest.mark.parametrize("name", GAINS)
def test_the_law_and_the_input_limits_are_the_ticks(name):
    gain = GAINS[name]()
    (low, high), m = gain.plant.zone, gain.inputs
    start, goal, ends = low + 0.2 * (high - low), high, gain.plant.tables.inputs[[0, -1]]
    limits = replace(
        bounds(gain), u_min=ends[0], u_max=ends[1], u_step=np.ptp(ends, axis=0) / 40, roles=gain.roles
    )
    _, u, y = gain.plant.rest(start)
    tick = Tick(limits, Controller(gain, resting_state(gain, y), tracking(gain)))
    tick.u[:] = u.tolist()
    tick.prepare()
    tick.move(Route.to(goal, 7), start)
    assert tick.command()
    rows = list(
        simulate(gain.plant, limits, law_of(gain), start[None], ramps(start, goal, 7, 250), load=-0.02)
    )
    for (u,), (y,) in rows:
        assert tick.u == pytest.approx(u, abs=1e-7)
        tick.prepare()
        np.asarray(tick.sample)[:m], np.asarray(tick.sample)[m:] = u, y
        assert tick.step()
    assert np.abs(np.diff([u for u, _ in rows], axis=0)).max() == pytest.approx(limits.u_step.max())
    assert y[gain.roles.held] == pytest.approx(goal, abs=0.01 * np.ptp(ends))


def test_an_exercise_that_passes_an_output_limit_is_marked():
    gain = range_gain()

    def strayed(y_max):
        limits = replace(limits_for(), y_max=np.array([y_max]))
        return Rehearsal(gain.plant, limits, gain.plant.zone, np.array([40.0])).of(law_of(gain)).strayed[0]

    assert not strayed(90.0).any() and np.flatnonzero(strayed(58.001)).tolist() == [1]


@pytest.mark.parametrize("gain", [range_gain(1, 2, curved=False), aimed(lqg(siso(1.02)))])
def test_the_margins_are_python_controls(gain):
    law = control.ss(gain.G1 - gain.G2[:, :1] @ gain.K, gain.G2[:, 1:], gain.K, 0, 1)
    loop = control.frd(
        law * control.ss(*gain.plant.at(gain.y0), 0, 1), np.geomspace(1e-3, np.pi - 1e-9, 3000), smooth=True
    )
    factors, phases, distances, *_ = control.stability_margins(loop, returnall=True)
    ours = nominal_loop(gain).margins()
    assert ours.gain_up[0] == pytest.approx(factors[factors > 1].min(), rel=0.01)
    assert ours.phase[0] == pytest.approx(np.abs(phases).min(), rel=0.01)
    assert ours.peak[0] == pytest.approx(1 / distances.min(), rel=0.01)
