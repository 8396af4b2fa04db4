"""One tick: from a sample to the next input, u = limit(u0 − K·η + ξ).

Loops over channels use `while` and plain floats. An iterator would allocate, floats come from
CPython's free list, and for a few channels this is several times faster than a NumPy call.
"""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from controller.core.controller import FLUSH_EVERY, Controller, doubles
from controller.core.excitation import Exploration
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Limits:
    u_min: Array
    u_max: Array
    u_safe: Array
    u_step: Array  # the most an input may move in one tick; inf for no limit
    y_min: Array  # ±inf where there is no limit
    y_max: Array


class Tick:
    """Write col(u, y) into `sample`, call `step`, send `u`; then call `settle` and `prepare`.

    Only `step` lies between a sample and the input that answers it.
    """

    def __init__(self, limits: Limits, active: Controller) -> None:
        m = len(limits.u_min)
        sample = np.zeros(m + len(limits.y_min))
        self.sample, self.y = doubles(sample), sample[m:]
        self._y = doubles(self.y)
        self.u: list[float] = limits.u_safe.tolist()
        self.xi = [0.0] * m
        self.saturated = False  # a limit changed `u`
        self.active = active
        self.fallback: Controller | None = None  # kept running, so that it can take over at once
        self._exploration: Exploration | None = None
        self._outgoing: Controller | None = None
        self._outgoing_share = self._blend_step = 0.0
        self._outgoing_offset = [0.0] * m
        self._u_min, self._u_max = limits.u_min.tolist(), limits.u_max.tolist()
        self._u_step = limits.u_step.tolist()
        self._rate_limited = bool(np.isfinite(limits.u_step).any())
        self._since_flush = 0
        self._low, self._high = self._u_min.copy(), self._u_max.copy()
        self._narrow()

    def step(self) -> bool:
        """Advance η by `sample`, and work out `u`. False if the law has left the finite numbers."""
        self.active.observe(self.sample)
        if self._outgoing is not None:
            self._outgoing.observe(self.sample)
        if self._exploration is not None:
            self._exploration.observe(self._y)
        return self.command()

    def command(self) -> bool:
        """Work out `u` from η as it stands. False, with `u` unusable, if that is not finite."""
        feedback, outgoing, exploration = self.active.feedback, self._outgoing, self._exploration
        saturated, i = False, len(self.u)
        while i:
            i -= 1
            u = feedback[i]
            if outgoing is not None:
                u += self._outgoing_share * (outgoing.feedback[i] + self._outgoing_offset[i] - u)
            if exploration is not None:
                xi = self.xi[i] = exploration.scale * exploration.value[i]
                u += xi
            if not self._low[i] <= u <= self._high[i]:
                if not isfinite(u):
                    return False
                saturated, u = True, self._low[i] if u < self._low[i] else self._high[i]
            self.u[i] = u
        self.saturated = saturated
        return True

    def settle(self) -> None:
        """The rest of the work on `sample`."""
        if self.fallback is not None:
            self.fallback.observe(self.sample)
        self._since_flush = (self._since_flush + 1) % FLUSH_EVERY
        if not self._since_flush:
            self.active.flush()
            if self.fallback is not None:
                self.fallback.flush()

    def prepare(self) -> None:
        """`u` has gone out: get ready for the input after it."""
        if self._rate_limited:
            self._narrow()
        if self._exploration is not None:
            self._exploration.advance()
        if self._outgoing is not None:
            self._outgoing_share -= self._blend_step
            if self._outgoing_share < self._blend_step / 2:
                self._outgoing = None

    def _narrow(self) -> None:
        """Fold the rate limit into the bounds of the next input."""
        i = len(self.u)
        while i:
            i -= 1
            low, high = self.u[i] - self._u_step[i], self.u[i] + self._u_step[i]
            self._low[i] = low if low > self._u_min[i] else self._u_min[i]
            self._high[i] = high if high < self._u_max[i] else self._u_max[i]

    def swap(self, active: Controller, fallback: Controller | None, blend: int = 0) -> None:
        """Change the gain. Over `blend` inputs, the old law's share falls evenly to nothing."""
        offset = [0.0] * len(self.u)
        outgoing = self.active
        if self._outgoing is not None:
            # A blend is cut short. Its larger part carries on, shifted to where the mix stands.
            old, share = self._outgoing, self._outgoing_share
            shifted = np.add(old.feedback, self._outgoing_offset)
            outgoing = old if share > 0.5 else self.active
            offset = (
                share * shifted + (1 - share) * np.array(self.active.feedback) - outgoing.feedback
            ).tolist()
        self._outgoing, self._outgoing_offset = outgoing if blend else None, offset
        self._blend_step = 1 / (blend + 1)
        self._outgoing_share = 1 - self._blend_step
        self.active, self.fallback = active, fallback

    def explore(self, exploration: Exploration | None) -> None:
        """Start ξ, or stop it, from the next input on."""
        self._exploration = exploration
        self.xi[:] = [0.0] * len(self.xi)
