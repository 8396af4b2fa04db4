"""The linear fit of a recording, with what may have kept its gain from being firm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.learning.auto.judge import Judge
from controller.learning.auto.learner import design
from controller.learning.excitation import moves_in_steps
from controller.learning.record import Record
from controller.learning.recorded import prepared
from controller.learning.regression import LONGEST_WINDOW
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import NeedMoreData
from protocol.roles import Roles

SETTLED = 0.25  # of an input's range: once it stays this near its last value, its steps are over
_OPEN_LOOP = "If no controller or person reacted to the outputs, add --open-loop (open_loop=True in Python)."


def learn_from_recording(
    record: Record,
    Qy: Array | None,
    R: Array | None,
    *,
    period: float | None,
    roles: Roles,
    stable: bool = False,
    same_row: bool = False,
    open_loop: bool = False,
    experiment_controller: Gain | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Gain:
    """Raises NeedMoreData or Refusal, with the reason and the remedy."""
    known = experiment_controller is not None
    record, hints = prepared(record, roles, same_row=same_row, open_loop=open_loop, known_controller=known)
    progress(f"regressing on {len(record):,} samples")
    unresponsive: list[int] = []
    try:
        judge = Judge(record, experiment_controller, roles, stable=stable, open_loop=open_loop)
        unresponsive = [judge.roles.fed_back[j] + 1 for j in judge.unresponsive]
        progress(f"fitting {len(record):,} samples")
        gain = design(judge, Qy, R, period=period).gain
    except NeedMoreData as refusal:
        hints += [
            f"The inputs explain next to nothing of output {j}, so drop output {j}." for j in unresponsive
        ]
        if not (open_loop or known) and len(record) > LONGEST_WINDOW and moves_in_steps(record.u):
            hints.append(_OPEN_LOOP)
        raise NeedMoreData(_early_step(record) or " ".join([str(refusal), *hints])) from None
    if gain.grade != "firm":
        if early := _early_step(record):
            hints.append(early[0].upper() + early[1:])
        elif judge.feedback == "suspected" and not open_loop:
            hints.append(_OPEN_LOOP)
    return replace(gain, evidence=gain.evidence | {"hints": hints})


def _early_step(record: Record) -> str | None:
    """The first rows serve only as the past of later ones, so a step among them is lost."""
    for number, u in enumerate(record.u.T if len(record) > 2 * LONGEST_WINDOW else (), 1):
        far = np.abs(u / 2 - u[-1] / 2) > SETTLED * np.ptp(u / 2)
        before = int(far.sum())
        if 0 < before < LONGEST_WINDOW and far[:before].all():
            return (
                f"the only step of input {number} comes with too few rows before it: {before}. The plant at "
                f"rest is what a step is measured against. Record at least {LONGEST_WINDOW} rows before the "
                "step, plus any dead time, or step the input several times."
            )
    return None
