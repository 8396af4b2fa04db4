import subprocess
from dataclasses import replace

import numpy as np
import pytest

from controller.analysis.export.c_code import c_identifier, survives_single_precision
from controller.analysis.export.convert import Options, convert
from controller.core.controller import Controller
from controller.core.tick import Tick
from controller.model.gain_file import save_gain
from controller.runtime.supervisor.rig_setup import limits_of
from protocol.rig import load_rig
from tests.analysis.export.twins import STRICT
from tests.design.regulated import aimed, lqg, random_plant
from tests.hardware.toolchain import flash_and_ram, require

BESIDES_THE_REALS = 13  # bytes of RAM besides η, u and the setpoint: four ints, a flag and the pin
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
def exported(tmp_path):
    plant = random_plant(np.random.default_rng(1), 2, 2)
    gain = aimed(lqg(plant), np.array([0.3, -0.2]))
    save_gain(gain, tmp_path / "gain.json")
    (tmp_path / "rig.toml").write_text(RIG)
    convert(tmp_path / "gain.json", tmp_path / "law.c", Options(rig=tmp_path / "rig.toml"), pytest.fail)
    rig = load_rig(tmp_path / "rig.toml")
    return plant, gain, limits_of(rig, rig.channels(2))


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


@pytest.mark.parametrize(("flags", "tolerance"), [((), 1e-10), (("-DETALOOP_REAL=float",), 1e-2)])
def test_matches_the_core_over_10_000_ticks(exported, tmp_path, flags, tolerance):
    u, y = run_core(*exported, 10_000)
    assert (u[:, 0] == 1.0).any() and (u[:, 0] == -1.5).any()
    assert np.isclose(np.abs(np.diff(u, axis=0)).max(axis=0), [0.3, 0.5]).all()
    from_c, faults = run_c(tmp_path, y, *flags)
    assert not faults.any()
    assert np.abs(from_c[:-1] - u).max() < tolerance


@pytest.mark.parametrize("bad", [40.001, np.nan, np.inf, -np.inf])
def test_a_bad_sample_latches_the_safe_input(exported, tmp_path, bad):
    y = np.ones((10, 2))
    y[5, 0] = bad
    u, faults = run_c(tmp_path, y)
    assert faults.tolist() == [0] * 6 + [1] * 5
    assert (u[6:] == [0.25, 0.0]).all() and (u[5] != [0.25, 0.0]).any()


def test_compiles_for_the_atmega328p_with_its_tables_in_flash(exported, tmp_path):
    require("gcc-avr", "avr-libc")
    (tmp_path / "sketch.cpp").write_text(
        '#include "law.h"\nvolatile double pin;\nlaw_state state;\n'
        "int main() { law_init(&state); for (;;) { double y[2] = {pin, pin}; law_step(&state, y); } }\n"
    )
    uno = ["-mmcu=atmega328p", "-Os"]
    subprocess.run(["avr-gcc", *uno, *STRICT, "-c", "law.c"], cwd=tmp_path, check=True)
    subprocess.run(["avr-g++", *uno, "sketch.cpp", "law.o", "-o", "uno.elf"], cwd=tmp_path, check=True)
    flash, ram = flash_and_ram(tmp_path / "uno.elf")
    assert flash < 8000 and ram <= 4 * (exported[1].states + 2 + 2) + BESIDES_THE_REALS


def test_needs_no_library_and_two_controllers_can_share_a_file(exported, tmp_path):
    require("gcc")
    convert(tmp_path / "gain.json", tmp_path / "2nd law.c", Options(rig=tmp_path / "rig.toml"), pytest.fail)
    (tmp_path / "both.c").write_text('#include <math.h>\n#include "law.c"\n#include "2nd law.c"\n')
    subprocess.run(["gcc", *STRICT, "-fno-stack-protector", "-c", "both.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output(["nm", "--undefined-only", "both.o"], cwd=tmp_path) == b""


@pytest.mark.parametrize(
    ("stem", "name"), [("my-rig.v2", "my_rig_v2"), ("2nd", "controller_2nd"), ("η", "controller")]
)
def test_names_become_identifiers(stem, name):
    assert c_identifier(stem) == name


def test_a_gain_beyond_a_float_is_noticed(exported):
    gain = exported[1]
    assert survives_single_precision(gain)
    assert not survives_single_precision(replace(gain, K=gain.K * 1e40, G2=gain.G2 / 1e40))
