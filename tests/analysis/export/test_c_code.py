"""The files that `export` writes: what compilers make of them, and their law beside the core's."""

import subprocess
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

from controller.analysis.export.c_code import c_identifier, sizes_of, tables_of
from controller.analysis.export.c_tables import export_of
from controller.analysis.export.convert import Options, convert
from controller.core.controller import Controller
from controller.core.guard import frozen
from controller.core.tick import Tick
from controller.model.gain import at_level
from controller.model.gain_file import save_gain
from controller.runtime.supervisor.rig_setup import limits_of, suited
from protocol.rig import load_rig
from tests.analysis.export.test_c_setpoint import PID, PLAIN, rig_for, with_monitor_and_load
from tests.analysis.export.twins import STRICT, Both, InC, ModelPlant, closed_loop, exported
from tests.benchmarks.c_uno import on_uno
from tests.core.guard.scenarios import FROZEN
from tests.design.regulated import aimed, lqg, random_plant
from tests.hardware.toolchain import flash_and_ram, require
from tests.support.range_models import range_gain

RIG = r"""
period = 0.01
[plant]
driver = "zmq"
endpoint = "tcp://127.0.0.1:5601"
[limits]
u_min = [-1.5, -2.0]
u_max = [1.0, 2.0]
u_safe = [0.25, 0.0]
u_rate = [30.0, 50.0]
y_max = [40.0, 50.0]
response_time = inf
[excitation]
amplitude = 1.0
[channels]
inputs = ["*/ #error /*", "trigraph ??/"]
outputs = ["level", "slash \\"]
output_units = ["°C", "m/s"]
"""
# Reads y from standard input; writes the input in force and the fault, before and after each step.
HARNESS = """
#include <stdio.h>
#include "law.h"
int main(void) {
    law_state state;
    double raw[LAW_OUTPUTS];
    law_init(&state);
    for (int fault = 0;;) {
        ETALOOP_REAL y[LAW_OUTPUTS];
        for (int i = 0; i < LAW_INPUTS; i++) printf("%.17g ", (double)state.u[i]);
        printf("%d\\n", fault);
        if (fread(raw, sizeof raw, 1, stdin) != 1) return 0;
        for (int i = 0; i < LAW_OUTPUTS; i++) y[i] = (ETALOOP_REAL)raw[i];
        fault = law_step(&state, y);
    }
}
"""


@pytest.fixture
def written(tmp_path):
    plant = random_plant(np.random.default_rng(1), 2, 2)
    gain = aimed(lqg(plant), np.array([0.3, -0.2]))
    save_gain(gain, tmp_path / "gain.json")
    (tmp_path / "rig.toml").write_text(RIG)
    export(tmp_path, "law.c")
    rig = load_rig(tmp_path / "rig.toml")
    return plant, gain, limits_of(rig, rig.channels(2))


def export(folder, name):
    convert(folder / "gain.json", folder / name, Options(rig=folder / "rig.toml"), pytest.fail)


def run_c(folder, y, *flags):
    require("gcc")
    (folder / "main.c").write_text(HARNESS)
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *STRICT, "-O2", *sanitize, *flags, "main.c", "law.c"], cwd=folder, check=True)
    printed = subprocess.run([folder / "a.out"], input=y.tobytes(), capture_output=True, check=True).stdout
    rows = np.loadtxt(printed.splitlines())
    return rows[:, :-1], rows[:, -1]


def run_core(plant, gain, limits, ticks):
    """The core in closed loop, under loads that drive it into its limits."""
    rng = np.random.default_rng(0)
    tick, x = Tick(limits, Controller(gain, np.zeros(gain.states))), np.zeros(len(plant.A))
    tick.command()
    us, ys = [], []
    for load in np.repeat(rng.normal(size=(ticks // 100, 2)), 100, axis=0):
        tick.prepare()
        us.append(list(tick.u))
        ys.append(plant.C @ x + 0.02 * rng.normal(size=2))
        tick.sample[:] = np.concatenate([us[-1], ys[-1]]).data
        assert tick.step()
        tick.settle()
        x = plant.A @ x + plant.B @ (us[-1] + load)
    return np.array(us), np.array(ys)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "tolerance"), [((), 1e-10), (("-DETALOOP_REAL=float",), 1e-2)])
def test_matches_the_core_over_10_000_ticks(written, tmp_path, flags, tolerance):
    u, y = run_core(*written, 10_000)
    assert (u[:, 0] == 1.0).any() and (u[:, 0] == -1.5).any()
    assert np.isclose(np.abs(np.diff(u, axis=0)).max(axis=0), [0.3, 0.5]).all()
    from_c, faults = run_c(tmp_path, y, *flags)
    assert not faults.any()
    assert np.abs(from_c[:-1] - u).max() < tolerance


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-10), ("float", 1e-3)])
@pytest.mark.parametrize("kind", [(1, 0, True), (1, 3, True), (2, 0, True), (2, 2, True), (2, 2, False)])
def test_a_surveyed_gain_matches_the_core_from_cold_and_far_beyond_its_tables(kind, real, tolerance):
    m, rng = kind[0], np.random.default_rng(0)
    gain, wide = at_level(replace(range_gain(*kind), rig={}), np.array([47.0, 36.0])[:m]), np.ones(m)
    limits = {
        "u_min": -wide,
        "u_max": 11 * wide,
        "u_rate": 30 * wide,
        "y_min": -200 * wide,
        "y_max": 300 * wide,
    }
    both, plant = Both(gain, rig_for(gain, response_time=np.inf, **limits), real), ModelPlant(gain, 10 * wide)
    assert ((closed_loop(both, plant, 300)[1] - gain.y0) / (gain.y0 - 10)).max() < 0.03
    plant.load = -1.0
    assert closed_loop(both, plant, 300)[1][-1] == pytest.approx(gain.y0, abs=1e-3)
    wild = gain.y0 + rng.normal(size=(900, m)) * np.repeat([30, 1, 10] * 3, 100)[:, None]
    u, _ = closed_loop(both, plant, len(wild), sensor=lambda k, y: wild[k])
    assert wild.min() < 0 and wild.max() > 80 and (u.min(), u.max()) == (-1, 11)
    assert both.gap < tolerance


def with_everything(kind, everything=True):
    gain = {"pid": PID, "plain": PLAIN, "no setpoint": replace(PLAIN, plant=None)}.get(kind)
    gain = gain or with_monitor_and_load(1, 2)
    channels = {"roles": gain.roles.names, "wrap": [90.0 * everything] * gain.outputs}
    extras = {"rate": 1.0, "u_resolution": [10.0], "u_hold": 1.0, "response_time": 5.0, "bad_samples": 2}
    return gain, rig_for(gain, channels=channels, **(extras if everything else {"response_time": np.inf}))


@pytest.mark.slow
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("kind", ["pid", "plain", "no setpoint", "scheduled"])
def test_every_compiler_is_content_and_it_fits_an_uno(tmp_path, kind, everything):
    require("gcc", "g++", "gcc-avr", "avr-libc")
    header, source = exported(*with_everything(kind, everything), [])
    (tmp_path / "law.h").write_text(header)
    (tmp_path / "law.c").write_text(source)
    (tmp_path / "sketch.cpp").write_text(
        '#include "law.h"\nlaw_state state;\nETALOOP_REAL y[LAW_OUTPUTS];\n'
        "int main() { law_init(&state); while (!law_step(&state, y)) {} }\n"
    )
    uno = ["-mmcu=atmega328p", "-Os"]
    for command in (
        ["gcc", *STRICT, "-O2", "-DETALOOP_REAL=float", "-Wdouble-promotion", "-c", "law.c"],
        ["g++", *STRICT[1:], "-xc++", "-fsyntax-only", "law.c"],
        ["avr-gcc", *STRICT, *uno, "-c", "law.c"],
        ["avr-g++", *uno, "sketch.cpp", "law.o", "-o", "uno.elf"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    flash, ram = flash_and_ram(tmp_path / "uno.elf")
    assert flash < (24_000 if everything else 8000) and ram < (640 if everything else 256)


@pytest.mark.slow
def test_an_emulated_uno_regulates_bridges_and_guards_as_this_machine_does():
    gain, rng = range_gain(), np.random.default_rng(0)
    law, plant = InC(gain, rig_for(gain, 5.0, bad_samples=2)), ModelPlant(gain, [30.0])
    readings, inputs, cause = [], [], None
    while not cause:
        k, y = len(readings), plant.read() + 0.01 * rng.normal()
        readings.append(readings[-1] if k > 120 else {80: y * np.nan, 100: y - 25}.get(k, y))
        plant.hold(law.u)
        cause = law.step(readings[-1])
        inputs.append(law.u)
    run = on_uno(law, np.array(readings))
    assert cause == FROZEN and law.bad_samples == 2 and np.abs(run.u - inputs).max() < 1e-3
    assert run.causes.tolist() == [0] * k + [3] and run.ram + run.stack < 1024


@pytest.mark.parametrize("kind", ["pid", pytest.param("scheduled", marks=pytest.mark.slow)])
def test_the_package_s_own_file_passes_the_analyser_as_it_stands(tmp_path, kind):
    require("gcc")
    gain, rig = with_everything(kind)
    parts = export_of(suited(gain, rig, gain.outputs), rig, pytest.fail)
    (tmp_path / "law_sizes.h").write_text(sizes_of(parts))
    (tmp_path / "law_tables.h").write_text(tables_of(parts))
    source = files("controller.analysis.export") / "law.c"
    subprocess.run(["gcc", *STRICT, "-fanalyzer", "-I.", "-c", source], cwd=tmp_path, check=True)


def test_a_threshold_is_the_daemon_s_own(monkeypatch):
    monkeypatch.setattr(frozen, "HOLD_MARGIN", 2.75)
    assert "#define HOLD_MARGIN ((REAL)2.75)\n" in exported(PID, rig_for(PID))[1]


def test_needs_no_library_and_two_controllers_can_share_a_program_or_a_file(written, tmp_path):
    require("gcc")
    save_gain(replace(range_gain(2), period=0.01, rig={}), tmp_path / "gain.json")
    (tmp_path / "rig.toml").write_text(RIG.replace("response_time = inf", "").replace("y_max", "#"))
    export(tmp_path, "2nd law.c")
    (tmp_path / "both.c").write_text('#include <math.h>\n#include "law.c"\n#include "2nd law.c"\n')
    subprocess.run(["gcc", *STRICT, "-fno-stack-protector", "-c", "both.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output(["nm", "--undefined-only", "both.o"], cwd=tmp_path) == b""
    (tmp_path / "main.c").write_text(
        '#include "law.h"\n#include "2nd law.h"\nlaw_state a;\ncontroller_2nd_law_state b;\n'
        "int main(void) { law_init(&a); controller_2nd_law_init(&b); return a.fault + b.fault; }\n"
    )
    subprocess.run(["gcc", *STRICT, "main.c", "law.c", "2nd law.c"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


def test_a_channel_s_name_stays_as_it_was_typed(written, tmp_path):
    name = '#include "law_tables.h" LAW_INPUTS $name'
    (tmp_path / "rig.toml").write_text(RIG.replace('"level"', f"'{name}'"))
    export(tmp_path, "oven.c")
    assert all(f" * y[0]: {name} _C\n" in (tmp_path / file).read_text() for file in ("oven.c", "oven.h"))


@pytest.mark.parametrize(
    ("stem", "name"), [("my-rig.v2", "my_rig_v2"), ("2nd", "controller_2nd"), ("η", "controller")]
)
def test_names_become_identifiers(stem, name):
    assert c_identifier(stem) == name
