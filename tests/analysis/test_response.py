"""The step figures, against python-control's on the same data."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller import api
from controller.analysis.response import response_of

PERIOD = 0.05
T = PERIOD * np.arange(400)


def response(y, reference, before, goal, wrap=None, roles=None):
    y, reference = (np.column_stack(columns) for columns in (y, reference))
    outputs = y.shape[1]
    status = {"period": PERIOD, "inputs": [0], "outputs": [0] * outputs, "reference": before}
    status |= {"roles": roles or ["held"] * outputs, "wrap": wrap or [0] * outputs}
    return response_of(status, 7, np.c_[T, y, reference], goal and np.array(goal))


def second_order(pace, damping):
    return control.step_response(control.tf(pace**2, [1, 2 * damping * pace, pace**2]), T).outputs


@pytest.mark.slow
@given(
    pace=st.floats(0.1, 10),
    damping=st.floats(0.03, 2),
    start=st.floats(-300, 300),
    size=st.floats(0.01, 170) | st.floats(-170, -0.01),
    reach=st.sampled_from([1, 1, 0.995, 0.95, 0.5]),
    noise=st.sampled_from([0, 0.002, 0.02]),
    ramp=st.sampled_from([1, 30, 1000]),
    turn=st.sampled_from([0, 360]),
    seed=st.integers(0, 1000),
)
def test_the_figures_are_python_controls(pace, damping, start, size, reach, noise, ramp, turn, seed):
    goal, jitter = start + size, noise * np.random.default_rng(seed).standard_normal(len(T))
    y = start + size * (reach * second_order(pace, damping) + jitter)
    reference = start + size * np.minimum(np.arange(1, len(T) + 1) / ramp, 1)
    read = y % turn if turn else y  # the daemon gives the reference in the turn of the reading
    got = response([read], [reference + read - y], [start - 2 * turn], [goal + turn], [turn])
    if ((y - y[0]) / (goal - y[0])).max() < 0.9:  # python-control raises IndexError
        assert (got.rise_time, got.overshoot, got.settling_time) == (np.inf, 0, np.inf)
    else:
        info = control.step_info(y - y[0], T, final_output=goal - y[0])
        assert got.rise_time[0] == pytest.approx(info["RiseTime"])
        assert got.overshoot[0] == pytest.approx(info["Overshoot"] / 100, abs=1e-8)
        assert got.settling_time[0] == pytest.approx(np.nan_to_num(info["SettlingTime"], nan=np.inf))
    assert got.iae[0] == pytest.approx(PERIOD * abs(goal - y).sum())
    assert got.final_error[0] == pytest.approx(abs(goal - y[-40:].mean()), abs=1e-9)


def test_an_output_with_no_step_has_only_its_errors():
    moved, bump, nothing = 1 - np.exp(-T), 5 + T * np.exp(-T), T * np.nan
    signals = [moved, T, bump], [0 * T + 1, nothing, 0 * T + 5], [0, 5]
    got = response(*signals, [1, 5], roles=["held", "free", "held"])
    assert got.y.shape == (400, 3) and got.reference.shape == (400, 2)
    assert got.rise_time == pytest.approx([np.log(9), np.nan], abs=PERIOD, nan_ok=True)
    assert got.iae == pytest.approx([1, 1], abs=PERIOD)
    recorded = response(*signals, None, roles=["held", "free", "held"])
    assert np.isnan([recorded.rise_time, recorded.overshoot, recorded.settling_time]).all()
    assert recorded.iae == pytest.approx(got.iae)


def test_lost_samples_hardly_move_the_figures():
    y = second_order(2, 0.4)
    whole = response([y], [0 * T + 1], [0], [1])
    y[[2, 30, 31, 399]] = np.nan
    holed = response([y], [0 * y + 1], [0], [1])
    for name in ("rise_time", "overshoot", "settling_time", "final_error", "iae"):
        assert getattr(holed, name) == pytest.approx(getattr(whole, name), abs=PERIOD)


def test_a_sweep_becomes_frequency_response_data():
    plant = control.ss([[0.9, 0.1], [0, 0.5]], np.eye(2), [[1, 0], [2, 1], [0, 3]], 0, PERIOD)
    frequency = np.array([0.1, 1.0, 5.0])
    truth = np.moveaxis(plant(np.exp(2j * np.pi * frequency * PERIOD)), -1, 0)
    table = {"magnitude": abs(truth).tolist(), "phase": np.angle(truth, deg=True).tolist()}
    table["magnitude"][0][2][0] = table["phase"][0][2][0] = None
    names = {"inputs": [{"name": "a"}, {"name": "no. 2"}], "outputs": [{"name": name} for name in "xyz"]}
    sweep = {"frequency": frequency.tolist(), "period": PERIOD, "plant": table} | names
    data = api.to_frd(sweep)
    assert (data.dt, data.input_labels, data.output_labels) == (PERIOD, ["a", "no_ 2"], [*"xyz"])
    np.testing.assert_allclose(data.eval(2 * np.pi), plant(np.exp(2j * np.pi * PERIOD)))
    assert np.isnan(data.frdata).sum() == 1
    with pytest.raises(api.BadInput, match="plant, loop or sensitivity"):
        api.to_frd(sweep, "frequency")
