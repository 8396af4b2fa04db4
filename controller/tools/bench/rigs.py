"""The benchmark's daemon: with the log, the monitor, the guard and the check for bad readings."""

import os

import numpy as np

from controller.model.gain_file import save_gain
from controller.tools.bench.tick import sample_gain
from controller.tools.scratch_rig import ScratchRig
from protocol.arrays import Array
from protocol.rig_file import RealtimeTable

PERIOD = 0.001
PRIORITY = RealtimeTable().priority
# The daemon and the echo share a processor. Left to the scheduler, their places decide a sixth of the ratio.
CPU = max(os.sched_getaffinity(0))
PEERS = "controller.tools.bench.peers"


def rig_text(rig: ScratchRig, pinned: bool = False) -> str:
    save_gain(sample_gain(), rig.folder / "gain.json")
    return f"""
period = {PERIOD}
[limits]
u_min = [-25.0]
u_max = [25.0]
y_min = [-50.0]
y_max = [50.0]
bad_samples = 2
[learning]
method = "none"
start_gain = "gain.json"
[realtime]
max_overruns = 100
{f"cpu = {CPU}" if pinned else ""}
"""


def spread(microseconds: Array) -> dict[str, float]:
    p50, p99 = np.percentile(microseconds, [50, 99]).tolist()
    return {"mean": float(microseconds.mean()), "p50": p50, "p99": p99, "max": float(microseconds.max())}
