"""The daemon as the benchmark runs it: with the log on, a monitor, and a fallback gain."""

from dataclasses import replace

import numpy as np

from controller.tools.bench.tick import sample_gain
from controller.tools.scratch_rig import ScratchRig
from protocol.arrays import Array
from protocol.gain import Predictor, save_gain
from protocol.rig_file import RealtimeTable

PERIOD = 0.001
PRIORITY = RealtimeTable().priority
PEERS = "controller.tools.bench.peers"


def rig_text(rig: ScratchRig) -> str:
    gain, one = sample_gain(), np.ones(1)
    save_gain(
        replace(gain, predictor=Predictor(np.zeros((1, 9)), np.eye(1), one, one)), rig.folder / "gain.json"
    )
    return f"""
period = {PERIOD}
[limits]
u_min = [-25.0]
u_max = [25.0]
y_min = [-50.0]
y_max = [50.0]
[learning]
method = "none"
start_gain = "gain.json"
[realtime]
max_overruns = 100
"""


def spread(microseconds: Array) -> dict[str, float]:
    p50, p99 = np.percentile(microseconds, [50, 99]).tolist()
    return {"mean": float(microseconds.mean()), "p50": p50, "p99": p99, "max": float(microseconds.max())}
