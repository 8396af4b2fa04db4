"""An FMU built here, played sample by sample and judged by SciPy."""

import os
import tempfile
from contextlib import ExitStack, closing

import numpy as np
import pytest

from protocol.errors import BadInput, EtaloopError, Refusal
from sim_plant.fmu.plant import FmuPlant
from sim_plant.fmu.variables import Choice
from sim_plant.models import Flaws
from tests.sim_plant.fmu import oven

both_versions = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Opens an FMU. Whatever happens to it, nothing may stay unpacked."""
    (unpacked := tmp_path / "unpacked").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(unpacked))
    with ExitStack() as stack:

        def opened(path, flaws=None, **choice):
            plant = FmuPlant(path, Choice(**{"period": 0.1} | choice), Flaws(**flaws or {}))
            return stack.enter_context(closing(plant))

        yield opened
    assert list(unpacked.iterdir()) == []


def run(plant, u):
    y, applied = zip(*(plant.step(row) for row in np.reshape(u, (len(u), -1)).tolist()), strict=True)
    return np.array(y), np.array(applied)


@both_versions
def test_by_default_it_plays_every_input_and_output_and_reads_y_before_it_sets_u(tmp_path, play, version):
    plant = play(oven.build(tmp_path, version))
    assert plant.describe().splitlines() == [
        "  inputs: power (W), ambient, boost",
        "  outputs: T[1] (degC), T[2] (degC), draw",
        "  step: 0.1 s",
    ]
    u = np.random.default_rng(0).uniform([-20, 10, 0], [120, 30, 1], (300, 3))
    y, applied = run(plant, u)
    assert np.array_equal(applied, np.c_[u[:, 0].clip(0, 100), u[:, 1], u[:, 2] > 0.5])
    draw = applied[:, 0] * (1 + applied[:, 2])
    np.testing.assert_allclose(y[:, :2], oven.temperatures(draw, 0.1, ambient=u[:, 1]), atol=1e-4)
    assert y[:, 2].tolist() == [0, *draw[:-1]]  # it answers u at once, so it shows the input before


@both_versions
def test_names_choose_and_order_the_channels_and_set_start_values(tmp_path, play, version, capfd):
    starts = ["gain=3", "tau=0.2,0.7", "T[2]=50", "ambient=5", "boost=true", "label=a, b=c"]
    path = oven.build(tmp_path, version, ('startTime="0"', 'startTime="7"'))
    plant = play(path, inputs=["power"], outputs=["T[2], T[1]", "time"], starts=starts)
    power = np.random.default_rng(1).uniform(0, 100, 50)
    y, _ = run(plant, power)
    wanted = oven.temperatures(2 * power, 0.1, ambient=5, gain=3, tau=(0.2, 0.7), start=(20, 50))
    np.testing.assert_allclose(y[:, [1, 0]], wanted, atol=1e-3)
    np.testing.assert_allclose(y[:, 2], 7 + 0.1 * np.arange(50))
    assert "the FMU says: a, b=c\n" in capfd.readouterr().err


def test_a_users_file_does_not_stand_in_for_a_library(tmp_path, play, monkeypatch):
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "signal.py").write_text("raise SystemExit")
    assert play(oven.build(tmp_path)).inputs == 3
    assert "PYTHONSAFEPATH" not in os.environ


def test_an_unsigned_input_stays_within_its_min_and_max(tmp_path, play):
    boost = 'name="boost" valueReference="2" causality="input" variability="discrete"'
    edit = f"<Boolean {boost}  start='false'></Boolean>", f'<UInt8 {boost} min="1" max="3" start="1"/>'
    plant = play(oven.build(tmp_path, 3, edit), inputs=["boost"], outputs=["boost"])
    y, applied = run(plant, [0, 2, 200, 2])
    assert applied[:, 0].tolist() == [1, 2, 3, 2] and y[1:, 0].tolist() == [1, 2, 3]


def test_it_takes_the_flaws_of_a_linear_model(tmp_path, play):
    flaws = {"sensor_noise": 0.5, "sensor_offset": 3.0, "saturation": 60.0, "delay": 4, "quantisation": 0.125}
    plant = play(oven.build(tmp_path), flaws, inputs=["power"], outputs=["T[2]"], starts=["power=10"])
    power = np.random.default_rng(2).uniform(0, 100, 1000)
    y, applied = run(plant, power)
    assert np.array_equal(applied[:, 0], power.clip(0, 60)) and not (y % 0.125).any()
    error = y[:, 0] - oven.temperatures(np.r_[[10] * 4, applied[:-4, 0]], 0.1)[:, 1]
    assert (error.mean(), error.std()) == pytest.approx((3, 0.5), abs=0.05)


def test_the_step_follows_the_daemon_and_sheds_the_rounding_of_the_serial_protocol(tmp_path, play):
    plant = play(oven.build(tmp_path), inputs=["power"], outputs=["time,step"], period=None)
    plant.set_period(float(np.float32(0.01)))
    assert run(plant, np.zeros(100))[0][-1].tolist() == [pytest.approx(0.99), 0.01]
    plant.set_period(1 / 3)
    assert run(plant, np.zeros(4))[0][-1].tolist() == [pytest.approx(2), 1 / 3]


def test_a_step_that_the_fmu_cannot_take_is_refused(tmp_path, play):
    edit = 'canHandleVariableCommunicationStepSize="true"', 'fixedInternalStepSize="0.01"'
    path = oven.build(tmp_path, 3, edit)
    with pytest.raises(BadInput, match=r"fixed step of 0\.01 s, and the period is 0\.025 s"):
        play(path, period=0.025)
    plant = play(path, inputs=["power"], period=0.07)
    run(plant, [0, 0])
    plant.set_period(0.02)
    with pytest.raises(Refusal, match=r"cannot change its step from 0\.07 s"):
        run(plant, [0, 0])


@pytest.mark.parametrize(
    ("version", "failure", "words"),
    [
        (2, oven.FAILS, r"at t = 0\.5 s the FMU failed in a step of 0\.1 s with u = \[7\.0\]: fmi2DoStep"),
        (3, oven.FAILS, "fmi3DoStep failed"),
        (2, oven.ENDS, "fmi2DoStep failed"),
        (3, oven.ENDS, "ended its simulation"),
        (2, oven.CRASHES, r"the FMU's code crashed \(Abort"),
        (3, oven.EXITS, "the FMU's code exited with status 0"),
    ],
)
def test_a_step_that_fails_is_named(tmp_path, play, capfd, version, failure, words):
    starts = ["fail_at=0.45", f"failure={failure}"]
    plant = play(oven.build(tmp_path, version), inputs=["power"], starts=starts)
    run(plant, [7.0] * 6)
    with pytest.raises(Refusal, match=words):
        plant.step([7.0])
    assert "the FMU says: the door fell off" in capfd.readouterr().err


def test_a_start_that_fails_is_named(tmp_path, play):
    with pytest.raises(Refusal, match=r"oven\.fmu: at t = 0 s the FMU failed to start"):
        play(oven.build(tmp_path), starts=["tau[1]=0"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"files": {f"binaries/{oven.PLATFORMS[2]}/oven.so": "not code"}}, "its binary does not load"),
        ({"edit": ('guid="oven"', 'guid="other"')}, "its binary does not load"),
        ({"edit": ('max="100"', 'max="plenty"')}, r"modelDescription\.xml is damaged"),
    ],
)
def test_an_fmu_that_does_not_load_is_named(tmp_path, play, options, words):
    with pytest.raises(EtaloopError, match=words):
        play(oven.build(tmp_path, **options))
