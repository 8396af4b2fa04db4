"""The PID that is fitted, with time in ticks. `STEPS` in `analysis.export.pid_text` has its equations."""

from typing import NamedTuple

import numpy as np

from protocol.arrays import Array


class Pids(NamedTuple):
    """Each is inputs x PIDs. From −y to u, a loop is z⁻¹·(kp + ki/s + kd·s/(lag·s + 1)), with s = 1 − z⁻¹."""

    kp: Array
    ki: Array
    kd: Array
    lag: Array
    kr: Array  # kp times the setpoint weight
    tracking: Array  # the time in which the integral unwinds at a limit

    @classmethod
    def of(cls, kp: Array, ki: Array, kd: Array, lag: Array, weight: Array) -> "Pids":
        tracking = np.sqrt(kp / ki * np.maximum(kd / kp, 1.0))  # the usual rule, √(Ti·Td)
        return cls(kp, ki, kd, lag * np.ones_like(kp), kp * weight, tracking)

    @property
    def number(self) -> int:
        return int(self.kp.shape[1])

    def chosen(self, which: np.ndarray) -> "Pids":
        return Pids(*(part[:, which] for part in self))

    def in_both_forms(self) -> "Pids":
        """These, and then what the same numbers come to in the other common form.

        That one filters the reading for the proportional term too, and adds to the integral after using it.
        """
        other = self._replace(kp=self.kp - self.ki, kd=self.kd - self.kp * self.lag, kr=self.kr - self.ki)
        return Pids(*(np.hstack(parts) for parts in zip(self, other, strict=True)))

    def response(self, z: np.ndarray) -> np.ndarray:
        """inputs x PIDs x frequencies, without the delay."""
        s, (kp, ki, kd, lag) = 1 - 1 / z, (part[..., None] for part in self[:4])
        return np.asarray(kp + ki / s + kd * s / (lag * s + 1))

    def loop_matrices(self, A: Array, B: Array, C: Array, late: bool = True) -> Array:
        """For each PID, the transition of col(x, the smoothed reading, the integral, u)."""
        n, m = B.shape
        kp, ki, kd, lag = (part.T[..., None] for part in self[:4])
        x, smooth, integral, held = np.split(np.eye(n + 3 * m), [n, n + m, n + 2 * m])
        y = C @ x
        rate, integral = (y - smooth) / (1 + lag), integral - ki * y
        u = integral - kp * y - kd * rate
        acting = np.broadcast_to(held, u.shape) if late else u
        return np.concatenate([A @ x + B @ acting, smooth + rate, integral, u], axis=1)


class RunningPids:
    """From rest at u and y, which are inputs x 1 x cases. Its signals are inputs x PIDs x cases."""

    def __init__(self, pids: Pids, u: Array, y: Array, setpoint: Array) -> None:
        shape = (len(u), pids.number, u.shape[-1])
        # Whole arrays, since NumPy is slow to broadcast along a short last axis.
        kp, ki, kd, lag, kr, tracking = (part[..., None] + np.zeros(shape) for part in pids)
        self._kp, self._ki, self._kd = kp, ki, kd
        self._smoothing, self._unwinding = 1 / (1 + lag), 1 / tracking
        self._setpoint, self._smooth = setpoint + np.zeros(shape), y + np.zeros(shape)
        self._asked = u + np.zeros(shape)
        self._integral = u + kp * y + kr * (setpoint - y)  # with the setpoint's share, which is constant

    def step(self, u: Array, y: Array) -> Array:
        """From a sample, with u as it was applied, to the next input before its limits."""
        rate = (y - self._smooth) * self._smoothing
        self._smooth += rate
        self._integral += self._ki * (self._setpoint - y) + (u - self._asked) * self._unwinding
        self._asked = self._integral - self._kp * y - self._kd * rate
        return self._asked
