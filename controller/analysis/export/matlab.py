"""Interchange with MATLAB and Octave, through .mat files of plain arrays."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from controller.analysis.export.state_space import (
    controller_matrices,
    gain_from_matrices,
    left_out,
    named_arrays,
)
from controller.analysis.recordings.mat_loader import load_mat
from controller.model.gain import Gain
from protocol.arrays import Array, vector
from protocol.errors import BadInput

_MAX_BYTES = 2**28
_NEEDED = ("A", "B", "C", "D", "Ts")
_UNSTATED = -1.0  # the Ts of a discrete system with no period
_STATIC = -2.0  # the Ts that Octave gives a static gain, which suits any period
_OCTAVE_MARKS = (b"# Created by Octave", b"# name: ", b"Octave-1-")
_HOW = "In MATLAB: [A, B, C, D, Ts] = ssdata(controller); save('FILE.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"


def mat_file(gain: Gain) -> bytes:
    """A, B, C, D and Ts for `ss`, the gain's own matrices, and the learned plant if there is one."""
    system = dict(zip(_NEEDED, (*controller_matrices(gain), gain.period or _UNSTATED), strict=True))
    content: dict[str, Any] = system | named_arrays(gain)
    if note := left_out(gain):
        content["note"] = note
    file = io.BytesIO()
    savemat(file, content, oned_as="column")
    return file.getvalue()


def read_mat_controller(
    path: Path, *, period: float | None = None, positive_feedback: bool = False, add_delay: bool = False
) -> Gain:
    """The gain for the controller in A, B, C, D and Ts, around u0 and y0 if the file has them."""
    try:
        content = _variables(path)
        if missing := [name for name in _NEEDED if name not in content]:
            raise BadInput(f"it has no variable {', '.join(missing)}. {_HOW}")
        Ts = float(vector("Ts", content["Ts"].ravel(), 1)[0])
        if Ts == _STATIC and content["A"].size == 0:
            Ts = _UNSTATED
        if Ts < 0 and Ts != _UNSTATED:
            raise BadInput(
                f"Ts must be the period in seconds, 0 for continuous or -1 for unstated; found {Ts:g}"
            )
        return gain_from_matrices(
            (content["A"], content["B"], content["C"], content["D"]),
            None if Ts == _UNSTATED else Ts,
            period=period,
            positive_feedback=positive_feedback,
            add_delay=add_delay,
            **{name: content[name].ravel() for name in ("u0", "y0") if name in content},
        )
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _variables(path: Path) -> dict[str, Array]:
    loaded = load_mat(path, _MAX_BYTES)
    if loaded is None:
        with path.open("rb") as file:
            if file.read(32).startswith(_OCTAVE_MARKS):
                raise BadInput(
                    "it is in Octave's own format. Save it again as MATLAB's: "
                    "save('FILE.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
                )
        raise BadInput(f"it is damaged, or not a MATLAB file of version 7 or older. {_HOW}")
    if loaded[0] > _MAX_BYTES:
        raise BadInput(f"it holds far more than a controller. {_HOW}")
    # That loader has shown the file to be sound, but it keeps no row apart from a column.
    content = loadmat(path, appendmat=False, variable_names=(names := [*_NEEDED, "u0", "y0"]))
    variables = {name: np.asarray(content[name]) for name in names if name in content}
    for name, array in variables.items():
        if array.dtype.kind not in "fiu":
            raise BadInput(f"{name} is not an array of real numbers, or is sparse. {_HOW}")
    return variables
