"""A gain from a controller of python-control, MATLAB or Octave, which goes from y0 − y to u − u0."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from controller.analysis.export.linear import SYSTEM, UNSTATED, StateSpace, python_control
from controller.analysis.recordings.mat_loader import load_mat
from controller.design.warm_start import conditioned
from controller.model.gain import MAX_STATES, Gain
from protocol.arrays import Array, matrix, same_period, vector
from protocol.errors import BadInput, Refusal

_MAX_BYTES = 2**28
_STATIC = -2.0  # the Ts that Octave gives a static gain, which suits any period
_OCTAVE_MARKS = (b"# Created by Octave", b"# name: ", b"Octave-1-")
_HOW = "In MATLAB: [A, B, C, D, Ts] = ssdata(controller); save('FILE.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"


def from_control(
    system: Any,
    *,
    period: float | None = None,
    u0: Any = None,
    y0: Any = None,
    positive_feedback: bool = False,
    add_delay: bool = False,
) -> Gain:
    """The gain for a python-control `StateSpace` or `TransferFunction` from the error y0 − y to u − u0.

    With `positive_feedback` its input is y − y0 instead. A continuous system is discretised at `period`.
    One with direct feedthrough is refused, unless `add_delay` lets it run one sample late.
    """
    control = python_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise BadInput(
            f"the controller must be a StateSpace or TransferFunction; found {type(system).__name__}"
        )
    try:
        matrices = control.ssdata(system)
    except (ValueError, NotImplementedError) as error:
        raise BadInput(
            f"python-control cannot turn the controller into state space: {error}. Give a proper transfer "
            "function (a derivative needs a filter), or a StateSpace."
        ) from None
    if system.dt is None and len(matrices[0]):
        raise BadInput("the controller has dt=None, so it may be continuous or discrete. Set its dt.")
    sample_time = None if system.dt is True or system.dt is None else float(system.dt)
    return _gain(matrices, sample_time, period, u0, y0, positive_feedback, add_delay)


def read_mat_controller(
    path: Path, *, period: float | None = None, positive_feedback: bool = False, add_delay: bool = False
) -> Gain:
    """The gain for the controller in A, B, C, D and Ts, around u0 and y0 if the file has them."""
    try:
        content = _variables(path)
        if missing := [name for name in SYSTEM if name not in content]:
            raise BadInput(f"it has no variable {', '.join(missing)}. {_HOW}")
        Ts = float(vector("Ts", content["Ts"].ravel(), 1)[0])
        if Ts == _STATIC and content["A"].size == 0:
            Ts = UNSTATED
        if Ts < 0 and Ts != UNSTATED:
            raise BadInput(
                f"Ts must be the period in seconds, 0 for continuous or -1 for unstated; found {Ts:g}"
            )
        matrices, sample_time = [content[name] for name in "ABCD"], None if Ts == UNSTATED else Ts
        u0, y0 = (content[name].ravel() if name in content else None for name in ("u0", "y0"))
        return _gain(matrices, sample_time, period, u0, y0, positive_feedback, add_delay)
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
    content = scipy.io.loadmat(path, appendmat=False, variable_names=(names := [*SYSTEM, "u0", "y0"]))
    variables = {name: np.asarray(content[name]) for name in names if name in content}
    for name, array in variables.items():
        if array.dtype.kind not in "fiu":
            raise BadInput(f"{name} is not an array of real numbers, or is sparse. {_HOW}")
    return variables


def _gain(
    system: Any,
    sample_time: float | None,
    period: float | None,
    u0: Any,
    y0: Any,
    positive_feedback: bool,
    add_delay: bool,
) -> Gain:
    """`sample_time` is the controller's own: 0 if it is continuous, and None if discrete but not stated."""
    A, B, C, D = _checked(*system)
    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"the period must be a number of seconds above 0; found {period}")
    if D.any() and not add_delay:
        raise Refusal(
            "the controller has direct feedthrough (D is not zero), and etaloop computes each input one "
            "sample ahead. Give --add-delay (add_delay=True in Python) to run it one sample late, once you "
            "have checked that your loop tolerates that; or design a strictly proper controller."
        )
    if sample_time == 0 and len(A):
        if period is None:
            raise BadInput(
                "the controller is continuous. Give --period (period= in Python) to discretise it."
            )
        # A hold keeps a controller strictly proper. Tustin's rule adds no lag, and copes with a fast filter.
        method = "bilinear" if add_delay else "zoh"
        try:
            with np.errstate(all="ignore"):
                A, B, C, D, _ = scipy.signal.cont2discrete((A, B, C, D), period, method)
        except ValueError:
            raise BadInput("the controller has a pole at 2/period. Choose a shorter period.") from None
    elif sample_time and period and not same_period(sample_time, period):
        raise BadInput(
            f"the controller is for a period of {sample_time:g} s, not {period:g} s. Discretise it again."
        )
    (m, p), n = D.shape, len(A)
    if add_delay:
        A = np.block([[A, np.zeros((n, m))], [C, np.zeros((m, m))]])
        B, C = np.vstack([B, D]), np.eye(m, n + m, n)
    if not 0 < len(A) <= MAX_STATES:
        raise BadInput(f"the controller has {len(A)} states, and a gain has from 1 to {MAX_STATES}.")
    if not all(np.isfinite(part).all() for part in (A, B, C)):
        raise BadInput("the controller overflows when it is discretised. Check its poles and the period.")
    G2 = np.hstack([np.zeros((len(A), m)), B if positive_feedback else -B])
    u0 = np.zeros(m) if u0 is None else vector("u0", u0, m)
    y0 = np.zeros(p) if y0 is None else vector("y0", y0, p)
    gain = conditioned(Gain(A, G2, -C, u0, y0, sample_time or period))
    if gain is None:
        raise Refusal(
            "the controller has an unstable state that does not show in its output, so nothing could keep "
            "it bounded. Remove it with minreal."
        )
    return gain


def _checked(A: Any, B: Any, C: Any, D: Any) -> StateSpace:
    if np.size(A) == 0:
        D = matrix("D", D)
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    n = len(matrix("A", A))
    if n > MAX_STATES:
        raise BadInput(f"the controller has {n} states, and the limit is {MAX_STATES}. Reduce its order.")
    A, B, C = matrix("A", A, n, n), matrix("B", B, n), matrix("C", C, None, n)
    if np.size(D) == 0 or (np.size(D) == 1 and not matrix("D", D).any()):  # MATLAB's shorthand for no D
        D = np.zeros((len(C), B.shape[1]))
    return A, B, C, matrix("D", D, len(C), B.shape[1])
