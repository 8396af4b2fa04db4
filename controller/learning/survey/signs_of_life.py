"""Whether a reading has really moved. Only one that has earns the plant more input."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import detrend

from controller.learning.record import Record
from controller.learning.regression import Terms, find_delays, regress
from controller.learning.response import SLOW_LAGS, responds
from controller.learning.survey.readings import Readings, filled
from protocol.arrays import Array

LISTENING = 16  # ticks before the first push
NOISE_MARGIN = 8.0  # standard deviations: the least that counts as an answer
LEAST_STEPS = 1.5  # of the sensor's resolution, since a dead reading may flicker by one
CLEAR_MOVE, FAINT_MOVE = 0.04, 0.001  # of the working range
_AVERAGED = 8  # ticks
_WANDER_LAG, _WANDER_DOUBT = 16, 3.0  # ticks; and a factor, since a probe gives few samples of slow noise
_FEWEST_LAGS = 8
_WINDOW = 12  # lags, after any dead time


def first_noise(y: Array) -> Array:
    return np.abs(np.diff(y[:LISTENING], 2, axis=0)).mean(axis=0) / 2


def has_moved(y: Array, beat: int, drifts: bool = True) -> np.ndarray:
    """For each output. `y` is as it was read, in spans, and `beat` is the slowest sensor's interval.

    If it `drifts`, as a sensor may that lies on a table, a straight line is no move.
    """
    return np.array([_has_moved(column, beat, drifts) for column in y.T])


def follow_the_inputs(readings: Readings) -> bool:
    """Whether they help to foretell each reading in stairs. Once it is blurred, any model beats repeating."""
    stairs = np.flatnonzero((readings.stair_blur > 0) & (readings.interval == 1))
    return all(follows(readings.u, readings.y[:, j], readings.trusted) for j in stairs)


def follows(u: Array, y: Array, trusted: np.ndarray) -> bool:
    """Whether past inputs help to foretell one reading. That shows an answer too small to stand out."""
    scaled, m = Record(u, y[:, None]).scaled(), u.shape[1]
    poles = tuple(np.exp(-1 / np.array(SLOW_LAGS)))
    terms = Terms.window([_WINDOW + max(find_delays(scaled))] * (m + 1), poles)
    return responds(regress(scaled, terms, trusted), range(m))


def _has_moved(y: Array, beat: int, drifts: bool) -> bool:
    values = np.unique(y[np.isfinite(y)])
    if len(values) < 2:
        return False
    y, flicker = filled(y), LEAST_STEPS * np.diff(values).min()
    noise, y = _roughness(y, 1).mean(), median_filter(y, 3)[1:-1]

    def stands_out(y: Array, least: float, noise: float) -> bool:
        bend = np.ptp(detrend(y) if drifts else y)
        return bool(np.ptp(y) > max(least, flicker) and bend > max(least / 2, flicker, NOISE_MARGIN * noise))

    if stands_out(y, CLEAR_MOVE, noise):
        return True
    # A faint answer shows only in the average, which takes out less of a slow noise than of a white one.
    width, lag = max(_AVERAGED, beat), max(_WANDER_LAG, beat)
    if len(y) < _FEWEST_LAGS * lag:
        return False
    average, white = np.convolve(y, np.ones(width) / width, "valid"), noise / np.sqrt(width)
    wander = max(float(np.median(_roughness(average, lag))) - white, 0.0)
    return stands_out(average, FAINT_MOVE, white + _WANDER_DOUBT * wander)


def _roughness(y: Array, lag: int) -> Array:
    """The size of the third difference, scaled so that its mean is a white noise's standard deviation."""
    for _ in range(3):
        y = y[lag:] - y[:-lag]
    return np.abs(y) / np.sqrt(40 / np.pi)
