"""The C code of gains from a survey, with a schedule and without."""

import ctypes
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from controller.analysis.export.c_code import survives_single_precision
from controller.analysis.export.convert import Options, convert
from controller.core.controller import Controller
from controller.core.tick import Tick
from controller.design.setpoint import state_at_rest
from controller.model.gain import at_level
from controller.model.gain_file import save_gain
from controller.runtime.supervisor.rig_setup import limits_of
from protocol.rig import load_rig
from tests.analysis.export.test_c_code import BESIDES_THE_REALS, run_c
from tests.analysis.export.twins import STRICT
from tests.hardware.toolchain import flash_and_ram, require
from tests.support.range_models import range_gain

KINDS = [(1, 0, True), (1, 3, True), (2, 0, True), (2, 2, True), (1, 0, False), (2, 2, False)]
PRECISIONS = [((), 1e-10), (("-DETALOOP_REAL=float",), 1e-3)]


def export(folder, gain, name="law.c"):
    """The limits are wider than the schedule's tables."""
    m = gain.inputs
    (folder / "rig.toml").write_text(
        'period = 0.1\nplant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}\n'
        f"limits = {{u_min = {[-1.0] * m}, u_max = {[11.0] * m}, u_safe = {[0.0] * m}, "
        f"u_rate = {[30.0] * m}, y_max = {[200.0] * m}, response_time = inf}}\n"
        "excitation = {amplitude = 1.0}\n"
    )
    save_gain(gain, folder / "gain.json")
    convert(folder / "gain.json", folder / name, Options(rig=folder / "rig.toml"), pytest.fail)
    rig = load_rig(folder / "rig.toml")
    return limits_of(rig, rig.channels(m))


def surveyed(channels, delay, curved):
    gain = range_gain(channels, delay, curved)
    return at_level(gain, np.array([47.0, 36.0])[:channels]) if curved else gain


def resting(gain, y):
    eta = gain.schedule.state_at_rest(y) if gain.schedule else state_at_rest(gain) @ (y - gain.y0)
    return Controller(gain, eta)


@pytest.mark.parametrize(("flags", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_matches_the_core_on_random_samples_far_beyond_the_tables(tmp_path, kind, flags, tolerance):
    gain, rng = surveyed(*kind), np.random.default_rng(0)
    limits = export(tmp_path, gain)
    y = gain.y0 + rng.normal(size=(3000, gain.outputs)) * np.repeat([30, 1, 10] * 10, 100)[:, None]
    assert y.min() < 0 and y.max() > 80
    tick, u = Tick(limits, resting(gain, y[0])), []
    for row in y:
        tick.prepare()
        u.append(list(tick.u))
        tick.sample[:] = np.r_[tick.u, row].data
        assert tick.step()
    from_c, faults = run_c(tmp_path, y, *flags)
    assert not faults.any() and (np.min(u), np.max(u)) == (-1, 11)
    assert np.abs(from_c[:-1] - u).max() < tolerance


@pytest.mark.parametrize(("real", "tolerance"), [(ctypes.c_double, 1e-10), (ctypes.c_float, 1e-3)])
@pytest.mark.parametrize("kind", KINDS)
def test_closes_the_loop_from_cold_as_the_core_does(tmp_path, kind, real, tolerance):
    require("gcc")
    gain, cold = surveyed(*kind), np.full(kind[0], 10.0)
    limits, m = export(tmp_path, gain), gain.inputs
    flags = ["-shared", "-fPIC", f"-DETALOOP_REAL={real.__name__[2:]}"]
    subprocess.run(["gcc", *STRICT, *flags, "law.c", "-o", "law.so"], cwd=tmp_path, check=True)
    law, state = ctypes.CDLL(tmp_path / "law.so"), (real * (2 * m + gain.states + 5))()
    law.law_init(state)
    tick = Tick(limits, resting(gain, cold))

    def by_c(y):
        u = state[:m]
        assert not law.law_step(state, (real * m)(*y))
        return u

    def by_core(y):
        tick.prepare()
        u = list(tick.u)
        tick.sample[:] = np.r_[u, y].data
        assert tick.step()
        return u

    def outputs(step):
        plant, rows = resting(gain, cold), []
        for load in np.repeat([0.0, -1.0], 300):
            rows.append(y := np.array(plant.predicted))
            plant.observe(np.r_[np.add(step(y), load), y].data)
        return np.array(rows)

    y = outputs(by_c)
    assert np.abs(y - outputs(by_core)).max() < tolerance
    assert ((y[:300] - gain.y0) / (gain.y0 - cold)).max() < 0.03
    assert y[-1] == pytest.approx(gain.y0, abs=1e-3)


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("bad", [200.001, np.nan, -np.inf])
def test_a_bad_sample_latches_the_safe_input(tmp_path, bad, row):
    export(tmp_path, range_gain())
    y = np.full((10, 1), 30.0)
    y[row] = bad
    u, faults = run_c(tmp_path, y)
    assert faults.tolist() == [0] * (row + 1) + [1] * (10 - row)
    assert not u[row + 1 :].any() and u[1 : row + 1].all()


def test_needs_no_library_and_two_schedules_can_share_a_file(tmp_path):
    require("gcc")
    export(tmp_path, range_gain())
    export(tmp_path, range_gain(2), "other.c")
    (tmp_path / "both.c").write_text('#include <math.h>\n#include "law.c"\n#include "other.c"\n')
    subprocess.run(["gcc", *STRICT, "-fno-stack-protector", "-c", "both.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output(["nm", "--undefined-only", "both.o"], cwd=tmp_path) == b""


def test_compiles_for_the_atmega328p_with_its_tables_in_flash(tmp_path):
    require("gcc-avr", "avr-libc")
    export(tmp_path, gain := range_gain())
    (tmp_path / "main.c").write_text(
        '#include "law.h"\nvolatile double pin;\nlaw_state state;\n'
        "int main(void) { law_init(&state); for (;;) { double y[1] = {pin}; law_step(&state, y); } }\n"
    )
    command = ["avr-gcc", "-mmcu=atmega328p", "-Os", *STRICT, "main.c", "law.c", "-o", "uno.elf"]
    subprocess.run(command, cwd=tmp_path, check=True)
    flash, ram = flash_and_ram(tmp_path / "uno.elf")
    assert flash < 8000 and ram <= 4 * (gain.states + 1 + 1) + BESIDES_THE_REALS


def test_a_schedule_beyond_a_float_is_noticed():
    gain = range_gain()
    schedule = gain.schedule
    assert survives_single_precision(gain)
    for change in ({"levels": schedule.tables.levels + 1e9}, {"K": schedule.K * 1e40}):
        assert not survives_single_precision(replace(gain, schedule=replace(schedule, **change)))
