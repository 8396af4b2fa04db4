"""The plant's side of the link, on either clock, over any transport."""

import math
import sys
import time
from typing import Any, NoReturn, Protocol

from protocol.arrays import same_period
from protocol.plant_messages import MAX_SAMPLE_NUMBER, VERSION, Message
from sim_plant.plants import Plant

_LONGEST_CATCH_UP = 1000  # periods


class Transport(Protocol):
    def receive(self, timeout: float) -> Message | None:
        """The next message from the daemon, or None after at most `timeout` seconds."""

    def send(self, message: Message) -> None: ...

    def close(self) -> None: ...


def _numbers(values: Any, count: int) -> bool:
    return (
        type(values) is list
        and len(values) == count
        and all(type(value) in (int, float) and math.isfinite(value) for value in values)
    )


class PlantServer:
    """On the host's clock the plant moves one period per input. On its own it moves at each edge.

    With no `period` it takes the daemon's. A plant with a method `set_period` is told which.
    `speed_up` holds a daemon in lockstep back to that many times real time.
    """

    def __init__(
        self, plant: Plant, transport: Transport, clock: str, period: float | None, speed_up: float = math.inf
    ) -> None:
        self._plant, self._transport, self._clock = plant, transport, clock
        self._speed_up, self._due = speed_up, 0.0
        self._own_period = period
        self._period = self._timeout = math.inf
        self._greeted = False
        self._u = self._u_safe = [0.0] * plant.inputs
        self._k: int | None = None  # the next sample's number; None before a daemon's first input
        self._input_k = 0
        self._heard = 0.0
        self._edge = math.inf

    def serve(self) -> NoReturn:
        while True:
            self.turn()

    def turn(self) -> None:
        """Handle one message or one clock edge."""
        message = self._transport.receive(min(max(self._edge - time.monotonic(), 0.0), 0.05))
        now = time.monotonic()
        if now - self._heard > self._timeout:
            self._u = self._u_safe
        kind = message.get("type") if message else None
        if message and kind == "input":
            self._input(message, now)
        elif message and kind == "hello":
            self._hello(message)
        elif message and kind == "stop":
            self._u = self._u_safe
            if message.get("confirm") and self._greeted:
                self._transport.send({"type": "stopped"})
        if now >= self._edge:
            # A stalled process must not replay the edges it slept through faster than a daemon can answer.
            self._edge = max(self._edge + self._period, now + self._period / 2)
            self._sample()

    def _hello(self, hello: Message) -> None:
        if hello.get("u_safe"):  # else it only asks who is there
            self._begin_session(hello)
        reply = {"type": "hello", "version": VERSION, "clock": self._clock, "confirms_stop": True}
        reply |= {"inputs": self._plant.inputs, "outputs": self._plant.outputs}
        if self._clock == "plant":
            reply["period"] = self._own_period or hello.get("period")
        self._transport.send(reply)

    def _begin_session(self, hello: Message) -> None:
        timing = [hello.get("period"), hello.get("timeout")]
        self._greeted = (
            hello.get("version") == VERSION
            and _numbers(hello.get("u_safe"), self._plant.inputs)
            and _numbers(timing, 2)
            and min(hello["period"], hello["timeout"]) > 0
        )
        if self._greeted:
            self._period, self._timeout = self._own_period or hello["period"], hello["timeout"]
            self._u_safe = hello["u_safe"]
            if self._clock == "host" and not same_period(self._period, hello["period"]):
                print(
                    f"warning: this plant moves {self._period:g} s on each tick, and the rig file's period "
                    f"is {hello['period']:g} s. Make them agree, or what is learned has another time scale.",
                    file=sys.stderr,
                )
            if hasattr(self._plant, "set_period"):
                self._plant.set_period(self._period)
        self._u, self._k = self._u_safe, None

    def _input(self, message: Message, now: float) -> None:
        k, u = message.get("k"), message.get("u")
        if not self._greeted or type(k) is not int or not 0 <= k < MAX_SAMPLE_NUMBER:
            return
        if not _numbers(u, self._plant.inputs):
            self._u = self._u_safe
            return
        if self._k is None:
            self._k = k
            self._edge = now if self._clock == "plant" else math.inf
        elif self._clock == "host":
            if k < self._k:
                return
            # Time passed for the inputs that were lost on the way, under the one held before them.
            for _ in range(min(k - self._k, _LONGEST_CATCH_UP)):
                self._plant.step(self._u)
            self._k = k
        self._u, self._input_k, self._heard = message["u"], k, now
        if self._clock == "host":
            self._due = max(self._due + self._period / self._speed_up, now)
            if self._due > now:
                time.sleep(self._due - now)
            self._sample()

    def _sample(self) -> None:
        y, applied = self._plant.step(self._u)
        if self._k is None:
            return  # a new daemon has said hello, and has sent no input yet
        sample = {"type": "sample", "k": self._k, "y": y, "u": applied}
        if self._clock == "plant":
            sample["input_k"] = self._input_k
        self._k += 1
        self._transport.send(sample)
