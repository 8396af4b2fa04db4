"""Learning from a recording. Unlike the daemon's own record, it may not be what the learner takes it for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.learning.auto.dropouts import without_dropouts
from controller.learning.auto.excitation import FixedPattern, require_movement
from controller.learning.auto.judge import Judge
from controller.learning.auto.learner import learn
from controller.learning.auto.numerics import guarded
from controller.learning.auto.regression import LONGEST_DELAY, LONGEST_WINDOW
from controller.learning.auto.response import NoResponse
from controller.learning.auto.same_row import answers_in_same_row, realigned
from controller.learning.record import Record
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import Refusal
from protocol.roles import Roles

MOST_RETRIES = 4  # each without some output
WORSE_FIT = 0.1  # in simulation, than the best output's
SETTLED = 0.25  # of an input's range: once it stays this near its last value, its steps are over
_SAME_ROW = "add --same-row (same_row=True in Python)"
_OPEN_LOOP = "add --open-loop (open_loop=True in Python)"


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
    progress: Callable[[str], None] | None = None,
) -> Gain:
    """As `learn`, but short of a firm gain it also looks for the fault in the recording, and names it.

    `same_row` is the user's word that each y was read after its row's u had acted.
    """
    roles = roles.sized(record.y.shape[1])
    record, hints = without_dropouts(realigned(record) if same_row else record, roles)
    task = _Task(record, Qy, R, period, roles, stable, open_loop, experiment_controller)
    hints += [] if same_row or experiment_controller else _check_rows(task)
    try:
        gain = task.learn(progress)
    except Refusal as refusal:
        cause = _early_step(record, refusal) or " ".join(
            [str(refusal), *hints, *_remedies(task, refusal, progress)]
        )
        raise type(refusal)(cause) from None
    if gain.grade != "firm":
        early = _early_step(record, None)
        hints += [early[0].upper() + early[1:]] if early else _remedies(task, gain, progress)
    return replace(gain, evidence=gain.evidence | {"hints": hints})


@dataclass(frozen=True, eq=False)
class _Task:
    record: Record
    Qy: Array | None
    R: Array | None
    period: float | None
    roles: Roles
    stable: bool
    open_loop: bool
    experiment_controller: Gain | None

    def learn(self, progress: Callable[[str], None] | None = None) -> Gain:
        return learn(**vars(self), progress=progress)

    def is_firm(self) -> bool:
        try:
            return self.learn().grade == "firm"
        except Refusal:
            return False

    def of_outputs(self, kept: list[int]) -> Record:
        return replace(self.record, y=self.record.y[:, kept])

    def without(self, dropped: list[int]) -> "_Task":
        kept = [j for j in range(self.record.y.shape[1]) if j not in dropped]
        Qy = None if self.Qy is None else self.Qy[np.ix_(kept, kept)]
        record, roles = self.of_outputs(kept), self.roles.of(kept)
        return replace(self, record=record, Qy=Qy, roles=roles, experiment_controller=None)


def _check_rows(task: _Task) -> list[str]:
    """Refuse outputs that plainly answer the same row's inputs. Returns a hint where they only may."""
    fed_back = task.roles.fed_back
    answer = _same_row(task, fed_back)
    if answer == "yes":
        if refusal := _no_response(realigned(task.of_outputs(fed_back))):
            raise refusal
        some = [j for j in fed_back if _same_row(task, [j]) == "yes"] if len(fed_back) > 1 else []
        raise Refusal(
            "y answers u in the same row, so it seems to have been read after u was set. The learner takes "
            f"y to be read first. To pair each y with the next row's u, {_SAME_ROW}."
            + f" This shows only in {_named(some)}. Drop any output that merely repeats an input."
            * (0 < len(some) < len(fed_back))
        )
    hint = (
        "The inputs and outputs move together within a row. That is as it should be if a controller worked "
        f"out u from that row's y. If instead y was read after u was set, the model is wrong: {_SAME_ROW}."
    )
    return [hint] if answer == "maybe" else []


def _same_row(task: _Task, outputs: list[int]) -> str:
    with suppress(Refusal), guarded():  # the learner itself says what is wrong with such data
        require_movement(record := task.of_outputs(outputs))
        return answers_in_same_row(record, task.open_loop)
    return "no"


def _named(outputs: list[int]) -> str:
    return f"output{'s' * (len(outputs) > 1)} {' and '.join(str(j + 1) for j in outputs)}"


def _no_response(record: Record) -> NoResponse | None:
    with suppress(Refusal):
        try:
            Judge(record)
        except NoResponse as refusal:
            return refusal
    return None


def _early_step(record: Record, refusal: Refusal | None) -> str | None:
    """The first rows serve only as the past of later ones, so a step among them is lost."""
    needed = LONGEST_WINDOW + LONGEST_DELAY * isinstance(refusal, FixedPattern)
    for number, u in enumerate(record.u.T if len(record) > 2 * LONGEST_WINDOW else (), 1):
        far = np.abs(u / 2 - u[-1] / 2) > SETTLED * np.ptp(u / 2)
        before = int(far.sum())
        if 0 < before < min(needed, len(u) / 2) and far[:before].all():
            return (
                f"the only step of input {number} comes with too few rows before it: {before}. The plant at "
                f"rest is what a step is measured against. Record at least {LONGEST_WINDOW} rows before the "
                "step, plus any dead time, or step the input several times."
            )
    return None


def _remedies(task: _Task, outcome: Gain | Refusal, progress: Callable[[str], None] | None) -> list[str]:
    """Changes to the command that were tried, and gave a firm gain."""
    tell, found = progress or (lambda _: None), []
    suspected = isinstance(outcome, Refusal) or outcome.evidence["feedback"] == "suspected"
    if suspected and not (task.open_loop or task.experiment_controller or isinstance(outcome, NoResponse)):
        tell("trying it as a record in open loop")
        if replace(task, open_loop=True).is_firm():
            found.append(
                f"If no controller or person reacted to the outputs, {_OPEN_LOOP}: the gain is then firm."
            )
    for dropped in _outputs_to_drop(task, outcome):
        names = _named(dropped)
        tell(f"trying it without {names}")
        if task.without(dropped).is_firm():
            return [*found, f"If you can do without, drop {names}: the rest give a firm gain."]
    return found


def _outputs_to_drop(task: _Task, outcome: Gain | Refusal) -> list[list[int]]:
    """First all that cannot be judged by themselves, then each other suspect."""
    fed_back, unfit = task.roles.fed_back, []
    if len(fed_back) < 2:
        return []
    for j in fed_back:
        try:
            Judge(task.of_outputs([j]), open_loop=task.open_loop)
        except Refusal:
            unfit.append(j)
    suspects = fed_back
    if isinstance(outcome, Gain):
        # Without a sound output a gain may turn firm only because the evidence against it is gone.
        fits = np.array(outcome.evidence["plant"]["simulation_fit"] or [0.0] * len(fed_back), dtype=float)
        suspects = [j for j, fit in zip(fed_back, fits, strict=True) if fit < fits.max() - WORSE_FIT]
    choices = [unfit] * bool(unfit) + [[j] for j in suspects if [j] != unfit]
    possible = [dropped for dropped in choices if set(task.roles.held) - set(dropped)]
    return possible[:MOST_RETRIES] if len(unfit) < len(fed_back) else []
