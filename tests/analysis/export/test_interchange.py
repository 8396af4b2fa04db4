import json
import runpy
import sys

import control
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.sparse import csc_matrix

from controller.analysis.export.bringing_in import from_control, read_mat_controller
from controller.analysis.export.convert import Options, convert
from controller.analysis.export.linear import mat_file, python_script, to_control
from controller.design.closed_loop import loop_matrix
from controller.linalg import spectral_radius
from controller.model.gain import at_level
from controller.model.gain_file import gain_to_dict, load_gain, save_gain
from protocol.errors import BadInput, EtaloopError, Refusal
from tests.core.monitor.scenes import aimed
from tests.design.regulated import lqg, random_plant, run, siso
from tests.support.learned import surveyed
from tests.support.range_models import linear_at, range_gain

POINTS = np.exp(1j * np.array([0.01, 0.3, 2.0]))
LAG = {"A": 0.5, "B": 1.0, "C": 0.2, "D": 0.0, "Ts": 0.01}


def assert_same_response(found, wanted):
    np.testing.assert_allclose(found(POINTS), wanted(POINTS), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 2), (2, 1), (1, 2)])
def test_every_export_closes_the_same_loop(tmp_path, m, p):
    plant = random_plant(np.random.default_rng(m + 2 * p), m, p, 1.02)
    gain = aimed(lqg(plant))
    (tmp_path / "law.py").write_text(python_script(gain))
    (tmp_path / "law.mat").write_bytes(mat_file(gain))
    script, mat = runpy.run_path(tmp_path / "law.py", run_name="__main__"), loadmat(tmp_path / "law.mat")
    true = control.ss(*plant, 0, 0.01)
    wanted = np.poly(loop_matrix(*plant, gain))  # the poles' polynomial, since some are repeated
    from_mat = control.ss(*(mat[name] for name in "ABCD"), mat["Ts"].item())
    for law in (to_control(gain), script["controller"], from_mat):
        np.testing.assert_allclose(np.poly(control.feedback(true, law).poles()), wanted, atol=1e-9)
    assert script["model"].nstates == len(mat["model_A"]) == len(plant.A)
    assert_same_response(script["model"], true)
    back = read_mat_controller(tmp_path / "law.mat")
    assert_same_response(to_control(back), to_control(gain))


def test_feedthrough_needs_the_explicit_delay():
    pi = control.tf([1.1, -1], [1, -1], 0.01)
    with pytest.raises(Refusal, match="add_delay"):
        from_control(pi)
    assert_same_response(to_control(from_control(pi, add_delay=True)), pi * control.tf(1, [1, 0], 0.01))


def test_a_static_gain_and_the_sign_convention():
    for positive, sign in ((False, -1), (True, 1)):
        gain = from_control(control.tf(2, 1), add_delay=True, positive_feedback=positive, u0=[1], y0=[3])
        u, _ = run(siso(0.0, 0.0), gain, 3, offset=4.0)
        assert u[:, 0].tolist() == [1, 1 + 2 * sign, 1 + 2 * sign]


def test_continuous_controllers_are_discretised():
    lag, lead = control.tf(3, [1, 2, 0]), control.tf([1, 1], [0.001, 1])
    with pytest.raises(BadInput, match="continuous"):
        from_control(lag)
    assert_same_response(to_control(from_control(lag, period=0.05)), lag.sample(0.05))
    late = lead.sample(0.05, "tustin") * control.tf(1, [1, 0], 0.05)
    assert_same_response(to_control(from_control(lead, period=0.05, add_delay=True)), late)


def test_an_imported_integrator_cannot_wind_up():
    gain = from_control(control.tf(0.05, [1, -1], 0.01), y0=[1.0])
    assert spectral_radius(gain.G1) < 1
    assert run(siso(0.5), gain, 500)[1][-1] == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (np.eye(2), {}, "StateSpace or TransferFunction"),
        (control.tf([1, 0], [1]), {"period": 0.1}, "proper"),
        (control.tf(1, [1, 0.5], 0.1), {"period": 0.2}, "period of 0.1 s"),
        (control.tf(1, [1, 0.5], None), {}, "dt=None"),
        (control.tf(1, [1, -1e6]), {"period": 1.0}, "overflows"),
        (control.tf(1, [1, 1]), {"period": -1.0}, "above 0"),
        (control.ss(np.diag([2, 0.5]), [[1], [1]], [[0, 1]], 0, 0.1), {}, "minreal"),
    ],
)
def test_unusable_systems_get_a_reason(system, options, words):
    with pytest.raises(EtaloopError, match=words):
        from_control(system, **options)


def test_a_missing_python_control_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(Refusal, match="pip install control"):
        to_control(lqg(siso(0.5)))


@pytest.mark.parametrize("options", [{}, {"format": "4"}, {"do_compression": True}])
def test_mat_files_as_matlab_saves_them(tmp_path, options):
    A, B = np.diag([0.5, 0.25]), np.eye(2, dtype=np.uint8)
    content = {"A": A, "B": B, "C": np.ones((1, 2)), "D": 0, "Ts": -1, "y0": [1, 2], "note": "x"}
    savemat(tmp_path / "k.mat", content, **options)
    gain = read_mat_controller(tmp_path / "k.mat")
    assert gain.period is None and gain.y0.tolist() == [1, 2]
    assert_same_response(to_control(gain), control.ss(A, B, np.ones((1, 2)), 0, True))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"Ts": None}, "no variable Ts.*ssdata"),
        ({"Ts": -2}, "Ts must be"),
        ({"A": np.nan}, "A must be finite"),
        ({"A": 1j}, "A is not an array of real numbers"),
        ({"A": csc_matrix([[0.5]])}, "sparse"),
        ({"C": {"a": 1}}, "C is not an array"),
        ({"B": np.ones((2, 2))}, "B must have shape 1x2"),
        ({"u0": [1, 2]}, "u0 must have 1"),
    ],
)
def test_bad_mat_files_get_a_reason(tmp_path, change, words):
    savemat(tmp_path / "k.mat", {name: value for name, value in (LAG | change).items() if value is not None})
    with pytest.raises(BadInput, match=words):
        read_mat_controller(tmp_path / "k.mat")


@pytest.mark.parametrize(("n", "m", "p"), [(1, 2, 1), (1, 1, 2), (1, 2, 2), (2, 2, 1), (2, 1, 2), (0, 1, 1)])
def test_rows_and_columns_keep_their_shape(tmp_path, n, m, p):
    rng = np.random.default_rng(0)
    A, B, C, D = (0.3 * rng.normal(size=shape) for shape in ((n, n), (n, p), (m, n), (m, p)))
    savemat(tmp_path / "k.mat", {"A": A, "B": B, "C": C, "D": D, "Ts": 0.1})
    found = to_control(read_mat_controller(tmp_path / "k.mat", add_delay=True))
    np.testing.assert_allclose(found(POINTS) * POINTS, control.ss(A, B, C, D, 0.1)(POINTS), rtol=1e-8)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:200], lambda data: data[:176] + b"\xee" + data[177:]],
    ids=["empty", "cut short", "an unknown type"],
)
def test_a_damaged_mat_file_gets_a_message(tmp_path, damage):
    path = tmp_path / "k.mat"
    savemat(path, LAG)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(BadInput, match="damaged"):
        read_mat_controller(path)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_schedule_is_left_out_of_linear_formats_and_each_says_so(tmp_path, channels):
    gain, told = at_level(range_gain(channels), np.full(channels, 50.0)), []
    save_gain(gain, tmp_path / "gain.json")
    for name in ("law.py", "law.mat", "copy.json"):
        convert(tmp_path / "gain.json", tmp_path / name, Options(), told.append)
    assert len(told) == 2 and "schedule is left out" in told[0] and "y0 = 50" in told[0]
    assert told[0] in (tmp_path / "law.py").read_text() and told[0] in loadmat(tmp_path / "law.mat")["note"]
    assert gain_to_dict(load_gain(tmp_path / "copy.json")) == gain_to_dict(gain)
    with pytest.warns(UserWarning, match="schedule is left out"):
        law = to_control(gain)
    script = runpy.run_path(tmp_path / "law.py")
    assert_same_response(script["controller"], law)
    assert_same_response(to_control(read_mat_controller(tmp_path / "law.mat")), law)
    plant = control.ss(*linear_at(gain, 6), 0, 0.1)
    np.testing.assert_allclose(script["model"](POINTS), plant(POINTS), rtol=0.02, atol=1e-4)


def test_an_edit_that_drops_the_schedule_is_told(tmp_path):
    (tmp_path / "gain.json").write_text(
        json.dumps(gain_to_dict(range_gain()) | {"K": (2 * range_gain().K).tolist()})
    )
    told = []
    convert(tmp_path / "gain.json", tmp_path / "copy.json", Options(), told.append)
    assert len(told) == 1 and "no longer matches its schedule" in told[0]


@pytest.mark.slow
def test_a_linear_form_says_what_it_does_not_keep_and_which_input_rests(tmp_path):
    def notes(gain, name, **options):
        save_gain(gain, tmp_path / "gain.json")
        convert(tmp_path / "gain.json", tmp_path / name, Options(**options), (told := []).append, len)
        return " ".join(told)

    for name, form in (("law.py", None), ("law.mat", None), ("pid.json", "pid")):
        assert "nothing keeps output 2 inside its limits" in notes(surveyed("drive"), name, format=form)
    cooling = at_level(surveyed("chamber"), np.array([5.0]))
    assert "input 1 stays at its u0" in notes(cooling, "cool.py")
    script = runpy.run_path(tmp_path / "cool.py")
    assert np.abs(control.feedback(script["model"], script["controller"]).poles()).max() < 1
    with pytest.raises(Refusal, match="1 held output"):
        notes(cooling, "none.json", format="pid")
