import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.design.pid import pid_gain
from controller.learning.sweep.multisine import LONGEST, flattest, harmonics, waves
from controller.learning.sweep.response import NO_CROSSOVER, measured, result
from protocol.errors import BadInput

TICKS, LINES = harmonics(400, None, 0.12, 1.0)
FREQUENCY = 2 * np.pi * LINES / TICKS
XI = np.tile(waves(LINES, flattest(LINES, np.ones(len(LINES)), TICKS), TICKS), 4)
PLANT = control.tf([0.02, 0.01], np.poly([0.97, 0.7, 0]), 1)


def pi(kp, ki):
    return pid_gain(*np.array([[kp], [ki], [0.0]]), period=1.0, u0=np.zeros(1), y0=np.zeros(1))


def law(gain):
    return control.tf(control.ss(gain.G1 - gain.G2[:, :1] @ gain.K, gain.G2[:, 1:], gain.K, 0, 1))


def swept(gain, noise=0.0, seed=0, bend=lambda y: y):
    """From rest, with ξ added after the law."""
    noise, loop = noise * np.random.default_rng(seed).standard_normal(len(XI)), 1 / (1 + law(gain) * PLANT)
    u = control.forced_response(
        loop, inputs=XI - control.forced_response(law(gain), inputs=noise).outputs
    ).outputs
    y = bend(control.forced_response(PLANT, inputs=u).outputs) + noise
    return result(gain, FREQUENCY, [0], measured(u[:, None, None], y[:, None, None], LINES, 4), None)


@given(st.floats(0.6, 1.5), st.floats(0.02, 0.05))
@settings(max_examples=10)
def test_the_margins_are_python_controls(kp, ki):
    found, loop = swept(gain := pi(kp, ki)), law(gain) * PLANT
    w = np.geomspace(1e-3, 3, 3000)
    gain_margin, phase_margin, nearest, *_ = control.stability_margins(control.frd(loop(np.exp(1j * w)), w))
    assert found["gain_margin"] == pytest.approx(gain_margin, rel=0.02)
    assert found["phase_margin"] == pytest.approx(phase_margin, abs=1)
    assert found["sensitivity_peak"] == pytest.approx(1 / nearest, rel=0.02)


@pytest.mark.parametrize("table", ["plant", "loop", "sensitivity"])
def test_the_stated_error_is_the_scatter_of_many_sweeps(table):
    runs = [swept(pi(1.0, 0.02), 0.3, seed)[table] for seed in range(20)]
    values = np.array([one["magnitude"] * np.exp(1j * np.radians(one["phase"])) for one in runs])
    stated = np.sqrt(np.mean([(one["error"] * one["magnitude"]) ** 2 for one in runs], axis=0))
    assert np.median(stated / values.std(axis=0, ddof=1)) == pytest.approx(1, abs=0.2)


def test_noise_and_nonlinearity_are_told_apart():
    gain = pi(1.0, 0.02)
    assert set(swept(gain)["doubt"].ravel()) == {None}
    assert set(swept(gain, 0.8)["doubt"].ravel()) - {"nonlinearity"} == {None, "noise"}
    assert (
        "noise" not in (doubts := swept(gain, 0.01, bend=lambda y: y + 0.1 * y**2)["doubt"])
        and "nonlinearity" in doubts
    )


def test_a_band_that_misses_the_crossover_says_so():
    found = swept(pi(0.01, 0.0))
    assert np.isinf(found["phase_margin"]) and NO_CROSSOVER in found["warnings"]


@given(st.floats(10, 1e5), st.none() | st.floats(1e-6, 1), st.none() | st.floats(1e-6, 1))
def test_the_lines_lie_in_the_band_or_it_is_refused(usual, low, high):
    try:
        ticks, lines = harmonics(usual, low, high, 1.0)
    except BadInput:
        assert not (low or 2e-4) >= 2e-4 or not (low or 0) + 1e-3 < (high or 0.4) <= 0.5
        return
    assert ticks <= LONGEST and len(lines) >= 5 and lines[0] > 0 and lines[-1] < ticks / 2
    assert lines[-1] / ticks <= (high or 0.4) * 1.001 and (
        not low or lines[0] / ticks == pytest.approx(low, rel=0.02)
    )
