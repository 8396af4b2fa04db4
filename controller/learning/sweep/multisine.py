"""A periodic sum of sines, each at a harmonic of its period."""

from math import ceil

import numpy as np

from protocol.arrays import Array
from protocol.errors import BadInput

MOST_LINES = 36
HIGHEST = 0.4  # cycles in a tick, by default
SHORTEST, LONGEST = 48, 12_000  # ticks in a period
_LEAST_HARMONICS = 10  # between the lowest frequency and the highest
_LEFT_OUT = 3  # of the lowest lines, where no harmonic would else be quiet and show a nonlinearity
_TRIES = 40  # sets of phases


def harmonics(
    usual: float, f_min: float | None, f_max: float | None, period: float
) -> tuple[int, np.ndarray]:
    """(the ticks in a period, the lines), evenly on a log scale. The period is `usual` if the band allows."""
    low, high = (f_min or 0.0) * period, HIGHEST if f_max is None else f_max * period
    if not 0 <= low < high <= 0.5 or f_min == 0:
        raise BadInput(
            f"a sweep needs 0 < f_min < f_max ≤ {0.5 / period:g} Hz, which is half the rate. Without f_max "
            f"it goes up to {HIGHEST / period:g} Hz."
        )
    ticks = max(min(usual, LONGEST), SHORTEST, _LEAST_HARMONICS / (high - low))
    if ticks > LONGEST or (low and 1 / low > LONGEST):
        raise BadInput(
            f"that band needs a period of over {LONGEST:,} ticks. Keep f_min above "
            f"{1 / LONGEST / period:.3g} Hz, and f_max at least "
            f"{_LEAST_HARMONICS / LONGEST / period:.3g} Hz above it."
        )
    first = max(min(ceil(low * ticks), int(low * LONGEST)), 1)
    ticks = round(first / low if low else ticks)
    last = min(int(high * ticks + 1e-6), (ticks - 1) // 2)
    return ticks, np.delete(np.unique(np.geomspace(first, last, MOST_LINES).round().astype(int)), _LEFT_OUT)


def waves(lines: np.ndarray, phasors: np.ndarray, ticks: int) -> Array:
    """One period of the signals whose lines have these amplitudes and phases, as a row for each tick."""
    spectrum = np.zeros((ticks // 2 + 1, *phasors.shape[1:]), dtype=complex)
    spectrum[lines] = phasors
    return np.asarray(np.fft.irfft(spectrum, ticks, axis=0) * ticks / 2, dtype=float)


def flattest(lines: np.ndarray, sizes: Array, ticks: int) -> np.ndarray:
    """Phasors of those sizes whose sum has a low peak."""
    phasors = sizes[:, None] * np.exp(2j * np.pi * np.random.default_rng(0).random((len(lines), _TRIES)))
    return phasors[:, np.abs(waves(lines, phasors, ticks)).max(axis=0).argmin()]
