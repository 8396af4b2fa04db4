"""The one meaning of *firm*. Each fitter tries the gain on its own plausible plants, and asks here."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

FIRM_SHARE = 0.95  # of the plants that the data cannot rule out


@dataclass(frozen=True)
class Verdict:
    grade: Literal["firm", "provisional", "refused"]
    reason: str
    advice: str = ""  # what to record next, where more of the same will not do


NO_BETTER = Verdict(
    "provisional",
    "its model predicts no better than repeating the last sample",
    "The model predicts no better than repeating the last sample. Move the inputs further, up to the end of "
    "the record, or use a longer period.",
)


def verdict(
    held: float, error: ArrayLike = (), repeat_error: ArrayLike = (), doubts: Iterable[Verdict] = ()
) -> Verdict:
    """`held` is the share of the plausible plants that the gain stabilises.

    If it comes with a model, `error` is the size of each output's error one step ahead, and `repeat_error`
    that of repeating the last sample. A fitter may add `doubts` of its own, of which the first counts.
    """
    holds = f"it stabilises {held:.0%} of the models that fit the data"
    if held < FIRM_SHARE:
        outlook = "would be" if held <= 1 - FIRM_SHARE else "may well be"
        return Verdict("refused", f"the loop {outlook} unstable: {holds}")
    doubt = next(iter(doubts), None if np.less(error, repeat_error).all() else NO_BETTER)
    if doubt:
        return Verdict(doubt.grade, f"the loop may be unstable: {doubt.reason}", doubt.advice)
    return Verdict("firm", holds)
