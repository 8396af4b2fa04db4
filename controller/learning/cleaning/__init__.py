"""What a record says once its sensors' flaws are allowed for. Every fit to noisy data begins here."""

from dataclasses import dataclass, replace

import numpy as np

from controller.learning.cleaning import sensors
from controller.learning.cleaning.spikes import without_spikes
from controller.learning.record import Record
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Cleaned:
    record: Record  # with its likeliest value in place of each spike. A slow sensor still holds its readings
    wild: np.ndarray  # samples x p: where those spikes were
    intervals: tuple[int, ...]  # for each output, the samples from one new reading to the next
    resolution: Array  # for each output; 0 where none shows
    readings: np.ndarray  # the rows in which the slowest sensor is read
    spikes: int

    @property
    def interval(self) -> int:
        return max(self.intervals)


def clean(record: Record) -> Cleaned:
    """Takes any record that has a row, however short or still."""
    with np.errstate(all="ignore"):
        each = (_clean_output(replace(record, y=y[:, None].astype(float))) for y in record.y.T)
        columns, intervals, readings = zip(*each, strict=True)
        steady, repaired, surprise = np.stack(columns, axis=2)
        # A kick can look like a spike in one output, but then it shows more strongly in another.
        kick = surprise.max(axis=1, where=repaired == steady, initial=0, keepdims=True)
        y = np.asarray(np.where(surprise > kick, repaired, steady), dtype=float)
        wild = y != record.y
        resolution = [sensors.resolution(column[~bad]) for column, bad in zip(y.T, wild.T, strict=True)]
    spikes = (steady != record.y).sum() + sum((y != steady)[rows, j].sum() for j, rows in enumerate(readings))
    slowest = readings[int(np.argmax(intervals))]
    return Cleaned(replace(record, y=y), wild, intervals, np.array(resolution), slowest, int(spikes))


def _clean_output(record: Record) -> tuple[Array, int, np.ndarray]:
    """(its values without glitches, without spikes, and their surprise; its interval; its readings)"""
    steady = replace(record, y=sensors.without_glitches(record.y))
    interval, rows = sensors.beat(steady)
    steady = steady if interval > 1 else record
    latest = np.maximum(np.searchsorted(rows, np.arange(len(record)), side="right") - 1, 0)
    y, (repaired, surprise) = steady.y[:, 0], without_spikes(sensors.thinned(steady, rows))[:, latest]
    return np.array([y, np.where(repaired == y[rows[latest]], y, repaired), surprise]), interval, rows
