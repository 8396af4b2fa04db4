"""The real daemon at 1 kHz: its turnaround beside a bare pyzmq echo, and its wake-ups beside cyclictest."""

import os
import re
import shutil
import subprocess
import time
from typing import Any

import numpy as np
import zmq

from controller.analysis.run_log import read_run
from controller.model.gain import Gain
from controller.model.gain_file import save_gain
from controller.tools.bench.gains import HOLDING, KEEP, U_MAX, Y_MAX
from controller.tools.scratch_rig import ScratchRig
from protocol.errors import EtaloopError
from protocol.plant_messages import VERSION, encode
from protocol.rig_file import RealtimeTable

PEERS = "controller.tools.bench.peers"
_PERIOD = 0.001
_PRIORITY = RealtimeTable().priority
# The daemon and the echo share a processor. Left to the scheduler, their places decide a sixth of the ratio.
_CPU = max(os.sched_getaffinity(0))
_WARM_UP = 300  # ticks
_PATIENCE_MS = 60_000
_ROUNDS = 3  # the daemon and cyclictest take turns, since either would disturb the other
_HELLO = {"type": "hello", "version": VERSION, "inputs": 1, "outputs": 1, "clock": "plant", "period": _PERIOD}
_RIG = f"""
period = {_PERIOD}
limits = {{u_min = {-U_MAX}, u_max = {U_MAX}, y_min = {-Y_MAX}, y_max = {Y_MAX}, bad_samples = 2}}
learning = {{method = "none", start_gain = "gain.json"}}
regulation.keep_max = {KEEP}
realtime.max_overruns = 100
"""


def _spread(microseconds: Any) -> dict[str, float]:
    p50, p99, most = np.percentile(microseconds, [50, 99, 100]).tolist()
    return {"mean": float(np.mean(microseconds)), "p50": p50, "p99": p99, "max": most}


def measure_turnaround(rig: ScratchRig, gain: Gain, seconds: float) -> dict[str, dict[str, float]]:
    """From a sample sent to its answer received, as a plant sees it over loopback TCP."""
    save_gain(gain, rig.folder / "gain.json")
    with zmq.Context() as context, context.socket(zmq.ROUTER) as echo, context.socket(zmq.ROUTER) as daemon:
        for socket in (echo, daemon):
            socket.linger, socket.rcvtimeo = 0, _PATIENCE_MS
            socket.bind("tcp://127.0.0.1:*")
        at_echo, at_daemon = (each.getsockopt_string(zmq.LAST_ENDPOINT) for each in (echo, daemon))
        processes = [
            rig.start("echo", at_echo, str(_PRIORITY), str(_CPU), module=PEERS),
            rig.start_daemon(f"{_RIG}realtime.cpu = {_CPU}", "--arm", endpoint=at_daemon),
        ]
        try:
            peers = {daemon: daemon.recv_multipart()[0]}
            daemon.send_multipart([peers[daemon], encode(_HELLO)])
            peers[echo] = echo.recv_multipart()[0]
            daemon.recv_multipart()
            ours, theirs = _exchange(peers, _WARM_UP + int(seconds / _PERIOD))
        except zmq.Again:
            rig.check()
            raise EtaloopError("a process of the benchmark is silent. Is the machine overloaded?") from None
        # A daemon in a fault, or with its gain taken out, would have had less to do.
        rig.wait_until(lambda status: status["state"] == "regulating" and not status["rollback"])
        for process in processes:
            process.end()
    return {"echo": _spread(theirs[_WARM_UP:]), "daemon": _spread(ours[_WARM_UP:])}


def _exchange(peers: dict[zmq.Socket, bytes], ticks: int) -> list[list[float]]:
    """The two are served half a period apart, so both meet the same noise."""
    times: dict[zmq.Socket, list[float]] = {socket: [] for socket in peers}
    edge = time.perf_counter()
    for k, y in enumerate(np.random.default_rng(0).standard_normal(ticks).tolist()):
        sample = encode({"type": "sample", "k": k, "y": [y], "u": [HOLDING], "input_k": k})
        for socket, peer in peers.items():
            edge = max(edge + _PERIOD / 2, time.perf_counter())
            time.sleep(max(edge - time.perf_counter(), 0))
            socket.send(peer, zmq.SNDMORE)
            sent = time.perf_counter()
            socket.send(sample)
            socket.recv()
            times[socket].append(1e6 * (time.perf_counter() - sent))
            socket.recv()
    return list(times.values())


def _cyclictest(ticks: int) -> list[float]:
    """Each wake-up's lateness in µs; none if the program is absent or lacks its rights."""
    if not (program := shutil.which("cyclictest") or shutil.which("cyclictest", path="/usr/sbin")):
        return []
    flags = ["-q", "-v", "-m", "-N", f"-p{_PRIORITY}", f"-i{round(1e6 * _PERIOD)}", f"-l{ticks}"]
    result = subprocess.run([program, *flags], capture_output=True, text=True, check=False)
    return [int(ns) / 1000 for ns in re.findall(r"^\s*0:\s*\d+:\s*(\d+)$", result.stdout, re.MULTILINE)]


def measure_lateness(rig: ScratchRig, gain: Gain, seconds: float) -> dict[str, Any]:
    """How late the loop wakes on the host's clock."""
    save_gain(gain, rig.folder / "gain.json")
    ticks = max(int(seconds / _PERIOD / _ROUNDS), 10)
    plant = rig.start("plant", "aircraft", "--noise", "0.1", "--endpoint", rig.plant_endpoint)
    ours, theirs, overruns = [], [], 0
    for _ in range(_ROUNDS):
        daemon = rig.start_daemon(_RIG, "--arm")
        first = rig.wait_for_tick(_WARM_UP)["tick"]
        time.sleep(ticks * _PERIOD)  # asking for the status all along would be a load of its own
        status = rig.wait_for_tick(first + ticks)
        daemon.end()
        ours += read_run(status["log"]["path"]).lateness_us[first : first + ticks].tolist()
        theirs += _cyclictest(ticks)
        overruns += status["timing"]["overruns"]
    plant.end()
    spreads = {"daemon": _spread(ours), "cyclictest": _spread(theirs) if theirs else None}
    return spreads | {"overruns": overruns, "realtime": status["timing"]["realtime"]}
