"""Making a survey's record fit to regress on: no gaps, no spikes, and no staircase from a slow sensor."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.learning.cleaning import clean
from controller.learning.record import Record
from controller.learning.survey.brief import SurveyRecord
from controller.model.range_model import Units
from protocol.arrays import Array

LEAST_NOISE = 1e-4  # of the span: no model is trusted further, and an exact fit would be ill-conditioned
AFTER_JOIN = 40  # rows in which the predictor finds its feet again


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
    u, y, known = units.of_input(record.u), units.of_output(record.y), np.isfinite(record.y)
    # A lost reading repeats the one before, so that it keeps the sensor's beat.
    latest = np.maximum.accumulate(np.where(known, np.arange(len(y))[:, None], known.argmax(axis=0)))
    found = clean(Record(u, np.take_along_axis(y, latest, axis=0), record.joins))
    trusted = np.asarray((known & ~found.wild).all(axis=1))
    for row in record.joins:
        trusted[row : row + AFTER_JOIN] = False
    columns, random = [], np.random.default_rng(0)
    for column, interval in zip(np.where(known, found.record.y, np.nan).T, found.intervals, strict=True):
        # A smooth line through a slow sensor's steps lags as much as they do, but would seem free of noise.
        smooth = uniform_filter1d(filled(column), interval, mode="nearest")
        blur = max(LEAST_NOISE, float(np.median(np.abs(filled(column) - smooth))))
        columns.append(smooth + blur * random.standard_normal(len(y)))
    loads = np.zeros((len(y), 0)) if record.loads is None else record.loads
    intervals = np.array(found.intervals, dtype=float)
    return Readings(u, np.column_stack(columns), trusted, found.resolution, intervals, found.spikes, loads)


def filled(y: Array) -> Array:
    known = np.flatnonzero(np.isfinite(y))
    return np.asarray(np.interp(np.arange(len(y)), known, y[known]), dtype=float)
