"""Interchange with MATLAB and Octave, through .mat files of plain arrays."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from controller.analysis.export.state_space import controller_matrices, gain_from_matrices, model_matrices
from protocol.arrays import vector
from protocol.errors import BadInput
from protocol.gain import Gain

_NEEDED = ("A", "B", "C", "D", "Ts")
_HOW = "In MATLAB: [A, B, C, D, Ts] = ssdata(controller); save('FILE.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"


def mat_file(gain: Gain) -> bytes:
    """A, B, C, D and Ts for `ss`, the gain's own matrices, and the learned plant if there is one."""
    content: dict[str, Any] = dict(
        zip(_NEEDED, (*controller_matrices(gain), gain.period or -1.0), strict=True)
    )
    content |= {name: getattr(gain, name) for name in ("G1", "G2", "K", "u0", "y0")}
    if model := model_matrices(gain):
        content |= {f"model_{name}": part for name, part in zip("ABCD", model, strict=True)}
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
        if Ts < 0 and Ts != -1:
            raise BadInput(
                f"Ts must be the period in seconds, 0 for continuous or -1 for unstated; found {Ts:g}"
            )
        return gain_from_matrices(
            (content["A"], content["B"], content["C"], content["D"]),
            None if Ts == -1 else Ts,
            period=period,
            positive_feedback=positive_feedback,
            add_delay=add_delay,
            **{name: content[name].ravel() for name in ("u0", "y0") if name in content},
        )
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _variables(path: Path) -> dict[str, Any]:
    wanted = (*_NEEDED, "u0", "y0")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = loadmat(file, variable_names=wanted)
    except Exception:  # SciPy raises a dozen kinds for a damaged file
        raise BadInput(f"it is damaged, or not a MATLAB file of version 7 or older. {_HOW}") from None
    variables = {}
    for name in (name for name in wanted if name in content):
        value = content[name]
        if np.prod(np.shape(value), dtype=float) > 1e6:
            raise BadInput(f"{name} is far too large for a controller. {_HOW}")
        variables[name] = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if variables[name].dtype.kind not in "fiu":
            raise BadInput(f"{name} is not an array of real numbers. {_HOW}")
    return variables
