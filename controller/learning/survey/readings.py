"""Making a survey's record fit to regress on: no gaps, no spikes, and no staircase from a slow sensor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.learning.cleaning import clean
from controller.learning.cleaning.sensors import crosstalk, stair
from controller.learning.left_out import AllOutputs
from controller.learning.record import Record
from controller.learning.survey.brief import SurveyRecord
from controller.model.range_model import Units
from protocol.arrays import Array
from protocol.roles import Roles

LEAST_NOISE = 1e-4  # of the span: no model is trusted further, and an exact fit would be ill-conditioned
STAIR_BLUR = 0.3  # of a stair's height: about the error of rounding to it
HIGHEST_STAIR = 0.15  # of the span: a higher one is a quick move that a slow sensor has read
AFTER_JUMP = 40  # rows in which the predictor finds its feet again
_BLUR_SEED = 918_273_645  # not one that a simulated sensor's noise is likely to share
JUMP, _NEARBY = 3.0, 10  # times the largest step in so many rows before a gap; a smaller one is a lost row


class Readings(NamedTuple):
    """Of the held outputs, in spans."""

    u: Array
    y: Array
    as_read: Array  # y before it was cleaned
    course: Array  # for the fit: y without its jumps across gaps, and with its stairs blurred
    trusted: np.ndarray  # False for a row whose reading was made up, and just after a gap
    resolution: Array
    interval: Array  # ticks from one new reading to the next
    stair_blur: Array  # the noise that was added to hide its stairs, and is not the sensor's own
    crosstalk: Array  # m x outputs: how each input moves the readings of its own row
    spikes: int
    loads: Array  # in their spreads
    whole: Array  # all the outputs, as they were read
    outputs: AllOutputs

    @property
    def beat(self) -> int:
        """The slowest sensor's interval."""
        return int(self.interval.max())

    def within(self, rows: slice) -> "Readings":
        parts = ("u", "y", "as_read", "course", "trusted", "loads", "whole")
        return self._replace(**{name: getattr(self, name)[rows] for name in parts})


def cleaned(
    record: SurveyRecord, units: Units, roles: Roles | None = None, origin: int = 0, live: bool = False
) -> Readings:
    """From row `origin`. In a `live` record each input came before its reading, so crosstalk can be told."""
    roles, every = roles or Roles.plain(record.y.shape[1]), np.zeros_like(record.y)
    if np.isfinite(record.y).all(axis=1).any():
        every = np.column_stack([filled(column) for column in record.y.T])
    outputs, record = AllOutputs.of(every, roles), record.since(origin)
    u, as_read = units.of_input(record.u), units.of_output(record.y[:, roles.held])
    known = np.isfinite(as_read)
    # A lost reading repeats the one before, so that it keeps the sensor's beat.
    latest = np.maximum.accumulate(np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0)))
    y = np.take_along_axis(as_read, latest, axis=0)
    found = clean(Record(u, y, record.joins))
    D = np.zeros((u.shape[1], y.shape[1]))
    if live:  # true spikes hide crosstalk, and a short burst of it passes for a spike
        D = crosstalk(Record(u, y, record.joins))
        D = np.where(D.any(axis=0), D, crosstalk(found.record) if found.spikes else 0.0)
    if D.any():
        later = y - np.diff(u, axis=0, prepend=u[:1]) @ D
        found = replace(clean(Record(u, later, record.joins)), resolution=found.resolution)
    trusted = np.asarray((known & ~found.wild).all(axis=1))
    columns, random = [], np.random.default_rng(_BLUR_SEED)
    for j, column in enumerate(np.where(known, found.record.y, np.nan).T):
        # A smooth line through a slow sensor's steps lags as much as they do, but would seem free of noise.
        smooth = uniform_filter1d(filled(column), found.intervals[j], mode="nearest")
        blur = max(LEAST_NOISE, float(np.median(np.abs(filled(column) - smooth))))
        columns.append(smooth + blur * random.standard_normal(len(y)))
    y = np.column_stack(columns)
    # On bare stairs nothing predicts better than repeating, and the fit would take each step for an outlier.
    stair_blur = STAIR_BLUR * np.minimum([stair(column) for column in found.record.y.T], HIGHEST_STAIR)
    blurred = y + stair_blur * random.standard_normal(y.shape)
    steps = np.diff(blurred, axis=0, prepend=y[:1])
    for row in record.joins:
        jumps = (np.abs(steps[row]) > JUMP * np.abs(steps[max(row - _NEARBY, 0) : row]).max(axis=0)).any()
        trusted[row : row + (AFTER_JUMP if jumps else 1)], steps[row] = False, steps[row] * (not jumps)
    sensors = found.resolution, np.array(found.intervals, dtype=float), stair_blur, D
    others = outputs.loads(every[origin:]), record.y, outputs
    return Readings(u, y, as_read, steps.cumsum(axis=0), trusted, *sensors, found.spikes, *others)


def filled(y: Array) -> Array:
    known = np.flatnonzero(np.isfinite(y))
    return np.asarray(np.interp(np.arange(len(y)), known, y[known]), dtype=float)
