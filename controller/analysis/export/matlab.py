"""Interchange with MATLAB and Octave, through .mat files of plain arrays."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat, whosmat

from controller.analysis.export.state_space import (
    StateSpace,
    controller_matrices,
    gain_from_matrices,
    left_out,
    model_matrices,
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
    content: dict[str, Any] = dict(
        zip(_NEEDED, (*controller_matrices(gain), gain.period or _UNSTATED), strict=True)
    )
    content |= {name: getattr(gain, name) for name in ("G1", "G2", "K", "u0", "y0")}
    if model := model_matrices(gain):
        content |= {f"model_{name}": part for name, part in zip("ABCD", model, strict=True)}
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
            _matrices(*(content[name] for name in "ABCD")),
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
    size, content = loaded
    if size > _MAX_BYTES:
        raise BadInput(f"it holds far more than a controller. {_HOW}")
    variables = {name: np.asarray(content[name]) for name in (*_NEEDED, "u0", "y0") if name in content}
    for name, array in variables.items():
        if array.dtype.kind not in "fiu":
            raise BadInput(f"{name} is not an array of real numbers, or is sparse. {_HOW}")
    if "D" in variables and variables["D"].ndim == 1:  # of a static gain, nothing else tells row from column
        with suppress(TypeError, ValueError, NotImplementedError):  # SciPy cannot list every file
            shapes = {name: shape for name, shape, _ in whosmat(path)}
            variables["D"] = variables["D"].reshape(shapes["D"])
    return variables


def _matrices(A: Array, B: Array, C: Array, D: Array) -> StateSpace:
    """The loader drops dimensions of length 1. The number of states tells where they were."""
    if A.size == 0:
        if D.ndim == 1 and D.size > 1:
            raise BadInput(
                "the controller has no states, so it is unclear whether D is a row or a column. Save "
                f"only the plain arrays. {_HOW}"
            )
        return A, B, C, np.atleast_2d(D)
    A, C, B = np.atleast_2d(A), np.atleast_2d(C), np.atleast_2d(B)
    if len(A) == 1 and len(C) == 1:
        C = C.T
    if len(A) > 1 and len(B) == 1:
        B = B.T
    return A, B, C, D[:, None] if D.ndim == 1 and len(C) > 1 else np.atleast_2d(D)
