"""From a sample sent to its answer received, as a plant sees it: the daemon, and a bare pyzmq echo."""

import time

import numpy as np
import zmq

from controller.tools.bench.rigs import CPU, PEERS, PERIOD, PRIORITY, rig_text, spread
from controller.tools.scratch_rig import ScratchRig
from protocol.errors import EtaloopError
from protocol.plant_messages import VERSION, encode

_WARM_UP = 300  # ticks


def _first_word(rig: ScratchRig, socket: zmq.Socket) -> bytes:
    for _ in range(600):
        rig.check()
        if socket.poll(100):
            return socket.recv_multipart()[0]
    raise EtaloopError("a process of the benchmark did not start. Is the machine overloaded?")


def measure_turnaround(rig: ScratchRig, seconds: float) -> dict[str, dict[str, float]]:
    """Both are served at 1 kHz over loopback TCP, half a period apart, so both meet the same noise."""
    context = zmq.Context()
    try:
        sockets = {name: context.socket(zmq.ROUTER) for name in ("echo", "daemon")}
        at = {
            name: f"tcp://127.0.0.1:{s.bind_to_random_port('tcp://127.0.0.1')}" for name, s in sockets.items()
        }
        processes = [rig.start("echo", at["echo"], str(PRIORITY), str(CPU), module=PEERS)]
        peers = {"echo": _first_word(rig, sockets["echo"])}
        processes.append(rig.start_daemon(rig_text(rig, pinned=True), "--arm", endpoint=at["daemon"]))
        peers["daemon"] = _first_word(rig, sockets["daemon"])
        hello = {
            "type": "hello",
            "version": VERSION,
            "inputs": 1,
            "outputs": 1,
            "clock": "plant",
            "period": PERIOD,
        }
        sockets["daemon"].send_multipart([peers["daemon"], encode(hello)])
        _first_word(rig, sockets["daemon"])
        times = _exchange(sockets, peers, _WARM_UP + int(seconds / PERIOD))
        rig.wait_until(lambda _: True)  # a daemon in a fault would have had less to do
        for process in processes:
            rig.end(process)
    except zmq.Again:
        raise EtaloopError(
            "a process of the benchmark stopped answering. Is the machine overloaded?"
        ) from None
    finally:
        context.destroy(linger=0)
    return {name: spread(1e6 * np.array(values[_WARM_UP:])) for name, values in times.items()}


def _exchange(sockets: dict[str, zmq.Socket], peers: dict[str, bytes], ticks: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {name: [] for name in sockets}
    for socket in sockets.values():
        socket.rcvtimeo = 5000
    edge = time.perf_counter()
    for k, y in enumerate(np.random.default_rng(0).standard_normal(ticks).tolist()):
        sample = encode({"type": "sample", "k": k, "y": [y], "u": [0.1], "input_k": k})
        for name, socket in sockets.items():
            edge = max(edge + PERIOD / 2, time.perf_counter())
            time.sleep(max(edge - time.perf_counter(), 0))
            socket.send(peers[name], zmq.SNDMORE)
            sent = time.perf_counter()
            socket.send(sample)
            socket.recv()
            times[name].append(time.perf_counter() - sent)
            socket.recv()
    return times
