"""One tick: from a sample and the reference to the next input, u = limit(u0 − K·η + N·(r − y0) + ξ).

Loops over channels use `while` and plain floats. An iterator would allocate, floats come from
CPython's free list, and for a few channels this is several times faster than a NumPy call.
"""

from math import isfinite

import numpy as np

from controller.core.controller import Controller
from controller.core.excitation import Exploration
from controller.core.governor import Governor
from controller.core.limits import Limits
from controller.core.linear_filter import FLUSH_EVERY, WHOLE, doubles
from controller.core.reference import Reference, Route
from controller.core.script import Script
from protocol.arrays import Array


class Tick:
    """Write col(u, y) into `sample`, call `step` and `settle`, send `u`, then call `prepare`."""

    def __init__(self, limits: Limits, active: Controller) -> None:
        m = len(limits.u_min)
        self.sample = doubles(np.zeros(m + len(limits.y_min)))
        self.y = self.sample[m:]
        self.u: list[float] = limits.u_safe.tolist()
        self.demand = self.u.copy()  # `u` before ξ and the limits
        self.xi = [0.0] * m
        self.active = active
        self.fallback: Controller | None = None  # kept running, so that it can take over at once
        self.reference = Reference(np.array(active.target)[limits.roles.held])
        self.governor: Governor | None = None  # the active law's
        self.followed = doubles(np.array(self.reference.aim))  # the aim, or as near as the governor allows
        self.exploration: Exploration | Script | None = None
        self._outgoing: Controller | None = None
        self._outgoing_share = self._blend_step = 0.0
        self._outgoing_offset = [0.0] * m
        self._u_min, self._u_max = limits.u_min.tolist(), limits.u_max.tolist()
        self._rigs_u_step, self._rate_limited = limits.u_step, False
        self._keep_pace_with(active)
        self._since_flush = 0
        self.low, self.high = self._u_min.copy(), self._u_max.copy()  # of the next input
        self._narrow()

    @property
    def blending(self) -> bool:
        return self._outgoing is not None

    @property
    def holding(self) -> int:
        """As `Governor.holding`, but 0 while the inputs' own limits are what holds the rig back."""
        holding, i = 0 if self.governor is None else self.governor.holding, len(self.u)
        while holding and i:
            i -= 1
            if self.low[i] < self.u[i] < self.high[i]:
                return holding
        return 0

    def step(self) -> bool:
        """Advance η by `sample`, and work out `u`. False if the law has left the finite numbers."""
        if self.governor is not None:
            self.governor.note(self.y)
        self.active.observe(self.sample)
        if self._outgoing is not None:
            self._outgoing.observe(self.sample)
        if self.exploration is not None:
            self.exploration.observe(self.y)
        return self.command()

    def command(self) -> bool:
        """Work out `u` from η as it stands. False, with `u` unusable, if that is not finite."""
        active, outgoing, exploration = self.active, self._outgoing, self.exploration
        i = len(self.u)
        while i:
            i -= 1
            u = active.demand[i]
            if outgoing is not None:
                old = outgoing.demand[i] + self._outgoing_offset[i]
                u += self._outgoing_share * (old - u)
            self.demand[i] = u
            if exploration is not None:
                if exploration.after_limits and isfinite(u):
                    u = self.low[i] if u < self.low[i] else self.high[i] if u > self.high[i] else u
                xi = self.xi[i] = exploration.scale * exploration.value[i]
                u += xi
            if not self.low[i] <= u <= self.high[i]:
                if not isfinite(u):
                    return False
                u = self.low[i] if u < self.low[i] else self.high[i]
            self.u[i] = u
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
        if self.exploration is not None:
            self.exploration.advance()
        if self._outgoing is not None:
            self._outgoing_share -= self._blend_step
            if self._outgoing_share < self._blend_step / 2:
                self._outgoing = None
        if moving := self.reference.moving:
            self.reference.advance()
        if self.governor is not None:
            self.governor.look(self.u)
        if self._govern() or moving:
            self._follow()

    def _keep_pace_with(self, active: Controller) -> None:
        """An input that outran its actuator would mislead the observer."""
        self._u_step = np.minimum(self._rigs_u_step, active.u_step).tolist()
        self._rate_limited |= any(map(isfinite, self._u_step))

    def _narrow(self) -> None:
        """Fold the rate limit into the bounds of the next input."""
        i = len(self.u)
        while i:
            i -= 1
            low, high = self.u[i] - self._u_step[i], self.u[i] + self._u_step[i]
            self.low[i] = low if low > self._u_min[i] else self._u_min[i]
            self.high[i] = high if high < self._u_max[i] else self._u_max[i]

    def lift_rate_limit(self) -> None:
        """For the next input only."""
        self.low[:], self.high[:] = self._u_min, self._u_max

    def _govern(self) -> bool:
        """Work out `followed`. True if that has changed."""
        aim = self.reference.aim
        if self.governor is not None:
            self.governor.govern(aim, self.reference.value)
            aim = self.governor.v
        changed, self.followed[WHOLE] = self.followed != aim, aim
        return bool(changed)

    def _follow(self) -> None:
        aim = self.followed
        self.active.follow(aim)
        if self._outgoing is not None:
            self._outgoing.follow(aim)
        if self.fallback is not None:
            self.fallback.follow(aim)

    def move(self, route: Route, start: Array | None = None) -> None:
        """Lead the reference along `route`, from `start` or from where it is."""
        if start is not None:
            if self.governor is not None and start.tolist() != self.reference.sent:
                self.governor.start(self.u)
            self.reference = Reference(start)
        self.reference.follow(route)
        self._govern()
        self._follow()

    def swap(
        self,
        active: Controller,
        fallback: Controller | None,
        blend: int = 0,
        governor: Governor | None = None,
    ) -> None:
        """Change the gains. Over `blend` inputs, the old law's share falls evenly to nothing."""
        if active is not self.active:
            self._begin_blend(blend)
            self._keep_pace_with(active)
        if governor is not None and governor is not self.governor:
            governor.start(self.u, self.followed if self.governor else None)
        self.active, self.fallback, self.governor = active, fallback, governor
        self._govern()
        self._follow()

    def govern_anew(self) -> None:
        """The active law's η has been set from outside."""
        if self.governor is not None:
            self.governor.start(self.u)
            self._govern()
            self._follow()

    def _begin_blend(self, blend: int) -> None:
        outgoing, offset = self.active, [0.0] * len(self.u)
        if self._outgoing is not None:
            # A blend is cut short. Its larger part carries on, shifted to where the mix stands.
            old, share = self._outgoing, self._outgoing_share
            mix = share * np.add(old.demand, self._outgoing_offset) + (1 - share) * np.array(outgoing.demand)
            outgoing = old if share > 0.5 else outgoing
            offset = (mix - outgoing.demand).tolist()
        self._outgoing, self._outgoing_offset = outgoing if blend else None, offset
        self._blend_step = 1 / (blend + 1)
        self._outgoing_share = 1 - self._blend_step

    def explore(self, exploration: Exploration | Script | None) -> None:
        """Start ξ, or stop it, from the next input on."""
        self.exploration = exploration
        self.xi[:] = [0.0] * len(self.xi)
