"""Exported C on an emulated Arduino Uno. Run it for a table of sizes and speeds."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sim_plant.rigs import RIGS, Simulation
from tests.analysis.export.test_c_setpoint import PID, PLAIN, rig_for
from tests.analysis.export.twins import STRICT, InC, ModelPlant, closed_loop
from tests.benchmarks.c_failures import file_of
from tests.hardware.toolchain import flash_and_ram, require
from tests.support.learned import surveyed
from tests.support.range_models import range_gain

STOPWATCH, CLOCK = Path(__file__).parents[1] / "analysis/export/stopwatch.c", 16e6
# For each row of readings it writes a byte, takes a step, and writes the cause and the inputs.
_MAIN = """
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include "law.h"
static const float readings[][LAW_OUTPUTS] PROGMEM = {%s};
static law_state state;
int main(void) {
    double y[LAW_OUTPUTS];
    sei();
    law_init(&state);
    for (unsigned k = 0; k < sizeof readings / sizeof y; k++) {
        memcpy_P(y, readings[k], sizeof y);
        GPIOR0 = 0;
        law_step(&state, y);
        GPIOR0 = state.cause;
        for (unsigned i = 0; i < sizeof state.u; i++) GPIOR0 = ((unsigned char *)state.u)[i];
    }
    cli();
    sleep_mode();
}
"""


class OnUno(NamedTuple):
    u: np.ndarray  # after each step
    causes: np.ndarray
    flash: int  # bytes, without the readings
    ram: int
    stack: int
    longest_step: float  # seconds


def on_uno(law, y):
    """The code of an `InC`, given those rows of readings."""
    require("gcc", "gcc-avr", "avr-libc", "libsimavr-dev", "libelf-dev")
    rows = ",".join("{" + ",".join(map(repr, row)) + "}" for row in y.tolist()).replace("nan", "0.0 / 0.0")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in {"law.h": law.header, "law.c": law.source, "main.c": _MAIN % rows}.items():
            (folder / file).write_text(text)
        for command in (
            ["avr-gcc", *STRICT, "-mmcu=atmega328p", "-Os", "main.c", "law.c", "-o", "uno.elf"],
            ["gcc", "-isystem", "/usr/include/simavr", STOPWATCH, "-lsimavr", "-lelf"],
            ["./a.out", "uno.elf"],
        ):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            assert not done.returncode, done.stderr
        flash, ram = flash_and_ram(folder / "uno.elf")
    written, cycles, stack = np.loadtxt(done.stderr.splitlines(), int).T.reshape(3, len(y), -1)
    u, longest = written[:, 2:].astype(np.uint8).view("<f4"), (cycles[:, 1] - cycles[:, 0]).max() / CLOCK
    return OnUno(u, written[:, 1], flash - 4 * y.size, ram, stack.max(), longest)


def main():
    gains = {"a PID": PID, "one channel": range_gain(), "two channels": range_gain(2)}
    for name, gain in gains.items():
        m, cells = gain.inputs, []
        bare, guarded = {"response_time": np.inf}, {"response_time": 5.0, "bad_samples": 2}
        extras = {"rate": 1.0, "channels": {"wrap": [90.0] * m}, "u_resolution": [10.0] * m, "u_hold": 0.2}
        for keys in (bare, guarded, guarded | extras):
            law, plant = (
                InC(gain, rig_for(gain, **keys)),
                ModelPlant(gain if gain.plant else PLAIN, [30.0] * m),
            )
            cells.append(_cell(law, plant))
        print(f"| {name}, {gain.states} states |", " | ".join(cells), "|")
    for name in ("chamber", "vat", "drive"):
        print(f"{name}:", _cell(InC(surveyed(name), file_of(RIGS[name])), Simulation(RIGS[name])))


def _cell(law, plant):
    run = on_uno(law, closed_loop(law, plant, 200)[1])
    assert not run.causes.any()
    return f"{run.flash / 1e3:.1f} kB, {run.ram} + {run.stack} B, {run.longest_step * 1e3:.1f} ms"


if __name__ == "__main__":
    main()
