"""The guard in the exported C, and the compilers' verdict on every feature together."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest

from controller.design.pid import pid_gain
from sim_plant.rigs import RIGS, Simulation
from tests.analysis.export.test_c_setpoint import PID, PLAIN, rig_for, with_monitor_and_load
from tests.analysis.export.twins import STRICT, Both, InC, ModelPlant, closed_loop, exported
from tests.benchmarks.c_failures import FAILURES, file_of, learned, rig_files, run
from tests.hardware.toolchain import flash_and_ram, require
from tests.support.range_models import range_gain

NAMES = ["hotend", "kettle", "gearmotor"]
ONE = np.ones(1)
HOTEND_PID = pid_gain(0.05 * ONE, 0.002 * ONE, 0.1 * ONE, period=0.3, u0=0 * ONE, y0=215 * ONE)


@pytest.mark.parametrize("name", NAMES)
def test_a_healthy_rig_is_let_be(name):
    for label, rig in rig_files(RIGS[name]).items():
        assert run(InC(learned(name), rig, "float"), RIGS[name]).cause is None, label


@pytest.mark.parametrize("at", [0, 1.8])
@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("name", NAMES)
def test_a_failure_is_a_fault_in_time_and_in_the_same_tick_as_in_the_core(name, failure, at):
    sim = RIGS[name]
    both, tick = Both(learned(name), file_of(sim)), int(at * sim.dwell)
    end = run(both, sim, failure, tick)
    assert end.cause in ("frozen", "no answer") and end.tick >= tick and end.within_limits
    assert both.agreed and both.u == [0.0]


@pytest.mark.parametrize("relay", [0, 5])
@pytest.mark.parametrize("failure", [None, *FAILURES])
def test_a_response_time_guards_a_pid(failure, relay):
    sim = RIGS["hotend"]
    both = Both(HOTEND_PID, file_of(sim, relay, {"setpoint_rate": [5.0]}, response_time=20.0))
    end = run(both, sim, failure, 900)
    assert bool(end.cause) == bool(failure) and end.within_limits and both.agreed


def test_an_infinite_response_time_switches_the_guard_off():
    sim = RIGS["hotend"]
    end = run(InC(learned("hotend"), file_of(sim, response_time=np.inf)), sim, "detached", 900)
    assert end.cause is None and not end.within_limits


def test_a_heater_that_is_off_may_stay_above_its_setpoint():
    sim = RIGS["kettle"]
    u, y = closed_loop(InC(learned("kettle"), file_of(sim)), Simulation(sim), 2000, {0: [10.0]})
    assert y.min() > 19 and not u[100:].any()


def test_the_fault_names_its_output_and_lasts_until_init():
    gain = range_gain(2)
    law, plant = InC(gain, rig_for(gain)), ModelPlant(gain, gain.y0)
    _, y = closed_loop(law, plant, 100)
    for _ in range(500):
        plant.hold(law.u)
        if cause := law.step([plant.read()[0], 10.0]):
            break
    assert cause in ("frozen", "no answer") and law.culprit == 1
    law.inputs[0] = 5.0
    assert law.step(y[-1]) == cause and law.u == [0.0, 0.0]
    assert law.init().step(y[-1]) is None and any(law.u)


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("kind", ["pid", "plain", "no setpoint", "scheduled"])
def test_every_compiler_is_content(tmp_path, kind, everything):
    require("gcc", "gcc-avr", "avr-libc")
    gains = {"pid": PID, "plain": PLAIN, "no setpoint": replace(PLAIN, plant=None)}
    gain = gains.get(kind) or with_monitor_and_load(range_gain())
    channels = {"roles": gain.roles.names, "wrap": [90.0 * everything] * gain.outputs}
    extras = {"rate": 1.0, "u_resolution": [10.0], "u_hold": 1.0, "response_time": 5.0} if everything else {}
    header, source = exported(gain, rig_for(gain, channels=channels, **extras), [])
    (tmp_path / "law.h").write_text(header)
    (tmp_path / "law.c").write_text(source)
    (tmp_path / "main.c").write_text(
        '#include "law.h"\nlaw_state state;\nETALOOP_REAL y[LAW_OUTPUTS];\n'
        "int main(void) { law_init(&state); while (!law_step(&state, y)) {} return 0; }\n"
    )
    for command in (
        ["gcc", *STRICT, "-O2", "-DETALOOP_REAL=float", "-Wdouble-promotion", "-c", "law.c"],
        ["g++", *STRICT[1:], "-xc++", "-fsyntax-only", "law.c"],
        ["avr-gcc", *STRICT, "-mmcu=atmega328p", "-Os", "main.c", "law.c", "-o", "uno.elf"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    flash, ram = flash_and_ram(tmp_path / "uno.elf")
    assert flash < 20_000 and ram < 400
