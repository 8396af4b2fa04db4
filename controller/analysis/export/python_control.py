"""Interchange with python-control, as objects and as a script."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

from controller.analysis.export.state_space import (
    controller_matrices,
    gain_from_matrices,
    left_out,
    named_arrays,
)
from controller.model.gain import Gain
from protocol.errors import BadInput, Refusal


def _control() -> ModuleType:
    try:
        import control
    except ImportError:
        raise Refusal("this needs python-control, which is not installed: pip install control") from None
    return control


def to_control(gain: Gain) -> Any:
    """The gain as a `control.StateSpace` from the error y0 − y to u − u0, without the input limits.

    `control.feedback(plant, to_control(gain))` is the closed loop. A schedule is left out, with a warning.
    """
    if note := left_out(gain):
        warnings.warn(note, stacklevel=2)
    return _control().ss(*controller_matrices(gain), gain.period or True)


def to_frd(sweep: dict[str, Any], table: str = "plant") -> Any:
    """A table of a sweep as `control.FrequencyResponseData`, with NaN where nothing could be measured."""
    if table not in ("plant", "loop", "sensitivity") or table not in sweep:
        raise BadInput(f"give what `get_sweep` returns, and plant, loop or sensitivity; found {table!r}")
    magnitude, phase = (np.array(sweep[table][key], dtype=float) for key in ("magnitude", "phase"))
    response = np.moveaxis(magnitude * np.exp(1j * np.radians(phase)), 0, -1)
    inputs, outputs = (  # python-control keeps the dot for subsystems
        [channel["name"].replace(".", "_") for channel in sweep[side]]
        for side in ("inputs", "outputs" if table == "plant" else "inputs")
    )
    omega = 2 * np.pi * np.array(sweep["frequency"])
    return _control().frd(response, omega, dt=sweep["period"], inputs=inputs, outputs=outputs)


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
    control = _control()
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
    return gain_from_matrices(
        matrices,
        None if system.dt is True or system.dt is None else float(system.dt),
        period=period,
        u0=u0,
        y0=y0,
        positive_feedback=positive_feedback,
        add_delay=add_delay,
    )


_SCRIPT = '''"""A controller exported by etaloop.

    u = u0 - K @ eta
    eta_next = G1 @ eta + G2 @ np.concatenate([u - u0, y - y0])    # with u as it was applied

`controller` is that law within the input limits, from the error y0 - y to u - u0.
The closed loop is control.feedback(plant, controller).
"""

import control
import numpy as np

{values}
inputs = len(u0)
controller = control.ss(G1 - G2[:, :inputs] @ K, -G2[:, inputs:], -K, 0, dt)
'''
_MODEL = """
# The plant as it was learned, from u - u0 to y - y0.
model = control.ss(model_A, model_B, model_C, model_D, dt)

if __name__ == "__main__":
    print("closed-loop poles on the learned model:", control.feedback(model, controller).poles())
"""


def python_script(gain: Gain) -> str:
    """A module that needs only python-control. It defines `controller`, and `model` for a learned gain."""
    values = f"# Note: {note}.\n" if (note := left_out(gain)) else ""
    values += f"dt = {float(gain.period) if gain.period else True!r}\n"
    for name, array in named_arrays(gain).items():
        rows = "".join(f"    {row},\n" for row in array.tolist())
        values += f"{name} = np.array([\n{rows}])\n"
    return _SCRIPT.format(values=values) + _MODEL * bool(gain.plant)
