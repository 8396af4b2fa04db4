"""Making a survey's record fit to regress on: no gaps, no spikes, and no staircase from a slow sensor."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from controller.learning.auto.readings import find_readings
from controller.learning.record import Record
from controller.learning.survey.brief import SurveyRecord
from controller.model.range_model import Units
from protocol.arrays import Array

SPIKE_STEPS = 6.0  # times the large steps of the readings around it
LEAST_NOISE = 1e-4  # of the span: no model is trusted further, and an exact fit would be ill-conditioned
AFTER_JOIN = 40  # rows in which the predictor finds its feet again
_LARGE_STEP = 0.9  # the quantile that counts as large
_FEWEST_CHANGES = 4  # from which to tell a sensor's step


class Readings(NamedTuple):
    """In spans."""

    u: Array
    y: Array
    trusted: np.ndarray  # False for a row whose reading was made up, and just after a join
    resolution: Array
    interval: Array  # ticks from one new reading to the next
    spikes: int
    loads: Array  # in their spreads

    @property
    def beat(self) -> int:
        """The slowest sensor's interval."""
        return int(self.interval.max())

    def latest(self, rows: int) -> "Readings":
        u, y, trusted, loads = (part[-rows:] for part in (self.u, self.y, self.trusted, self.loads))
        return self._replace(u=u, y=y, trusted=trusted, loads=loads)


def cleaned(record: SurveyRecord, units: Units) -> Readings:
    y, trusted = units.of_output(record.y), np.asarray(np.isfinite(record.y).all(axis=1))
    for row in record.joins:
        trusted[row : row + AFTER_JOIN] = False
    columns, random = [], np.random.default_rng(0)
    resolution, intervals, spikes = np.zeros(y.shape[1]), np.ones(y.shape[1]), 0
    for j, column in enumerate(y.T):
        wild = _spikes(filled(column))
        spikes, trusted = spikes + int(wild.sum()), trusted & ~wild
        column = np.where(wild, np.nan, column)
        steps = np.diff(column)
        changes = np.flatnonzero(np.abs(steps) > 0)
        resolution[j], intervals[j] = _resolution(np.abs(steps[changes])), _interval(column)
        column, blur = filled(column), LEAST_NOISE
        if intervals[j] > 1:
            # A smooth line through the steps lags as much as they do, but would seem free of noise.
            smooth = uniform_filter1d(column, int(intervals[j]), mode="nearest")
            column, blur = smooth, max(blur, float(np.median(np.abs(column - smooth))))
        columns.append(column + blur * random.standard_normal(len(column)))
    loads = np.zeros((len(y), 0)) if record.loads is None else record.loads
    return Readings(
        units.of_input(record.u), np.column_stack(columns), trusted, resolution, intervals, spikes, loads
    )


def filled(y: Array) -> Array:
    known = np.flatnonzero(np.isfinite(y))
    return np.asarray(np.interp(np.arange(len(y)), known, y[known]), dtype=float)


def _spikes(y: Array) -> np.ndarray:
    """One or two readings that leave their neighbours by far more than the plant ever moves in a tick."""
    smooth = median_filter(y, 5, mode="nearest")
    steps, off = np.abs(np.diff(smooth)), np.abs(y - smooth)
    usual = np.quantile(steps[steps > 0], _LARGE_STEP) if steps.any() else LEAST_NOISE
    return np.asarray(off > SPIKE_STEPS * max(usual, np.quantile(off, _LARGE_STEP)))


def _resolution(steps: Array) -> float:
    """The step of which all are multiples, or 0."""
    if len(steps) < _FEWEST_CHANGES or steps.min() < LEAST_NOISE / 100:
        return 0.0
    multiples = steps / steps.min()
    return float(steps.min()) if np.median(np.abs(multiples - np.round(multiples))) < 0.01 else 0.0


def _interval(y: Array) -> int:
    """A lost reading repeats the one before, so that it keeps the sensor's beat."""
    known = np.flatnonzero(np.isfinite(y))
    held = y[known[np.maximum(np.searchsorted(known, np.arange(len(y)), side="right") - 1, 0)], None]
    readings = find_readings(Record(held, held))
    return readings.interval if readings else 1
