"""One direction of a serial line that loses, damages and delays frames."""

import math
import random
from collections import deque


class FaultyLine:
    def __init__(self, loss: float, damage: float, delay: float, seed: str) -> None:
        """`loss` and `damage` are shares of all frames; `delay` is in seconds."""
        self._loss, self._damage, self._delay = loss, damage, delay
        self._random = random.Random(seed)
        self._in_flight: deque[tuple[float, bytes]] = deque()

    def put(self, frame: bytes, now: float, tally: dict[str, int]) -> None:
        """Send a frame on its way, and count what befalls it in `tally`."""
        tally["sent"] += 1
        draw = self._random.random()
        if draw < self._loss:
            tally["lost"] += 1
            return
        if draw < self._loss + self._damage:
            tally["damaged"] += 1
            damaged = bytearray(frame)
            damaged[self._random.randrange(1, len(frame) - 1)] ^= self._random.randrange(1, 256)
            frame = bytes(damaged)
        self._in_flight.append((now + self._delay, frame))

    @property
    def next_arrival(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def take(self, now: float) -> bytes:
        """The bytes that have arrived by `now`."""
        arrived = b""
        while self.next_arrival <= now:
            arrived += self._in_flight.popleft()[1]
        return arrived
