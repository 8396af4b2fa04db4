"""A gain as the linear controller of python-control and MATLAB: an object, a script or a .mat file.

There, a controller takes the error y0 − y and gives u − u0, so it closes the loop by negative feedback.
"""

import io
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import scipy

from controller.core.limits import Limits
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import BadInput, Refusal

StateSpace = tuple[Array, Array, Array, Array]
SYSTEM = ("A", "B", "C", "D", "Ts")  # the variables of a .mat file
UNSTATED = -1.0  # the Ts of a discrete system with no period


def left_out(gain: Gain, limits: Limits | None = None) -> str | None:
    """What to tell whoever takes the gain as a linear controller, if it is more than that."""
    notes = []
    if gain.schedule:
        level, tables = ", ".join(f"{value:.6g}" for value in gain.y0), gain.schedule.tables
        notes = [
            f"the gain's schedule is left out: this is the linear controller that holds near y0 = {level}"
        ]
        resting = sorted(set(range(gain.inputs)) - set(tables.acting(gain.y0)))
        notes += [f"input {i + 1} stays at its u0, and never takes over" for i in resting]
    return "; ".join([*notes, *unkept(gain, limits)]) or None


def unkept(gain: Gain, limits: Limits | None) -> list[str]:
    """The same, of the keep limits. A held output's defaults are not worth a warning."""
    matters = np.isin(range(gain.outputs), gain.roles.free)
    if limits:
        kept = np.isfinite([limits.keep_min, limits.keep_max])
        matters = (kept & (matters | np.array(limits.keep_written)[:, None])).any(axis=0)
    outputs = " and ".join(f"output {j + 1}" for j in np.flatnonzero(matters & gain.C.any(axis=1)))
    return [f"this form has no governor, so nothing keeps {outputs} inside its limits"] * bool(outputs)


def controller_matrices(gain: Gain) -> StateSpace:
    """The gain within its input limits. The state is η."""
    m = gain.inputs
    return gain.G1 - gain.G2[:, :m] @ gain.K, -gain.G2[:, m:], -gain.K, np.zeros((m, gain.outputs))


def _named_arrays(gain: Gain) -> dict[str, Array]:
    """The gain's own, and those of its plant near y0, from u − u0 to y − y0."""
    arrays = {name: getattr(gain, name) for name in ("G1", "G2", "K", "u0", "y0")}
    if gain.plant:
        model = (*gain.plant.at(gain.y0), np.zeros((gain.outputs, gain.inputs)))
        arrays |= {f"model_{name}": part for name, part in zip("ABCD", model, strict=True)}
    return arrays


def mat_file(gain: Gain) -> bytes:
    """A, B, C, D and Ts for `ss`, the gain's own matrices, and the learned plant if there is one."""
    system = dict(zip(SYSTEM, (*controller_matrices(gain), gain.period or UNSTATED), strict=True))
    content: dict[str, Any] = system | _named_arrays(gain)
    if note := left_out(gain):
        content["note"] = note
    file = io.BytesIO()
    scipy.io.savemat(file, content, oned_as="column")
    return file.getvalue()


def python_control() -> ModuleType:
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
    return python_control().ss(*controller_matrices(gain), gain.period or True)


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
    return python_control().frd(response, omega, dt=sweep["period"], inputs=inputs, outputs=outputs)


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
    for name, array in _named_arrays(gain).items():
        rows = "".join(f"    {row},\n" for row in array.tolist())
        values += f"{name} = np.array([\n{rows}])\n"
    return _SCRIPT.format(values=values) + _MODEL * bool(gain.plant)
