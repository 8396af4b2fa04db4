"""The PID that is fitted, with time in ticks. `STEPS` in `analysis.export.pid_text` has its equations."""

from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.margins import FINE_POINTS, SLOWEST, frequencies
from controller.design.pid_fit.forms import Form
from controller.linalg import frequency_response
from controller.model.plant import Linear
from protocol.arrays import Array

MODEL_ERROR = 1.3  # all the loops at once must bear a plant that is this many times stronger, or weaker


class Pids(NamedTuple):
    """Each is inputs x PIDs. From −y to u, a loop is z⁻¹·(kp + ki/s + kd·s/(lag·s + 1)), with s = 1 − z⁻¹."""

    kp: Array
    ki: Array
    kd: Array
    lag: Array

    @property
    def number(self) -> int:
        return int(self.kp.shape[1])

    def in_forms(self, forms: tuple[Form, ...]) -> "Pids":
        """What these numbers come to in the first form, then in the second, and so on."""
        return Pids(*(np.hstack(parts) for parts in zip(*map(self._in_form, forms), strict=True)))

    def _in_form(self, form: Form) -> "Pids":
        kp, ki, kd, lag = self
        lag = lag - form.forward_euler if form.lag is None else np.full_like(lag, form.lag)
        if form.filters_reading:
            kp, kd = kp - ki, kd - kp * lag
        return Pids(kp, ki, kd * form.derivative, lag)

    def response(self, z: np.ndarray) -> np.ndarray:
        """inputs x PIDs x frequencies, without the delay."""
        s, (kp, ki, kd, lag) = 1 - 1 / z, (part[..., None] for part in self)
        return np.asarray(kp + ki / s + kd * s / (lag * s + 1))

    def radii(self, levels: list[Linear], late: bool = True) -> Array:
        """For each PID, its loop's largest pole at any level. With `late`, an input acts a tick later."""
        (n, m), (kp, ki, kd, lag), radii = levels[0].B.shape, (part.T[..., None] for part in self), []
        x, smooth, summed, held = np.split(np.eye(n + 3 * m), [n, n + m, n + 2 * m])
        for A, B, C in levels:
            y = C @ x
            rate, integral = (y - smooth) / (1 + lag), summed - ki * y
            u = integral - kp * y - kd * rate
            acting = np.broadcast_to(held, u.shape) if late else u
            loops = np.concatenate([A @ x + B @ acting, smooth + rate, integral, u], axis=1)
            radii.append(np.abs(np.linalg.eigvals(loops)).max(axis=1))
        return np.asarray(np.max(radii, axis=0))


class Responses:
    """The plant at each level, on a grid of frequencies."""

    def __init__(self, levels: list[Linear], points: int = FINE_POINTS, slowest: float = SLOWEST) -> None:
        self.grid = frequencies(np.linalg.eigvals(levels[len(levels) // 2].A), points, slowest)
        self._levels, self._z = levels, np.exp(1j * self.grid)
        self.plant = np.array([frequency_response(*level, self._z) for level in levels])

    def sensitivities(self, pids: Pids, late: bool = True) -> np.ndarray:
        """PIDs x levels x frequencies x loops. Each loop is broken with the others closed."""
        law = np.moveaxis(pids.response(self._z) / (self._z if late else 1), 0, -1)
        closed = np.eye(len(pids.kp)) + self.plant * law[:, None, :, None]
        if len(pids.kp) == 1:
            return np.asarray(1 / closed[..., 0])
        if len(pids.kp) == 2:  # written out, which is many times quicker
            own = closed[..., [1, 0], [1, 0]]
            return np.asarray(own / (own.prod(axis=-1) - closed[..., 0, 1] * closed[..., 1, 0])[..., None])
        return np.diagonal(np.linalg.inv(closed), axis1=-2, axis2=-1)

    def peak(self, pids: Pids, late: bool = True) -> float:
        """The worst of all. It is infinite unless each is stable at every level, with the model's error."""
        plants = [at._replace(B=at.B * MODEL_ERROR**power) for at in self._levels for power in (-1, 0, 1)]
        stable = pids.radii(plants, late).max() < 1
        return float(np.abs(self.sensitivities(pids, late)).max()) if stable else np.inf


class RunningPids:
    """Each PID in each form, from rest at u and y. Loop i holds the held output `paired[i]`."""

    def __init__(
        self, pids: Pids, forms: tuple[Form, ...], limits: Limits, paired: list[int], u: Array, y: Array
    ) -> None:
        # Whole arrays, since NumPy is slow to broadcast along a short last axis.
        zeros, self._paired = np.zeros((len(forms) * pids.number, *u.shape)), paired
        kp, self._ki, self._kd, lag = (part.T[:, None] + zeros for part in pids.in_forms(forms))
        rules = [(form.clamps, form.on_reading, form.freezes, form.band) for form in forms]
        by_law = np.repeat(rules, pids.number, 0).T[..., None, None]
        clamps, on_reading, self._freezes, self._band = by_law + zeros
        self._switches = any(form.freezes or form.band < np.inf for form in forms)
        self._low = np.where(clamps, limits.u_min, -np.inf)
        self._high = np.where(clamps, limits.u_max, np.inf)
        self._kp, self._kp_summed = kp * (1 - on_reading), kp * on_reading
        self._smoothing = 1 / (1 + lag)
        self._unwinding = np.where(clamps, 0.0, self._ki / (kp + self._ki))  # as in `pid_gain`
        self._outputs = [limits.roles.held[j] for j in paired]
        self._smooth, self._asked, self._integral = y[..., self._outputs] + zeros, u + zeros, u + zeros

    def __call__(self, u: Array, y: Array, r: Array) -> Array:
        """From a sample, with u as it was applied, to the next input before its limits."""
        y = y[..., self._outputs]
        error, rate = r[..., self._paired] - y, (y - self._smooth) * self._smoothing
        self._smooth += rate
        integral = self._integral + self._ki * error + (u - self._asked) * self._unwinding
        integral = np.minimum(np.maximum(integral - self._kp_summed * rate, self._low), self._high)
        asked = integral + self._kp * error - self._kd * rate
        if self._switches:
            frozen = self._freezes * ((asked < self._low) | (asked > self._high))
            far = np.abs(error) > self._band
            integral = np.where(far, self._low, np.where(frozen, self._integral, integral))
            asked = np.where(far, np.where(error > 0, self._high, self._low), asked)
            self._smooth = np.where(far, y, self._smooth)
        self._integral, self._asked = integral, asked
        return asked
