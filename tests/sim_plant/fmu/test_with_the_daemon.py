"""`etaloop plant MODEL.fmu` under the real daemon."""

import signal

import numpy as np
import pytest

from controller.analysis.run_log import read_run
from tests.sim_plant.fmu import oven
from tests.support.missing import without
from tests.support.processes import wait_for

PERIOD = 0.05
LIMITS = {"u_min": [0.0], "u_max": [100.0], "y_min": [0.0], "y_max": [200.0]}
CHANNELS = "--inputs", "power", "--outputs", "T[2]"


@pytest.fixture(autouse=True)
def unpacked(bench):
    (folder := bench.folder / "tmp").mkdir()
    bench.env["TMPDIR"] = str(folder)
    return lambda: list(folder.glob("etaloop-fmu-*"))


def logged(bench):
    (path,) = bench.folder.glob("runs/*.mcap")
    return read_run(path)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_the_daemon_holds_a_setpoint(bench, unpacked, version):
    plant = bench.plant(oven.build(bench.folder, version), *CHANNELS, "--set", "gain=1.8", "--noise", 0.05)
    assert "inputs: power (W)\n  outputs: T[2] (degC)\n  step: the daemon's period" in plant.output
    learning = {"method": "none", "pid": {"kp": 0.4, "ki": 0.35, "setpoint": 120.0}}
    daemon = bench.daemon("--arm", "--lockstep", period=PERIOD, limits=LIMITS, learning=learning)
    daemon.wait_for_state("regulating")
    daemon.wait_ticks(700)
    assert len(unpacked()) == 1 and daemon.end() == plant.end() == 0
    assert unpacked() == [] and "the FMU says: terminated" in plant.output

    run = logged(bench)
    true = oven.temperatures(run.u[:, 0], PERIOD, gain=1.8)[:, 1]
    assert np.std(run.y[:, 0] - true) == pytest.approx(0.05, rel=0.1)
    assert np.abs(true[400:700] - 120).max() < 0.2


@pytest.mark.slow
def test_on_a_pseudo_terminal_and_its_own_clock_it_steps_by_the_daemons_period(bench):
    flags = "--inputs", "power", "--outputs", "T[2],step", "--pty", "port", "--clock", "plant"
    bench.plant(oven.build(bench.folder), *flags, "--set", "T=80")
    serial, limits = {"driver": "serial", "port": "port", "timeout": 10.0}, {"u_min": [0.0], "u_max": [100.0]}
    daemon = bench.daemon(period=0.02, plant=serial, limits=limits)
    daemon.wait_for_state("idle")
    daemon.wait_ticks(20)
    daemon.end()
    run = logged(bench)
    assert run.y[-1, 1] == pytest.approx(0.02)
    wanted = oven.temperatures(np.zeros(run.k[-1] + 1), 0.02, start=(80, 80))[run.k, 1]
    np.testing.assert_allclose(run.y[:, 0], wanted, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("failure", [oven.FAILS, oven.HANGS])
def test_a_step_that_fails_or_hangs_faults_the_daemon(bench, unpacked, failure):
    starts = "--set", "fail_at=0.5", "--set", f"failure={failure}"
    plant = bench.plant(oven.build(bench.folder), *CHANNELS, *starts, "--period", PERIOD)
    daemon = bench.daemon("--arm", "--lockstep", period=PERIOD, limits=LIMITS, plant={"timeout": 2.0})
    daemon.wait_for_state("fault")
    assert "the FMU says: the door fell off" in plant.output
    if failure == oven.FAILS:
        assert plant.popen.wait(60) == 1 and "at t = 0.5 s the FMU failed in a step" in plant.output
    else:
        assert plant.end(signal.SIGINT) == 0
    assert unpacked() == []


def test_a_killed_plant_leaves_nothing_unpacked(bench, unpacked):
    plant = bench.plant(oven.build(bench.folder))
    assert unpacked()
    plant.end(signal.SIGKILL)
    wait_for(lambda: not unpacked())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ["oven.fmu", "--inputs", "heat"],
            "oven.fmu: --inputs cannot take 'heat'. The FMU's inputs are power",
        ),
        (["oven.fmu", "--noise", "-1"], "--noise"),
        (["hotend", "--set", "gain=1"], "are for an FMU"),
    ],
)
def test_bad_usage_is_explained(bench, unpacked, arguments, words):
    oven.build(bench.folder)
    result = bench.run("plant", *arguments, "--endpoint", bench.plant_endpoint, timeout=60)
    assert (result.returncode, unpacked()) == (2, []) and words in result.stderr


def test_without_fmpy_it_names_what_to_install(bench, unpacked):
    bench.env = without(bench.folder, "fmpy", env=bench.env)
    result = bench.run("plant", oven.build(bench.folder), "--endpoint", bench.plant_endpoint, timeout=60)
    assert (result.returncode, unpacked()) == (1, [])
    assert "an FMU needs fmpy, which is not installed" in result.stderr and '".[fmu]"' in result.stderr
