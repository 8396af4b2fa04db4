"""What a record says once its sensors' faults are allowed for: spikes, and readings that are held."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from controller.learning.auto import excitation
from controller.learning.auto.readings import Readings, find_readings, without_glitches
from controller.learning.auto.regression import find_memory
from controller.learning.auto.samples import Units, liveliest
from controller.learning.auto.spikes import without_spikes
from controller.learning.record import Record
from protocol.errors import NeedMoreData


@dataclass(frozen=True, eq=False)
class Cleaned:
    record: Record  # a row for each sample
    seen: Record  # a row for each reading
    spikes: int = 0
    readings: Readings | None = None  # only with a slow sensor

    @property
    def interval(self) -> int:
        return self.readings.interval if self.readings else 1

    @property
    def mixed(self) -> bool:
        """Whether some outputs are read more often than others."""
        return self.readings is not None and len(set(self.readings.intervals)) > 1

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Behind a slow sensor a long record may be too thin, so a refusal says how thin."""
        try:
            yield
        except NeedMoreData as error:
            if not self.readings:
                raise
            raise NeedMoreData(
                f"an output gives a new reading only every {self.interval} samples, which leaves "
                f"{len(self.seen):,} rows. On those, {error}"
            ) from None


def clean(record: Record, driven: int | None = None) -> Cleaned:
    """Raises NeedMoreData if the inputs cannot answer, or the record is too short for any model."""
    excitation.require_independent_inputs(Units.of(record).scale(record), driven)
    steady, glitches = without_glitches(record)
    readings = find_readings(steady)
    if readings is None or _follows_held_inputs(record, readings):
        record, spikes = without_spikes(record)
        return Cleaned(record, record, spikes)
    fast, spikes = np.array(readings.intervals) == 1, 0
    if fast.any():
        repaired, spikes = without_spikes(replace(record, y=record.y[:, fast]))
        steady.y[:, fast] = repaired.y
    seen = readings.thinned(steady)
    with Cleaned(steady, seen, 0, readings).explaining():
        seen, wild = without_spikes(seen)
    return Cleaned(
        readings.held(steady, seen.y), seen, spikes + wild + int(glitches[:, ~fast].sum()), readings
    )


def _follows_held_inputs(record: Record, readings: Readings) -> bool:
    """Whether the output only rests because the input does, on a plant that settles at once."""
    memory = find_memory(liveliest(Units.of(record).scale(record)))
    return memory.exact and memory.window < readings.interval
