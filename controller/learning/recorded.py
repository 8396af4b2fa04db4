"""A recording, which unlike the daemon's own record may not be what a fitter takes it for.

Its y may have been read after the same row's u had acted. Feedback links a row's u and y too, but the other
way round. It gives itself away by opposing the plant, and by making u depend on earlier outputs.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from controller.learning.cleaning import clean
from controller.learning.cleaning.dropouts import without_dropouts
from controller.learning.excitation import guarded, moves_in_steps, pattern_bounds, require_movement
from controller.learning.record import Record
from controller.learning.regression import Regression, Terms, find_memory, regress
from controller.learning.response import responds, unresponsive_outputs
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal
from protocol.roles import Roles

_SAME_ROW = "add --same-row (same_row=True in Python)"
CHANCE = 1e-6  # that noise is taken for a link within the row
FEEDBACK_CHANCE = 1e-3
ROUNDING = 1e-6  # of an output's spread
LEAST_SIZE = 0.05  # of the next row's response. Less is a trace of pick-up, which does no harm
MOST_FORESIGHT = 0.5  # the link to the next row's input, which can be no cause, against that to this row's
CLEAR_RESPONSE = 0.5  # times the link within the row
SHORTEST_WINDOW = 4
SPARE_HORIZON = 30  # samples after the window in which a response may still become clear


def prepared(
    record: Record, roles: Roles, *, same_row: bool, open_loop: bool, known_controller: bool
) -> tuple[Record, list[str]]:
    """The rows to learn from, and hints at what may be wrong with them.

    `same_row` is the user's word that each y was read after its row's u had acted, and `open_loop` that no
    controller set the inputs. Raises Refusal if y plainly was read so, without that word.
    """
    roles, answer = roles.sized(record.y.shape[1]), "no"
    record, hints = without_dropouts(realigned(record) if same_row else record, roles)
    if not (same_row or known_controller):
        with suppress(NeedMoreData), guarded():  # the fitter itself says what is wrong with such data
            require_movement(fed_back := replace(record, y=record.y[:, roles.fed_back]))
            answer = answers_in_same_row(fed_back, open_loop)
    if answer == "yes":
        raise Refusal(
            "y answers u in the same row, so it seems to have been read after u was set. The learner takes "
            f"y to be read first. To pair each y with the next row's u, {_SAME_ROW}. If an output merely "
            "repeats an input, drop it."
        )
    if answer == "maybe":
        hints.append(
            "The inputs and outputs move together within a row. That is as it should be if a controller "
            "worked out u from that row's y. If instead y was read after u was set, the model is wrong: "
            f"{_SAME_ROW}."
        )
    return record, hints


def realigned(record: Record) -> Record:
    """Each y beside the next row's u, which is the first that it has not felt. Each stretch loses a row."""
    rows = np.flatnonzero(record.ages() > 0)
    return replace(record.select(rows), y=record.y[rows - 1])


def answers_in_same_row(record: Record, open_loop: bool) -> Literal["no", "maybe", "yes"]:
    """`open_loop` is the user's word that no controller set the inputs. May raise NeedMoreData."""
    record = record.scaled().liveliest()
    record, (m, p) = clean(record).record, (record.u.shape[1], record.y.shape[1])
    memory = find_memory(record, pattern_bounds(record))
    window = max(memory.window, SHORTEST_WINDOW)
    depths = [window + delay for delay in memory.delays] + [window] * p
    usual = regress(record, Terms.window(depths))
    # With the inputs moved up a row, u(k) is one more term; and with two rows, so is u(k + 1).
    moved = realigned(record)
    direct, ahead = (
        regress(rows, Terms.window([depth + lead for depth in depths[:m]] + depths[m:]))
        for lead, rows in ((1, moved), (2, realigned(moved)))
    )
    of = usual.columns
    if ahead.freedom < len(ahead.terms) or not usual.chance(of.u, of.y, of.past) < CHANCE:
        return "no"
    unresponsive_outputs(direct, moved)  # a loose wire may pick the input up at once
    news = np.linalg.qr(usual.factor[len(of.past) :, of.u], mode="r") / np.sqrt(usual.freedom)
    whiten, horizon = np.linalg.inv(usual.noise_root()).T, max(depths) + SPARE_HORIZON
    at_once, *later = whiten @ _impulse_response(direct, horizon) @ news.T
    foreseen = whiten @ ahead.polynomials()[1][1] @ news.T
    size = np.linalg.norm(at_once)
    if (
        np.abs(direct.polynomials()[1][1] @ news.T).max() < ROUNDING
        or size < LEAST_SIZE * np.linalg.norm(later[0])
        or np.linalg.norm(foreseen) > MOST_FORESIGHT * size
    ):
        return "no"
    unprompted = open_loop or usual.chance(of.u, of.past_y, of.past_u) > FEEDBACK_CHANCE
    if unprompted and not _opposes(at_once, np.array(later)):
        return "yes"
    # Under feedback the usual regression shows the true plant.
    if responds(usual, range(m)) and _opposes(at_once, whiten @ _impulse_response(usual, horizon) @ news.T):
        return "no"
    return "yes" if moves_in_steps(record.u) else "maybe"


def _impulse_response(fit: Regression, horizon: int) -> Array:
    """From lag 1, as lags x p x m."""
    A, B = fit.polynomials()
    response = np.pad(B, ((len(A), horizon), (0, 0), (0, 0)))
    for k in range(len(A), len(response)):
        response[k] -= np.einsum("lij,ljk->ik", A[:0:-1], response[k - len(A) + 1 : k])
    return response[len(A) + 1 :][:horizon]


def _opposes(at_once: Array, later: Array) -> bool:
    """Whether the step response first becomes clear in the direction against the link within the row."""
    along = np.cumsum((later * at_once).sum(axis=(1, 2))) / (at_once**2).sum()
    clear = along[np.abs(along) > CLEAR_RESPONSE]
    return bool(len(clear) and clear[0] < 0)
