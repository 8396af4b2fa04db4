"""The test signal ξ. Each generator leaves its next value in `value`, allocating nothing."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from controller.core.linear_filter import doubles
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class ExcitationPlan:
    signal: Literal["binary", "sinusoids"]
    amplitude: Array  # the RMS of each input's ξ
    seed: tuple[int, ...]
    hold: int = 1  # above 1, moves the power to periods longer than about this many ticks
    sinusoids: int = 100


class Sinusoids:
    """The paper's ξ(k) = Σ cᵢ·sin(ωᵢ·k + dᵢ), with its own random terms for each input."""

    def __init__(self, plan: ExcitationPlan) -> None:
        random = np.random.default_rng(plan.seed)
        m, count = len(plan.amplitude), plan.sinusoids
        # One frequency to each band, so that no part of the spectrum is left bare by chance.
        frequency = (np.arange(count) + random.uniform(0.05, 0.95, (m, count))) * np.pi / (count * plan.hold)
        size = random.uniform(0.5, 1.0, (m, count))
        size *= plan.amplitude[:, None] / np.sqrt((size**2).sum(axis=1, keepdims=True) / 2)
        # The spare last term keeps NumPy off its path for single elements, which allocates.
        self._phasors = np.append(size * np.exp(2j * np.pi * random.random((m, count))), 0)
        self._turn = np.append(np.exp(1j * frequency), 0)
        self._parts = self._phasors[:-1].view(float)
        self._sum_sines = np.kron(np.eye(m), np.tile([0.0, 1.0], count)).dot
        self._sum = np.zeros(m)
        self.value = doubles(self._sum)

    def advance(self) -> None:
        self._sum_sines(self._parts, self._sum)
        np.multiply(self._phasors, self._turn, self._phasors)


class RandomBinary:
    """±amplitude, with each input's sign drawn anew every `hold` ticks.

    NumPy's generators allocate on each call, so one only seeds the shift register
    x(n) = x(n − 103) xor x(n − 250) of Kirkpatrick and Stoll, whose period is 2²⁵⁰ − 1.
    """

    def __init__(self, plan: ExcitationPlan) -> None:
        self._bits = np.random.default_rng(plan.seed).integers(0, 2, 250).tolist()
        self._oldest, self._tap = 0, 250 - 103
        self._levels = [(-amplitude, amplitude) for amplitude in plan.amplitude.tolist()]
        self._hold, self._held = float(plan.hold), float(plan.hold)  # an int over 256 would allocate
        self.value = [0.0] * len(self._levels)

    def advance(self) -> None:
        if self._held < self._hold:
            self._held += 1.0
            return
        self._held = 1.0
        bits, i = self._bits, len(self.value)
        while i:
            i -= 1
            bit = bits[self._oldest] = bits[self._oldest] ^ bits[self._tap]
            self._oldest, self._tap = (self._oldest + 1) % 250, (self._tap + 1) % 250
            self.value[i] = self._levels[i][bit]


class Exploration:
    """ξ, faded as an output nears its limit."""

    FADE_FROM, FADE_TO = 0.5, 0.85  # shares of the way from where an output began to its limit
    LOOK_AHEAD = 2.0  # ticks: the input that is on its way, and the one being chosen
    RECOVERY = 0.005  # per tick; slow, because a plant goes on moving after its input has stopped

    def __init__(self, plan: ExcitationPlan, y_min: Array, y_max: Array) -> None:
        signal = Sinusoids(plan) if plan.signal == "sinusoids" else RandomBinary(plan)
        self.value, self.advance = signal.value, signal.advance  # ξ is `scale` times `value`
        self.scale = 1.0
        self.persistent = True  # so any working sensor must show it
        self.after_limits = False
        self._limits = list(zip(y_min.tolist(), y_max.tolist(), strict=True))
        self._origin, self._last = [0.0] * len(y_min), [0.0] * len(y_min)
        # Between these an output leaves ξ alone. They are empty until the first sample.
        self._low, self._high = [0.0] * len(y_min), [0.0] * len(y_min)
        self._outputs = len(y_min) if np.isfinite([y_min, y_max]).any() else 0
        self.advance()

    def observe(self, y: Any) -> None:
        """Set the scale by the output that is furthest on its way to a limit."""
        if self.scale < 1.0:
            self.scale = self.scale + self.RECOVERY if self.scale < 1.0 - self.RECOVERY else 1.0
        j = self._outputs
        while j:
            j -= 1
            now = y[j]
            heading, self._last[j] = now + self.LOOK_AHEAD * (now - self._last[j]), now
            if not self._low[j] < heading < self._high[j]:
                self._fade(j, heading)

    def narrow(self, low: list[float], high: list[float], first: int) -> None:
        """Narrow the outputs' bounds, which begin at index `first`, to the readings that leave ξ alone."""
        j = self._outputs
        while j:
            j -= 1
            lead, weight = self.LOOK_AHEAD * self._last[j], 1 + self.LOOK_AHEAD
            least, most = (self._low[j] + lead) / weight, (self._high[j] + lead) / weight
            if least > low[first + j]:
                low[first + j] = least
            if most < high[first + j]:
                high[first + j] = most

    def _fade(self, j: int, heading: float) -> None:
        least, most = self._limits[j]
        if self._low[j] == self._high[j]:
            origin = self._origin[j] = self._last[j]
            self._low[j] = origin + self.FADE_FROM * (least - origin)
            self._high[j] = origin + self.FADE_FROM * (most - origin)
            return
        moved = heading - self._origin[j]
        room = (most if moved > 0.0 else least) - self._origin[j]
        allowed = (self.FADE_TO - moved / room) / (self.FADE_TO - self.FADE_FROM) if room else 1.0
        if allowed < self.scale:
            self.scale = allowed if allowed > 0.0 else 0.0
