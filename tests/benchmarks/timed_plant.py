"""The aircraft in a process of its own, timing how long each sample waits for its answer."""

import multiprocessing
import os
import resource
import time

import numpy as np

from sim_plant.models import load_model
from sim_plant.plants import LinearPlant
from sim_plant.server import PlantServer
from sim_plant.zmq_transport import ZmqTransport

PRIORITY = 70
LONGEST_SPIN_US = 1_000_000  # a real-time thread that never sleeps would lock up the machine
MOST_TICKS = 2**24  # over four hours at 1 kHz


class TimedTransport(ZmqTransport):
    def __init__(self, endpoint, turnaround_us):
        super().__init__(endpoint)
        self._turnaround_us = turnaround_us
        self._sent = np.zeros(MOST_TICKS)

    def send(self, message):
        if message["type"] == "sample":
            self._sent[message["k"]] = time.perf_counter()
        super().send(message)

    def receive(self, timeout):
        message = super().receive(timeout)
        if message and message["type"] == "input" and self._sent[k := message["k"] - 1]:
            self._turnaround_us[k] = 1e6 * (time.perf_counter() - self._sent[k])
        return message


def _play(endpoint, clock, turnaround_us, listening):
    plant = LinearPlant(load_model("aircraft", None, {"sensor_noise": 0.001}))
    transport = TimedTransport(endpoint, turnaround_us)
    resource.setrlimit(resource.RLIMIT_RTTIME, (LONGEST_SPIN_US, LONGEST_SPIN_US))
    # A real plant does not queue behind a browser for a processor.
    for thread in os.listdir("/proc/self/task"):
        os.sched_setscheduler(int(thread), os.SCHED_FIFO, os.sched_param(PRIORITY))
    listening.set()
    PlantServer(plant, transport, clock, None).serve()


class TimedPlant:
    def __init__(self, endpoint, clock):
        context = multiprocessing.get_context("spawn")
        self._turnaround_us, listening = context.RawArray("f", MOST_TICKS), context.Event()
        arguments = (endpoint, clock, self._turnaround_us, listening)
        self._process = context.Process(target=_play, args=arguments, daemon=True)
        self._process.start()
        assert listening.wait(60), "the plant did not start"

    def turnarounds(self):
        """The ticks that were answered, and their microseconds from sample sent to input received."""
        times = np.asarray(self._turnaround_us)
        return np.flatnonzero(times), times[times > 0]

    def close(self):
        self._process.terminate()
        self._process.join()
