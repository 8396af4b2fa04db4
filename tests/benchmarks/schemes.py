"""PIDs, wired as a control engineer would for each shape of rig. Each scheme runs many tunings at once.

A tuning is a column of numbers within the scheme's `bounds`. `update` takes the reference from now on, as
held outputs x ticks, and the readings, as outputs x copies. It leaves the next inputs in `u`.
"""

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs import SimRig, Span
from tests.support.shapes import PROFILES

# Of one PID. The gain is in ranges of what it sets per range of what it reads, and times are in ticks.
BOUNDS = {
    "log10 gain": [-2.5, 2.0],
    "log10 integral time": [0.0, 3.5],
    "log10 derivative time": [-1.0, 2.5],
    "log10 filter time": [-1.0, 1.5],
    "setpoint weight": [0.0, 1.0],
}
_PID = list(BOUNDS.values())
_SWINGING = ("crane", "cart_pole")


class Pids:
    """A PID on each row of `y`, with a filtered reading and anti-windup by back-calculation."""

    def __init__(self, tunings: Array, scale: float | Array, limits: Span, y: Array, u0: float = 0.0) -> None:
        *logarithms, self._weight = tunings[: len(_PID) * len(y)].reshape(len(_PID), len(y), -1)
        gain, self._integral_time, self._derivative_time, self._filter_time = 10.0 ** np.array(logarithms)
        self._unwind_time = np.sqrt(self._integral_time * np.maximum(self._derivative_time, 1.0))
        self._kp, self._limits, self._filtered, self._u0 = scale * gain, limits, y, u0
        self._integral: Array | None = None

    def pd(self, setpoint: Array | float, y: Array) -> Array:
        rate = (y - self._filtered) / (1.0 + self._filter_time)
        self._filtered = self._filtered + rate
        return self._kp * (self._weight * setpoint - self._filtered - self._derivative_time * rate)

    def update(self, setpoint: Array, y: Array, added: Array | float = 0.0) -> Array:
        direct = self.pd(setpoint, y) + added
        if self._integral is None:
            self._integral = self._u0 - direct  # a start without a bump
        asked = direct + self._integral
        u = np.minimum(np.maximum(asked, self._limits.low), self._limits.high)
        self._integral += self._kp * (setpoint - y) / self._integral_time + (u - asked) / self._unwind_time
        return u


class Loops:
    """A PID from each output to its input. The other schemes add their `EXTRA` numbers to its own."""

    EXTRA: tuple[list[float], ...] = ()

    @classmethod
    def bounds(cls, rig: SimRig) -> Array:
        return np.array([*np.repeat(_PID, len(rig.held), axis=0), *cls.EXTRA])

    def __init__(self, rig: SimRig, sign: float | Array, tunings: Array, y: Array) -> None:
        u0 = rig.start_pid.u0 if rig.start_pid else 0.0
        self.u = np.full((rig.channels, tunings.shape[1]), u0)
        self._scale = sign * rig.u_limits.width / rig.working_range.width
        self._extra = tunings[len(_PID) * len(rig.held) :]
        self._pids = Pids(tunings, self._scale, rig.u_limits, y[rig.held], u0)
        self._wire(rig, tunings, y)

    def _wire(self, rig: SimRig, tunings: Array, y: Array) -> None:
        pass

    def update(self, reference: Array, y: Array) -> None:
        self.u = self._pids.update(reference[:, :1], y)


class Leading(Loops):
    """Reads a profile some ticks ahead, and feeds its slope there forward."""

    EXTRA = ([0.0, 80.0], [-1.0, 3.0])  # the lead; log10 of the feedforward

    def _wire(self, rig: SimRig, tunings: Array, y: Array) -> None:
        self._lead, self._forward = self._extra[0].astype(int), self._scale * 10.0 ** self._extra[1]

    def update(self, reference: Array, y: Array) -> None:
        ahead, after = (reference.take(self._lead + more, axis=1, mode="clip") for more in (0, 1))
        self.u = self._pids.update(ahead, y, self._forward * (after - ahead))


class SplitRange(Loops):
    """One PID, which drives the first input above 0 and the second below."""

    EXTRA = ([-1.0, 1.0],)  # log10 of the second input's gain over the first's

    def _wire(self, rig: SimRig, tunings: Array, y: Array) -> None:
        self._ratio, full = 10.0 ** self._extra[0], rig.u_limits.high
        self._pids = Pids(tunings, self._scale, Span(-full / self._ratio, full), y)

    def update(self, reference: Array, y: Array) -> None:
        signed = self._pids.update(reference[:, :1], y)
        self.u = np.maximum(np.vstack([signed, -self._ratio * signed]), 0.0)


class Cascade(Loops):
    """One PID asks for a value of the free output within its keep limits, and a second follows that."""

    EXTRA = (*_PID, [0.0, 1.0])  # the inner PID; a margin, in the way from the keep limit to the fault limit

    def _wire(self, rig: SimRig, tunings: Array, y: Array) -> None:
        keep, fault = (Span(*rig.bounds[name][:, 1]) for name in ("keep", "y"))
        margin = self._extra[-1] * (fault.high - keep.high)
        allowed = Span(keep.low + margin, keep.high - margin)
        self._outer = Pids(tunings, keep.width / rig.working_range.width, allowed, y[:1], float(y[1, 0]))
        self._inner = Pids(self._extra, rig.u_limits.width / keep.width, rig.u_limits, y[1:])

    def update(self, reference: Array, y: Array) -> None:
        self.u = self._inner.update(self._outer.update(reference[:, :1], y[:1]), y[1:])


class Damped(Loops):
    """A PID on a ramped setpoint, plus a PD on a free output that swings or falls."""

    EXTRA = (*_PID, [-1.0, 1.0], [-3.0, 0.0])  # the PD; its sign; log10 of the ramp, in ranges per tick

    def _wire(self, rig: SimRig, tunings: Array, y: Array) -> None:
        sign = np.sign(np.ravel(rig.start_pid.kp)[1] if rig.start_pid else self._extra[-2])
        scale = sign * rig.u_limits.width / np.ptp(rig.bounds["keep"][:, 1])
        self._damper = Pids(self._extra, scale, rig.u_limits, y[1:])
        self._ramp, self._rate = y[:1], rig.working_range.width * 10.0 ** self._extra[-1]

    def update(self, reference: Array, y: Array) -> None:
        self._ramp = self._ramp + np.clip(reference[:, :1] - self._ramp, -self._rate, self._rate)
        self.u = self._pids.update(self._ramp, y[:1], self._damper.pd(0.0, y[1:]))


def scheme_for(rig: SimRig) -> type[Loops]:
    if "free" in rig.roles:
        return Damped if rig.name in _SWINGING else Cascade
    if rig.channels > len(rig.held):
        return SplitRange
    return Leading if rig.name in PROFILES else Loops
