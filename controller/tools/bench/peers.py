"""The benchmark's other processes: a bare echo, and a learner that never rests."""

import os
import sys
from contextlib import suppress

import zmq

from controller.runtime.ipc.messages import RealtimePlan
from controller.runtime.loop.realtime import enter_realtime


def echo(endpoint: str, priority: int, cpu: int) -> None:
    """The least that a pyzmq program can do with a sample, scheduled as the loop is."""
    enter_realtime(
        RealtimePlan(priority, lock_memory=True, stay_awake=True, cpu=cpu, spin=0.0, max_overruns=0)
    )
    socket = zmq.Context().socket(zmq.DEALER)
    socket.connect(endpoint)
    socket.send(b"")
    while True:
        socket.send(socket.recv())


def keep_learning() -> None:
    import numpy as np
    from scipy.signal import lfilter

    from controller.learning.auto import learn
    from controller.learning.record import Record
    from controller.runtime.learner.process import NICENESS
    from protocol.errors import Refusal

    os.nice(NICENESS)
    random = np.random.default_rng(0)
    u = random.standard_normal((4000, 2))
    y = lfilter(
        [0, 0.1], [1, -1.6, 0.7], u @ [[1, 0.4], [-0.3, 1]] + 0.1 * random.standard_normal(u.shape), axis=0
    )
    record = Record(u, y + 0.02 * random.standard_normal(y.shape))
    print("learning", flush=True)
    while True:
        with suppress(Refusal):
            learn(record)


if __name__ == "__main__":
    if sys.argv[1] == "echo":
        echo(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
    else:
        keep_learning()
