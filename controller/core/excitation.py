"""The test signal ξ. Each generator leaves its next value in `value`, allocating nothing."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from controller.core.controller import doubles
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
        self._signal = Sinusoids(plan) if plan.signal == "sinusoids" else RandomBinary(plan)
        self._y_min, self._y_max = y_min.tolist(), y_max.tolist()
        self._origin, self._last = [0.0] * len(y_min), [0.0] * len(y_min)
        self._limited = bool(np.isfinite([y_min, y_max]).any())
        self._begun = False
        self.scale = 1.0
        self.advance = self._signal.advance
        self.advance()

    def write(self, xi: list[float]) -> None:
        """Put the current value into `xi`."""
        value, i = self._signal.value, len(xi)
        while i:
            i -= 1
            xi[i] = self.scale * value[i]

    def observe(self, y: Any) -> None:
        """Set the scale by the output that is furthest on its way to a limit."""
        furthest, j = 0.0, len(y) if self._limited else 0
        while j:
            j -= 1
            if not self._begun:
                self._origin[j] = self._last[j] = y[j]
            moved = y[j] + self.LOOK_AHEAD * (y[j] - self._last[j]) - self._origin[j]
            self._last[j] = y[j]
            room = (self._y_max[j] if moved > 0.0 else self._y_min[j]) - self._origin[j]
            if room and moved / room > furthest:
                furthest = moved / room
        self._begun = True
        allowed = (self.FADE_TO - furthest) / (self.FADE_TO - self.FADE_FROM)
        scale = self.scale + self.RECOVERY
        if allowed < scale:
            scale = allowed
        self.scale = 1.0 if scale > 1.0 else scale if scale > 0.0 else 0.0
