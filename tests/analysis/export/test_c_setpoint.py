"""Setpoints, ramps, roles and levels in the exported C."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.controller import Controller
from controller.design.pid import pid_gain
from controller.design.setpoint import with_integral_action
from controller.model.gain import Gain, constant_gain
from protocol.roles import Roles
from tests.analysis.export.twins import Both, InC, ModelPlant, closed_loop, exported, rig_file
from tests.design.regulated import Plant, aimed, lqg, random_plant, siso
from tests.support.range_models import range_gain

ONE = np.ones(1)
PLAIN = replace(lqg(siso(0.95, 0.4), effort=30.0), u0=4 * ONE, y0=40 * ONE, period=0.1)
PID = pid_gain(0.3 * ONE, 0.2 * ONE, 0.01 * ONE, period=0.1, u0=4 * ONE, y0=40 * ONE)
# Its integrator is not tied to the applied input, so the reference must enter its state.
BARE_PI = Gain(np.diag([0.0, 1]), np.array([[0, 0.3], [0, 0.02]]), np.ones((1, 2)), 4 * ONE, 40 * ONE, 0.1)
GAINS = {  # each with the gain whose model is its plant
    "scheduled": lambda: (range_gain(),) * 2,
    "two scheduled": lambda: (range_gain(2),) * 2,
    "surveyed linear": lambda: (range_gain(2, 2, False),) * 2,
    "integrating": lambda: (aimed(PLAIN), PLAIN),
    "pid": lambda: (PID, PLAIN),
    "bare pi": lambda: (BARE_PI, PLAIN),
}


def rig_for(gain, rate=None, channels=None, regulation=None, **limits):
    u, y = np.ones(gain.inputs), np.ones(gain.outputs)
    limits = {"u_min": 0 * u, "u_max": 10 * u, "u_safe": 0 * u, "y_min": 0 * y, "y_max": 90 * y} | limits
    return rig_file(0.1, {"setpoint_rate": rate and [rate]} | (regulation or {}), channels, **limits)


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
@pytest.mark.parametrize("kind", GAINS)
def test_setpoints_are_held_under_load_as_the_core_holds_them(kind, real, tolerance):
    gain, model = GAINS[kind]()
    # So fast a ramp is a step, but every gain then starts from its first reading, as the core does here.
    both, plant = (
        Both(gain, rig_for(gain, 1e9, u_rate=[20.0] * gain.inputs), real),
        ModelPlant(model, gain.y0),
    )
    plant.load = -0.5
    first, second = [46.0, 43.0][: gain.inputs], [35.0, 38.0][: gain.inputs]
    _, y = closed_loop(both, plant, 1200, {20: first, 600: second})
    assert both.gap < tolerance
    assert y[599] == pytest.approx(first, abs=0.01) and y[-1] == pytest.approx(second, abs=0.01)


@pytest.mark.parametrize("kind", [*GAINS, "plain"])
def test_a_setpoint_needs_no_ramp(kind):
    gain, model = (PLAIN, PLAIN) if kind == "plain" else GAINS[kind]()
    law, goal = InC(gain, rig_for(gain)), [46.0, 43.0][: gain.inputs]
    assert closed_loop(law, ModelPlant(model, gain.y0), 600, {20: goal})[1][-1] == pytest.approx(
        goal, abs=0.01
    )


@pytest.mark.parametrize("rate", [None, 1.0])
def test_integral_action_waits_for_the_first_setpoint(rate):
    law, plant = InC(PLAIN, rig_for(PLAIN, rate)), ModelPlant(PLAIN, [38.0])
    plant.load = -0.5
    u, y = closed_loop(law, plant, 1200, {300: PLAIN.y0})
    plain = Controller(PLAIN, np.zeros(PLAIN.states))
    for k in range(301):
        assert u[k] == pytest.approx(plain.demand[0], abs=1e-12)
        plain.observe(np.r_[u[k], y[k]].data)
    form = with_integral_action(PLAIN)
    integrating = Controller(form, np.zeros(form.states))
    for k in range(1200):
        assert k <= 300 or rate or u[k] == pytest.approx(integrating.demand[0], abs=1e-9)
        integrating.observe(np.r_[u[k], y[k]].data)
    assert y[299] < 39 and y[-1] == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("rate", [None, 1.0])
def test_a_setpoint_before_the_first_step_starts_a_plain_gain_as_the_core_does(rate):
    both = Both(PLAIN, rig_for(PLAIN, rate))
    both.c.inputs[0] = 0.0
    _, y = closed_loop(both, ModelPlant(PLAIN, [15.0]), 900, {0: [50.0], 500: [45.0]})
    assert both.gap < 1e-9 and y.max() < 50.5 and y[-1] == pytest.approx(45, abs=0.1)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 90.0, -0.1])
def test_a_bad_setpoint_or_rate_changes_nothing(bad):
    gain = range_gain(2, 2, False)
    law = InC(gain, rig_for(gain, 1.0))
    undisturbed, _ = closed_loop(law, ModelPlant(gain, [30.0, 30.0]), 50)
    assert not law.init().set_setpoint([50.0, bad])
    assert not law.set_rate([5.0, np.nan]) and not law.set_rate([5.0, 0.0])
    assert (closed_loop(law, ModelPlant(gain, [30.0, 30.0]), 50)[0] == undisturbed).all()


ZERO_AT_DC = lqg(Plant(np.diag([0.5, 0.8]), np.ones((2, 1)), np.array([[0.5, -0.2]])))


@pytest.mark.parametrize(
    ("gain", "why"),
    [
        (replace(PLAIN, plant=None), "neither integral action nor a model"),
        (replace(ZERO_AT_DC, period=0.1), "a zero at DC"),
        (constant_gain(ONE, 1), "no feedback"),
    ],
)
def test_a_gain_that_cannot_hold_a_setpoint_says_so(gain, why):
    law = InC(gain, rig_for(gain, 1.0), warnings=(warnings := []))
    assert len(warnings) == 1 and why in warnings[0]
    assert "cannot hold a setpoint" in law.header and not hasattr(law.library, "law_set_setpoint")
    assert law.step([40.0]) is None


@pytest.mark.parametrize("kind", GAINS)
def test_a_ramp_sets_out_from_the_first_reading_as_the_core_does(kind):
    gain, model = GAINS[kind]()
    both, m = Both(gain, rig_for(gain, 0.5)), gain.inputs
    u, y = closed_loop(both, ModelPlant(model, [25.0] * m), 900, {350: [50.0] * m, 450: [30.0] * m})
    assert not u[0].any()
    assert both.gap < (5e-3 if gain.schedule else 1e-9)  # a schedule's lead is read from a table
    assert y[250] - y[200] == pytest.approx(0.05 * 50, rel=0.05)
    if gain.plant:  # with no model there is no lead
        assert y[200] == pytest.approx(25 + 0.05 * 200, abs=0.1)


def test_the_rate_can_be_changed_on_the_way_and_streamed_setpoints_keep_to_it():
    gain = aimed(PLAIN)
    law, plant = InC(gain, rig_for(gain, 0.5)), ModelPlant(PLAIN, [20.0])
    _, slow = closed_loop(law, plant, 200, {k: [60.0] for k in range(200)})
    assert law.set_rate([1.0])
    _, fast = closed_loop(law, plant, 200)
    assert slow[-1] - slow[-2] == pytest.approx(0.05, rel=0.01)
    assert fast[-1] - fast[-2] == pytest.approx(0.1, rel=0.01)
    assert law.set_rate([np.inf])
    assert closed_loop(law, plant, 80)[1][-1] == pytest.approx(60, abs=0.1)


def test_a_ramp_moves_though_its_step_is_below_the_precision_of_a_float():
    gain, step = aimed(PLAIN), 1e-6
    assert np.float32(40) + np.float32(step) == 40
    law = InC(gain, rig_for(gain, step / 0.1), "float")
    _, y = closed_loop(law, ModelPlant(PLAIN, [40.0]), 10_000, {0: [50.0]})
    assert y[-1] - 40 == pytest.approx(10_000 * step, rel=0.05)


def with_monitor_and_load(m, delay):
    """The outputs are a monitor, the held ones, and a load that is fed forward."""
    return range_gain(
        m, delay, roles=Roles(("monitor", *["held"] * m, "disturbance"), (0.0,) * (m + 2)), load=0.01
    )


@pytest.mark.parametrize(("m", "delay"), [(1, 0), (2, 2)])
def test_a_schedule_with_a_monitor_and_a_load_follows_the_core(m, delay):
    narrow = range_gain(m, delay)
    gain = with_monitor_and_load(m, delay)
    rig = rig_for(gain, channels={"roles": gain.roles.names})

    def inputs(monitor, load):
        both, goal = Both(gain, rig), [46.0, 43.0][:m]
        u, y = closed_loop(
            both, ModelPlant(narrow, [30.0] * m), 600, {50: goal}, lambda k, y: [monitor(k), *y, load(k)]
        )
        assert both.gap < 1e-9 and both.agreed and y[-1] == pytest.approx(goal, abs=0.01)
        assert both.step([90.5, *goal, 20.0]) == "reading" and both.c.culprit == 0
        return u

    assert gain.schedule
    steady = inputs(lambda k: 5.0, lambda k: 20.0)
    assert (inputs(lambda k: k % 80, lambda k: 20.0) == steady).all()
    fed_forward = inputs(lambda k: 5.0, lambda k: 30.0 if 200 <= k < 220 else 20.0)
    assert np.flatnonzero((fed_forward != steady).any(axis=1))[0] == 201


@pytest.mark.parametrize(
    ("m", "roles"), [(1, ["free", "held"]), (2, ["held"]), (2, ["held", "free", "held"])]
)
def test_a_linear_gain_with_free_outputs_or_spare_inputs_follows_the_core(m, roles):
    p, wide = len(roles), np.full(m, 50.0)
    gain = replace(lqg(random_plant(np.random.default_rng(1), m, p)), period=0.1)
    channels = {"roles": roles, "wrap": [1000.0 * (role == "free") for role in roles]}
    both = Both(gain, rig_for(gain, 0.5, channels, u_min=-wide, u_max=wide, y_min=[-90.0] * p))
    both.c.inputs[0] = both.c.inputs[m - 1] = 0.0
    held = np.equal(roles, "held")
    _, y = closed_loop(both, ModelPlant(gain, [0.0] * p), 1500, {0: [1.0] * held.sum()})
    assert both.gap < 1e-9 and both.agreed and y[-1, held] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("resolution", "hold"), [([10.0, 10.0], 3), ([3.0, 0.0], 1), ([0.5, 2.5], 4)])
def test_levels_are_sent_and_observed_as_in_the_core(resolution, hold):
    gain = range_gain(2)
    both = Both(gain, rig_for(gain, u_resolution=resolution, u_hold=hold * 0.1, u_rate=[20.0, 20.0]))
    u, _ = closed_loop(both, ModelPlant(gain, [30.0, 30.0]), 1500, {300: [46.0, 43.0]})
    assert both.gap < 1e-9 and not (u[:, 0] % resolution[0]).any()
    assert np.diff(np.flatnonzero(np.diff(u[:, 0]))).min() == hold


def test_a_relay_holds_a_slow_plant_at_its_setpoint():
    slow = replace(lqg(siso(0.995, 0.04), effort=30.0), u0=4 * ONE, y0=40 * ONE, period=0.1)
    law = InC(slow, rig_for(slow, u_resolution=[10.0], u_hold=0.3), "float")
    u, y = closed_loop(law, ModelPlant(slow, [30.0]), 3000, {0: [46.0]})
    assert set(u.ravel()) == {0.0, 10.0} and y[2000:].mean() == pytest.approx(46, abs=0.1)


def test_a_wide_ripple_is_centred_as_in_the_core():
    brisk = aimed(replace(lqg(siso(0.995, 0.04), effort=1.0), u0=ONE, y0=40 * ONE, period=0.1))
    both = Both(brisk, rig_for(brisk, 1e9, u_resolution=[10.0], u_hold=0.5))
    _, y = closed_loop(both, ModelPlant(brisk, [40.0]), 4000, {0: [41.0]})
    assert both.gap == 0 and abs(y[2000:].mean() - 41) < 0.01 * np.ptp(y[2000:])


def test_a_plain_rig_file_brings_in_no_ramp_wrap_levels_or_guard():
    law = InC(PID, rig_for(PID))
    assert all(f"#define LAW_{part} 0\n" in law.header for part in ("RAMPS", "WRAPS", "STEPPED", "WATCHED"))
    assert "unguarded" in law.header and not hasattr(law.library, "law_set_rate")
    assert "unguarded" not in exported(PID, rig_for(PID, response_time=5.0))[0]
