import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.controller import Controller
from controller.core.excitation import ExcitationPlan, Exploration
from controller.core.limits import Limits
from controller.core.tick import Tick
from controller.model.gain import Gain, constant_gain
from tests.support.allocation import peak_while_ticking


def random_gain(seed, n, m, p):
    rng = np.random.default_rng(seed)
    G1 = rng.standard_normal((n, n))
    G1 *= 0.9 / max(abs(np.linalg.eigvals(G1)))
    return Gain(G1, *(rng.standard_normal(shape) for shape in ((n, m + p), (m, n), m, p)))


def limits(m, p, u=np.inf, step=np.inf, y=np.inf):
    u, y = np.full(m, float(u)), np.full(p, float(y))
    return Limits(-u, u, np.zeros(m), np.full(m, float(step)), -y, y)


def running(gain):
    return Controller(gain, np.zeros(gain.states))


def play(tick, samples):
    inputs = []
    for sample in np.array(samples, dtype=float):
        tick.sample[:] = sample.data
        assert tick.step()
        inputs.append(list(tick.u))
        tick.settle()
        tick.prepare()
    return np.array(inputs)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 3), st.integers(1, 3))
def test_the_law_matches_python_control(seed, n, m, p):
    gain = random_gain(seed, n, m, p)
    samples = np.random.default_rng(seed).standard_normal((30, m + p))
    system = control.ss(gain.G1, gain.G2, -gain.K, 0, dt=1)
    deviations = (samples - np.r_[gain.u0, gain.y0]).T
    expected = control.forced_response(system, inputs=deviations, squeeze=False).outputs.T + gain.u0
    inputs = play(Tick(limits(m, p), running(gain)), samples)
    np.testing.assert_allclose(inputs[:-1], expected[1:], rtol=1e-9, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_inputs_keep_to_their_limits_and_rate(seed, m):
    tick = Tick(limits(m, 1, u=2, step=0.5), running(random_gain(seed, 3, m, 1)))
    inputs = play(tick, 1000 * np.random.default_rng(seed).standard_normal((50, m + 1)))
    assert abs(inputs).max() <= 2
    assert abs(np.diff(inputs, axis=0, prepend=0)).max() == pytest.approx(0.5)


def test_a_lifted_rate_limit_holds_again_from_the_input_after():
    tick = Tick(limits(1, 1, u=9, step=0.5), running(constant_gain(np.array([4.0]), 1)))
    tick.lift_rate_limit()
    assert play(tick, [[0, 0]]).tolist() == [[4.0]]
    tick.swap(running(constant_gain(np.zeros(1), 1)), None)
    assert play(tick, [[0, 0]]).tolist() == [[3.5]]


def test_an_overflow_is_reported_and_not_clipped():
    gain = Gain(np.array([[1e200]]), np.ones((1, 2)), np.ones((1, 1)), np.zeros(1), np.zeros(1))
    tick = Tick(limits(1, 1, u=1), Controller(gain, np.array([1e200])))
    with np.errstate(over="ignore"):
        assert not tick.step()


def test_a_blend_moves_evenly_from_the_old_law_to_the_new():
    tick = Tick(limits(1, 1), running(constant_gain(np.array([0.0]), 1)))
    tick.swap(running(constant_gain(np.array([4.0]), 1)), None, blend=3)
    assert play(tick, np.zeros((5, 2))).ravel().tolist() == [1, 2, 3, 4, 4]


@pytest.mark.parametrize("elapsed", [2, 8])
def test_a_blend_during_a_blend_starts_from_the_mix(elapsed):
    tick = Tick(limits(1, 1), running(constant_gain(np.array([0.0]), 1)))
    tick.swap(running(constant_gain(np.array([10.0]), 1)), None, blend=9)
    play(tick, np.zeros((elapsed, 2)))
    tick.swap(running(constant_gain(np.array([0.0]), 1)), None, blend=2)
    assert play(tick, np.zeros((3, 2))).ravel() == pytest.approx((elapsed + 1) * np.array([2, 1, 0]) / 3)


def test_a_dying_state_goes_to_zero_without_turning_denormal():
    gain = Gain(np.array([[0.9]]), np.zeros((1, 2)), np.ones((1, 1)), np.zeros(1), np.zeros(1))
    inputs = play(Tick(limits(1, 1), Controller(gain, np.ones(1))), np.zeros((8000, 2)))
    assert inputs[-1] == 0
    assert abs(inputs[inputs != 0]).min() > np.finfo(float).tiny


def excitation(signal, count, amplitude=(1.0, 30.0), **options):
    plan = ExcitationPlan(signal, np.array(amplitude), (1,), **options)
    tick = Tick(limits(2, 1), running(constant_gain(np.zeros(2), 1)))
    tick.explore(Exploration(plan, np.array([-np.inf]), np.array([np.inf])))
    return play(tick, np.zeros((count, 3)))


@pytest.mark.parametrize("signal", ["binary", "sinusoids"])
def test_excitation_has_the_asked_rms_and_independent_white_channels(signal):
    xi = excitation(signal, 20_000)
    np.testing.assert_allclose(np.sqrt((xi**2).mean(axis=0)), [1, 30], rtol=0.03)
    lagged = np.column_stack([xi[lag : lag - 10] for lag in range(10)])
    assert abs(np.corrcoef(lagged.T) - np.eye(20)).max() < 0.12


def test_a_held_binary_signal_changes_only_on_its_own_clock():
    changes = np.flatnonzero(np.diff(excitation("binary", 3000, hold=300), axis=0).any(axis=1)) + 1
    assert len(changes) > 2
    assert not (changes % 300).any()


def test_excitation_fades_near_an_output_limit_and_recovers_slowly():
    exploration = Exploration(
        ExcitationPlan("binary", np.ones(1), (0,)), np.array([-np.inf]), np.array([30.0])
    )
    scales = []
    for y in (20, 21, 23, 24.5, 27, 20, -500):
        exploration.observe([float(y)])
        scales.append(exploration.scale)
    assert scales == pytest.approx([1, 1, 3 / 7, 2 / 7, 0, 0.005, 0.01])


def peak_bytes(signal, n, m, p, ticks, extra=lambda: None):
    bounds = limits(m, p, u=1, step=0.5, y=3)
    tick = Tick(bounds, running(random_gain(0, n, m, p)))
    tick.swap(running(random_gain(1, n, m, p)), running(random_gain(2, n, m, p)), blend=10**6)
    tick.explore(Exploration(ExcitationPlan(signal, np.ones(m), (0,)), bounds.y_min, bounds.y_max))
    rows = np.random.default_rng(0).standard_normal((500, m + p))
    return peak_while_ticking(tick, np.tile(rows, (ticks // 500 + 1, 1)), extra)


@pytest.mark.parametrize("signal", ["binary", "sinusoids"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 1), (20, 2, 3)])
def test_a_tick_allocates_nothing(signal, shape):
    assert peak_bytes(signal, *shape, ticks=100_000) == 0


def test_a_planted_allocation_is_seen():
    array = np.zeros(3)
    assert peak_bytes("binary", 9, 1, 1, ticks=1000, extra=lambda: array[1:]) > 0
