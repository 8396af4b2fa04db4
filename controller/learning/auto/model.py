"""A fitted plant model, and its one-step prediction errors on a record."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from controller.design.closed_loop import PlantModel
from controller.learning.record import Record
from controller.linalg import free_response, propagate, riccati, spectral_radius
from protocol.arrays import Array

NOISE_FLOOR = 1e-16  # a variance in scaled units: keeps a perfectly predicted output from dividing by zero


@dataclass(frozen=True, eq=False)
class Model:
    """x⁺ = A·x + B·u + L·(y − C·x) and y = C·x + offset + e, where input j acts delays[j] samples late.

    With `variances`, L is not free: it is the Kalman gain for white disturbances on the m inputs and white
    noise on the p sensors, whose variances these are, up to a common factor.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    offset: Array
    delays: tuple[int, ...]
    variances: Array | None = None
    interval: int = 1  # samples from one reading of y to the next. Above 1, only `lifted` has a predictor

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def G1(self) -> Array:
        return self.A - self.L @ self.C

    @cached_property
    def lifted(self) -> "Model":
        """The model from one reading to the next. Its inputs are those of each sample, newest first."""
        (n, m), count = self.B.shape, self.interval
        if count == 1:
            return self
        assert self.variances is not None
        B = propagate(self.A.T, np.eye(count + 1, 1)[:, :, None] * self.B.T)[1:].reshape(-1, n).T
        model = Model(
            np.linalg.matrix_power(self.A, count), B, self.C, self.L, self.offset, (0,) * (count * m)
        )
        return with_variances(model, np.r_[np.tile(self.variances[:m], count), self.variances[m:]])

    @cached_property
    def predictor_radius(self) -> float:
        return spectral_radius(self.lifted.G1)

    @property
    def is_stable(self) -> bool:
        return spectral_radius(self.A) < 1

    @property
    def parameters(self) -> int:
        (n, m), p = self.B.shape, len(self.C)
        return n * (m + p) + (n * p if self.variances is None else m + p - 1)

    def plant(self) -> PlantModel:
        """The same model with a shift register for each dead time, after the model's own states."""
        n, extra = self.order, sum(self.delays)
        A = linalg.block_diag(self.A, np.eye(extra, k=1))
        B = np.zeros((n + extra, len(self.delays)))
        oldest = n
        for channel, delay in enumerate(self.delays):
            if delay:
                newest = oldest + delay - 1
                A[:n, oldest], A[newest], B[newest, channel] = self.B[:, channel], 0, 1
                oldest += delay
            else:
                B[:n, channel] = self.B[:, channel]
        blank = np.zeros((len(self.C), extra))
        return PlantModel(A, B, np.hstack([self.C, blank]), np.vstack([self.L, blank.T]))


def kalman(model: Model, variances: Array) -> tuple[Array, Array]:
    """(L, the covariance of the state's error) for the given input disturbances and sensor noise."""
    m = len(model.delays)
    drive = (model.B * variances[:m]) @ model.B.T
    drive = drive + 1e-12 * variances[m:].min() * np.eye(model.order)  # reaches every unstable mode
    gain, P = riccati(model.A.T, model.C.T, drive, np.diag(variances[m:]))
    return gain.T, P


def with_variances(model: Model, variances: Array) -> Model:
    L = kalman(model, variances)[0] if model.interval == 1 else model.L
    return replace(model, L=L, variances=variances)


def with_extra_drive(model: Model, innovation: Array, drive: Array) -> Model:
    """The model whose state is also driven by white noise of covariance `drive`. Its G1 is stable."""
    gain, _ = riccati(model.G1.T, model.C.T, drive, innovation)
    return replace(model, L=model.L + gain.T, variances=None)


class Transients:
    """The predictor's response to the unknown state at the start of each stretch, and its removal."""

    def __init__(self, G1: Array, C: Array, record: Record) -> None:
        stretches = record.stretches()
        starts = np.array([stretch.start for stretch in stretches])
        lengths = np.array([stretch.stop - stretch.start for stretch in stretches])
        response = free_response(G1, C, lengths.max())
        lengths = np.minimum(lengths, len(response))
        p, n = C.shape
        # Stretches of like length are padded and solved together: a lossy link leaves thousands.
        self._groups = []
        sizes = np.ceil(np.log2(lengths))
        for size in np.unique(sizes):
            group = sizes == size
            steps = np.arange(lengths[group].max() * p)
            inside = steps < p * lengths[group, None]
            shapes = response.reshape(-1, n)[steps] * inside[:, :, None]
            basis, strength, _ = np.linalg.svd(shapes, full_matrices=False)
            basis *= (strength > 1e-9 * strength[:, :1])[:, None]
            self._groups.append(((p * starts[group, None] + steps) * inside, inside, basis))
        self.count = int(np.minimum(lengths * p, n).sum())

    def remove(self, columns: Array) -> None:
        """Take the transients out of each column, in place. Rows are (sample, output) pairs."""
        for rows, inside, basis in self._groups:
            columns[rows[inside]] -= (basis @ (np.swapaxes(basis, 1, 2) @ columns[rows]))[inside]


def prediction_errors(model: Model, record: Record, whiten: Array) -> tuple[Array, Array, Transients]:
    """(whiten·e for each row, the states, the transients) on a record whose inputs are already delayed."""
    model = model.lifted
    x = propagate(model.G1.T, record.u @ model.B.T + record.y @ model.L.T)
    errors = (record.y - x @ model.C.T - model.offset) @ whiten.T
    transients = Transients(model.G1, whiten @ model.C, record)
    transients.remove(errors.reshape(-1, 1))
    return errors, x, transients


def whitener(covariance: Array) -> Array:
    """W such that W·covariance·Wᵀ = I."""
    floor = NOISE_FLOOR + 1e-12 * np.diag(covariance)
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor)))
