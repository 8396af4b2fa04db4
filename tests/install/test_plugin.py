"""The pytest plugin and its example, from a wheel that is installed outside the checkout."""

import re
import signal
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from controller import api
from tests.install.conftest import run
from tests.runtime.rigs import LAG, SAFE
from tests.support.processes import is_running, wait_for
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow
PID = {
    "limits": {"u_min": [-25.0], "u_max": [25.0], "u_safe": SAFE, "y_min": [-50.0], "y_max": [50.0]},
    "learning": {"method": "none", "pid": {"kp": 1.0, "ki": 30.0, "setpoint": 1.0}},
}
SIMULATED = ("--etaloop-rig", "simulated.toml", "--etaloop-plant", "gearmotor", "--etaloop-lockstep")
OURS = ("--etaloop-rig", "rig.toml")
ENDLESS = "def test_endless(rig):\n    rig.step([2.0], seconds=600)\n"


@pytest.fixture
def start(bench, installed):
    """Starts pytest in the bench's folder, on `tests` if they are given."""
    env = {name: value for name, value in bench.env.items() if not name.startswith(("PYTHONPATH", "PYTEST"))}

    def start(*arguments, tests=None, folder=bench.folder):
        if tests:
            (folder / "test_it.py").write_text(tests)
        command = [*bench.launcher, installed[1], "-m", "pytest", "-rsE", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(command, cwd=folder, env=env, **pipes)
        bench.closers.append(process.kill)
        return process

    return start


def output_of(process, summary):
    output = process.communicate()[0]
    assert re.search(rf"= {summary} in [\d.]+s", output), output
    return output


@pytest.fixture
def example(bench, installed):
    run(installed[1].with_name("etaloop"), "files", "out", cwd=bench.folder)
    return bench.folder / "out/testing"


def test_the_example_passes_and_with_a_detuned_gain_fails(bench, start, example):
    output = output_of(start(*SIMULATED, "-n", "2", folder=example), r"\d+ passed")
    assert "workers" not in output
    plant = bench.start("plant", "gearmotor", "--endpoint", f"ipc://{example}/plant.sock")
    process = bench.start("run", example / "simulated.toml", "--arm", "--lockstep")
    process.wait_for_output("going on with the saved gain")
    run_ctl = bench.run("ctl", "tune", "--speed", "0.1")
    assert run_ctl.returncode == 0, run_ctl.stderr
    assert "already runs" in output_of(start(*SIMULATED, folder=example), r"\d+ errors")
    process.end(), plant.end()
    output = output_of(start(*SIMULATED, folder=example), r"\d+ failed, \d+ passed")
    log, plot = (Path(re.search(rf"^{what}: (.*)", output, re.MULTILINE)[1]) for what in ("run log", "plot"))
    assert "rise_time" in output and plot.read_bytes().startswith(b"\x89PNG")
    assert api.read_run(log).complete


def test_the_example_leaves_the_rig_safe_after_ctrl_c(bench, start, example):
    plant = WirePlant(bench, A=[[0.9]], B=[[25.0]], C=[[1.0]])
    pid = {"method": "none", "pid": {"kp": 0.002, "ki": 0.05, "setpoint": 100.0}}
    bench.write_rig(period=0.01, limits={"u_min": [-1.0], "u_max": [1.0]}, learning=pid)
    process = start(*OURS, example / "test_motor.py")
    plant.wait_ticks(50)
    assert plant.u != [0]
    process.send_signal(signal.SIGINT)
    assert process.wait() == pytest.ExitCode.INTERRUPTED
    assert plant.u == [0] and not (bench.folder / "rig.sock").exists()
    assert "Traceback" not in process.communicate()[0]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("attached", [False, True])
def test_the_rig_is_made_safe_when_pytest_is_killed(bench, start, number, attached):
    plant, path = WirePlant(bench, **LAG), bench.write_rig(**PID)
    if attached:
        bench.daemon(**PID).wait_for_state("idle")
    process, daemon = start(*OURS, tests=ENDLESS), api.Daemon(rig=path)
    daemon.wait("regulating")
    wait_for(lambda: daemon.status()["reference"] == [2])
    supervisor = daemon.status()["processes"]["supervisor"]
    process.send_signal(number)
    process.communicate()  # until the keeper has gone too
    assert plant.u == SAFE and is_running(supervisor) == attached


def test_an_unconfirmed_stop_is_loud(bench, start):
    plant = WirePlant(bench, **LAG)
    plant.actuator = lambda u: [3.0] if u == SAFE else u
    bench.daemon(**PID).wait_for_state("idle")
    output = output_of(start(*OURS, tests="def test_nothing(rig): pass"), "1 passed, 1 error")
    assert "NOT confirmed its safe input" in output


def test_leftovers_are_cleared_but_a_fault_is_an_error_and_stays(bench, start):
    plant, daemon = WirePlant(bench, **LAG), bench.daemon("--lockstep", **PID)
    plant.tamper = lambda sample: [sample | {"y": [99.0]} if sample["y"][0] > 20 else sample]
    daemon.wait_for_state("idle")
    tests = """
from dataclasses import replace
import pytest

gains = []

@pytest.mark.parametrize("leftover", [
    lambda rig: rig.set_gain(replace(rig.get_gain(), G2=rig.get_gain().G2 * [1, 0.5])),
    lambda rig: rig.manual([3.0]),
    lambda rig: rig.profile([1, 2], [2, 3], repeat=True),
    lambda rig: (rig.setpoint([4.0]), rig.stop()),
    lambda rig: None,
])
def test_leaving(rig, leftover):
    status = rig.status()
    assert (status["state"], status["setpoint"], status["profile"]) == ("regulating", [1], None)
    gains.append(rig.get_gain().K.tolist())
    assert gains[-1] == gains[0] and status["gain"]["source"] == "start"
    leftover(rig)

def test_failing(rig):
    assert False

def test_faulting(rig):
    rig.step([22.0], seconds=10)

def test_afterwards(rig):
    pass
"""
    process = start(*OURS, "--junitxml", "junit.xml", tests=tests)
    output = output_of(process, "1 failed, 5 passed, 2 errors")
    assert "The rig faulted" in output and len(re.findall(r"^plot: ", output, re.MULTILINE)) == 2
    suite = ElementTree.parse(bench.folder / "junit.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "errors")] == ["8", "1", "2"]
    assert daemon.status()["state"] == "fault"


def test_a_stop_from_outside_is_not_undone(bench, start):
    plant, daemon = WirePlant(bench, **LAG), bench.daemon(**PID)
    daemon.wait_for_state("idle")
    process = start(*OURS, tests=ENDLESS + "def test_next(rig): pass")
    daemon.wait_until(lambda status: status["setpoint"] == [2])
    stopped = daemon.do("stop") and len(plant.exchanges)
    assert "not armed again" in output_of(process, "2 errors")
    assert (plant.column("u")[stopped:] == SAFE).all()


def test_a_bad_rig_or_plant_is_explained(bench, start):
    bench.write_rig(**PID)
    for flags, words in [
        (["--etaloop-rig=no.toml"], "no.toml"),
        ([*OURS, "--etaloop-plant=kettel"], "kettel"),
    ]:
        output = output_of(start(*flags, tests=ENDLESS), "1 error")
        assert words in output and "Traceback" not in output and "raise " not in output


def test_the_users_own_names_and_other_runs_are_undisturbed(bench, start):
    (bench.folder / "drivers").mkdir()
    for name in ("controller.py", "protocol.py", "drivers/__init__.py"):
        (bench.folder / name).write_text("MINE = True")
    (bench.folder / "test_own.py").write_text(
        "import pytest\n@pytest.fixture\ndef rig(): return 1\ndef test_own(rig): assert rig == 1"
    )
    tests = """
import sys

def test_nothing_is_loaded():
    assert not {"numpy", "zmq", "pydantic", "controller", "protocol"} & {*sys.modules}
    import protocol

def test_with_a_rig(rig):
    assert rig.step([2.0], seconds=1).final_error < 0.01
    import controller, drivers, protocol
    assert controller.MINE and drivers.MINE and protocol.MINE
"""
    assert "--etaloop-rig" in output_of(start(tests=tests), "2 passed, 1 skipped")
    WirePlant(bench, **LAG), bench.write_rig(**PID)
    output_of(start(*OURS, "--etaloop-lockstep"), "3 passed")
