"""The gains of a run, and the one that its report is about."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.analysis.run_log import Event, RunLog
from controller.model.gain import Gain, same_law
from controller.model.gain_file import gain_from_dict
from protocol.errors import BadInput


class Swap(NamedTuple):
    """A gain's time in force, through any changes of setpoint."""

    event: Event
    gain: Gain
    last: Gain  # at its last setpoint, which may have added integral action
    end: Event | None  # the next swap

    @property
    def source(self) -> str:
        return str(self.event.message.get("source"))

    @property
    def words(self) -> str:
        """Where it came from, and what it was tuned for."""
        gain, said = self.gain, []
        for key, own in (("Qy", gain.Qy), ("R", gain.R)):
            with suppress(TypeError, ValueError):  # a linear fit has its weights only in the evidence
                weights = np.diag(gain.evidence.get(key, 0) if own is None else own)
                said.append(f"{key} {' '.join(f'{x:.3g}' for x in weights)}")
        if gain.speed or (gain.tuning is not None and not said):
            said = [f"speed {gain.speed or 1:.3g}"]
        return ", ".join([f"{self.source} gain", *said])


def read_swaps(run: RunLog) -> Iterator[Swap]:
    """A gain that is damaged, or of another rig's size, is left out."""
    events = run.on("/gain")
    starts = [i for i, event in enumerate(events) if not i or event.message.get("source") != "setpoint"]
    for start, stop in pairwise([*starts, len(events)]):
        try:
            gain, last = (gain_from_dict(events[i].message.get("gain")) for i in (start, stop - 1))
        except BadInput:
            continue
        if {(one.inputs, one.outputs) for one in (gain, last)} == {(len(run.inputs), len(run.outputs))}:
            yield Swap(events[start], gain, last, events[stop] if stop < len(events) else None)


def subject_of(swaps: list[Swap]) -> list[Swap]:
    """Those of the last gain that has a model or was learned, or else of the last that has feedback.

    A rollback or a restart logs a gain anew, so one gain may have several. An adapted gain continues the one
    that it came from.
    """
    chosen = [swap for swap in swaps if swap.gain.plant or swap.source == "learned"]
    chosen = chosen or [swap for swap in swaps if swap.gain.K.any()]
    own = [swap for swap in chosen if _same_feedback(swap.gain, chosen[-1].gain)]
    if own and own[0].source in ("adapted", "gentle"):
        own = chosen[: chosen.index(own[-1]) + 1]
    return own[max((i for i, swap in enumerate(own) if swap.source in ("learned", "operator")), default=0) :]


def same_gain(a: Gain, b: Gain) -> bool:
    """Whatever the setpoint, on which the linear part of a scheduled gain depends too."""
    moving = ("u0", "y0", "G1", "G2", "K") if a.schedule and b.schedule else ("u0", "y0")
    return a.G2.shape == b.G2.shape and same_law(a, replace(b, **{key: getattr(a, key) for key in moving}))


def _same_feedback(a: Gain, b: Gain) -> bool:
    """Whatever the setpoint. Integral action only adds states after the others."""
    ours, theirs, n = a.schedule or a, b.schedule or b, min(a.states, b.states)
    return np.array_equal(ours.K[..., :n], theirs.K[..., :n]) and np.array_equal(ours.G2[:n], theirs.G2[:n])
