"""A plant written from the protocol page alone, which keeps what it saw on the wire."""

import threading
import time
from dataclasses import dataclass

import msgpack
import numpy as np
import zmq

from tests.support.processes import wait_for


@dataclass
class Exchange:
    k: int
    asked: list  # the input as it came
    u: list  # as it was applied
    y: list
    x: np.ndarray
    time: float


class WirePlant:
    """On the host's clock, or with `period` on its own. Tests may change A, B, C, `load` and the hooks.

    `tamper(sample)` returns the messages to send in the sample's place, and `actuator(u)` what is applied.
    """

    def __init__(self, bench, A, B, C, x0=None, noise=0.0, disturbance=0.0, offset=0.0, period=None, seed=0):
        self.A, self.B, self.C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
        self.x = np.zeros(len(self.A)) if x0 is None else np.array(x0, dtype=float)
        self.noise, self.disturbance, self.offset, self.load = noise, disturbance, offset, 0.0
        self.tamper, self.actuator = lambda sample: [sample], lambda u: u
        self.hello = {"type": "hello", "version": 1, "inputs": self.B.shape[1], "outputs": len(self.C)}
        self.hello |= {"clock": "plant", "period": period} if period else {"clock": "host"}
        self.messages, self.exchanges = [], []
        self.u = self._u_safe = None  # the input in force; this plant has no timeout of its own
        self._random = np.random.default_rng(seed)
        self._period, self._edge, self._k, self._input_k = period, None, 0, 0
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.bind(bench.plant_endpoint)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        bench.closers.append(self.close)

    def _serve(self):
        while not self._closing:
            if self._socket.poll(1 if self._edge else 20):
                self._peer, frame = self._socket.recv_multipart()
                self._handle(msgpack.unpackb(frame))
            if self._edge and time.monotonic() >= self._edge:
                self._edge = time.monotonic() + self._period
                self._sample(self._k, input_k=self._input_k)
                self._k += 1
        self._context.destroy(linger=0)

    def _handle(self, message):
        self.messages.append(message)
        if message["type"] == "hello":
            self.u = self._u_safe = message["u_safe"]
            self._edge, self._k = None, 0
            self._send(self.hello)
        elif message["type"] == "stop":
            self.u = self._u_safe
        elif self._period:
            self.u, self._input_k = message["u"], message["k"]
            self._edge = self._edge or time.monotonic()
        else:
            self.u = message["u"]
            self._sample(message["k"])

    def _sample(self, k, **extra):
        u = np.array(self.actuator(self.u), dtype=float)
        y = self.C @ self.x + self.offset + self.noise * self._random.standard_normal(len(self.C))
        self.exchanges.append(Exchange(k, self.u, u.tolist(), y.tolist(), self.x, time.monotonic()))
        self.x = self.A @ self.x + self.B @ (
            u + self.load + self.disturbance * self._random.standard_normal(len(u))
        )
        for message in self.tamper({"type": "sample", "k": k, "y": y.tolist(), "u": u.tolist(), **extra}):
            self._send(message)

    def _send(self, message):
        self._socket.send_multipart(
            [self._peer, message if isinstance(message, bytes) else msgpack.packb(message)]
        )

    def tamper_once(self, change):
        def once(sample):
            self.tamper = lambda sample: [sample]
            return change(sample)

        self.tamper = once

    def wait_for_tick(self, k, timeout=60):
        wait_for(lambda: self.exchanges and self.exchanges[-1].k >= k, f"tick {k}", timeout)

    def wait_ticks(self, count, timeout=60):
        target = len(self.exchanges) + count
        wait_for(lambda: len(self.exchanges) >= target, f"{count} ticks", timeout)

    def wait_until_driven(self):
        wait_for(lambda: self.u != self._u_safe, "an input other than the safe one")

    def wait_until_safe(self):
        wait_for(lambda: self.u == self._u_safe, "the safe input")

    def column(self, name):
        return np.array([getattr(exchange, name) for exchange in list(self.exchanges)])

    def close(self):
        self._closing = True
        self._thread.join()
