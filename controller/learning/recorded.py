"""A recording, which unlike the daemon's own record may not be what a fitter takes it for."""

from contextlib import suppress
from dataclasses import replace

from controller.learning.cleaning.dropouts import without_dropouts
from controller.learning.excitation import guarded, require_movement
from controller.learning.record import Record
from controller.learning.same_row import answers_in_same_row, realigned
from protocol.errors import NeedMoreData, Refusal
from protocol.roles import Roles

_SAME_ROW = "add --same-row (same_row=True in Python)"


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
