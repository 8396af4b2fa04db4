"""How late the loop wakes on the host's clock, beside cyclictest at the same priority and rate."""

import re
import shutil
import subprocess
import time
from typing import Any

import numpy as np

from controller.analysis.run_log import read_run
from controller.tools.bench.rigs import PERIOD, PRIORITY, rig_text, spread
from controller.tools.scratch_rig import ScratchRig
from protocol.arrays import Array

_ROUNDS = 3  # the two take turns, since either would disturb the other
_WARM_UP = 200  # ticks


def _cyclictest(ticks: int) -> Array | None:
    """Each wake-up's lateness in µs; None if the program is absent or lacks its rights."""
    program = shutil.which("cyclictest") or shutil.which("cyclictest", path="/usr/sbin")
    if program is None:
        return None
    flags = ["-q", "-v", "-m", "-N", f"-p{PRIORITY}", f"-i{round(1e6 * PERIOD)}", f"-l{ticks}"]
    result = subprocess.run([program, *flags], capture_output=True, text=True, check=False)
    nanoseconds = re.findall(r"^\s*0:\s*\d+:\s*(\d+)$", result.stdout, re.MULTILINE)
    return np.array(nanoseconds, dtype=float) / 1000 if nanoseconds else None


def _loop(rig: ScratchRig, ticks: int) -> tuple[Array, dict[str, Any]]:
    daemon = rig.start_daemon(rig_text(rig), "--arm")
    first = rig.wait_until(lambda status: status["tick"] >= _WARM_UP)["tick"]
    time.sleep(ticks * PERIOD)  # asking for the status all along would be a load of its own
    status = rig.wait_until(lambda status: status["tick"] >= first + ticks)
    rig.end(daemon)
    return read_run(status["log"]["path"]).lateness_us[first : first + ticks], status["timing"]


def measure_lateness(rig: ScratchRig, seconds: float) -> dict[str, Any]:
    ticks = max(int(seconds / PERIOD / _ROUNDS), 10)
    plant = rig.start("plant", "aircraft", "--noise", "0.1", "--endpoint", rig.plant_endpoint)
    ours, theirs, overruns = [], [], 0
    for _ in range(_ROUNDS):
        lateness, timing = _loop(rig, ticks)
        ours.append(lateness)
        overruns += timing["overruns"]
        if (baseline := _cyclictest(ticks)) is not None:
            theirs.append(baseline)
    rig.end(plant)
    return {
        "daemon": spread(np.concatenate(ours)),
        "cyclictest": spread(np.concatenate(theirs)) if theirs else None,
        "overruns": overruns,
        "realtime": timing["realtime"],
    }
