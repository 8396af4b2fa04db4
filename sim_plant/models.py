"""The flaws of a simulated plant, and linear models: the paper's two by name, and any other from a file."""

import difflib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from protocol.arrays import Array, finite_array, matrix, vector
from protocol.errors import BadInput
from protocol.files import read_text
from protocol.plant_messages import MAX_CHANNELS
from protocol.rig_file import Numbers
from protocol.schema import Table, parse_toml, validate

# From Xie, Guay, Wang, Deng and Lu, who take the aircraft from Rizvi and Lin (2019).
EXAMPLES: dict[str, dict[str, Any]] = {
    "aircraft": {
        "A": [[0.906488, 0.0816012, -0.0005], [0.0741349, 0.90121, -0.0007083], [0.0, 0.0, 0.132655]],
        "B": [[-0.00150808], [-0.0096], [0.867345]],
        "C": [[1.0, 0.0, 0.0]],
        "x0": [0.2, 0.2, 0.2],
    },
    "example1": {"A": [[1.0, 0.5], [0.0, 0.6]], "B": [[1.0], [0.0]], "C": [[1.0, 1.0]], "x0": [0.0, 10.0]},
}


class Flaws(Table):
    """The plant gets sat(u(k − delay)) + d, and is read as quantise(y + offset + v), with d and v white.

    A list has one value for all the channels, or one for each.
    """

    sensor_noise: Numbers | None = None  # the standard deviation of v
    sensor_offset: Numbers | None = None
    disturbance: Numbers | None = None  # the standard deviation of d
    quantisation: Numbers | None = None  # the step of each sensor; 0 for none
    saturation: Any = None  # the greatest magnitude, or a [least, greatest] pair for each input
    delay: int = Field(default=0, ge=0, le=10_000)
    seed: int = Field(default=0, ge=0)


class Model(Flaws):
    """x⁺ = A·x + B·u and y = C·x, but for its flaws. `load_model` makes these arrays, in discrete time."""

    A: Any
    B: Any
    C: Any
    D: Any = None
    x0: Any = None
    name: str = ""
    source: str | None = None
    continuous: bool = False
    period: float | None = Field(default=None, gt=0)


def load_model(
    name_or_path: str | Path,
    period: float | None = None,
    overrides: dict[str, Any] | None = None,
    other_names: Iterable[str] = (),
) -> Model:
    """An example by name, or a TOML or JSON file. A continuous model is sampled at `period`.

    `other_names` are those that the caller knows besides, to be offered for a misspelt one.
    """
    name = str(name_or_path)
    try:
        data = EXAMPLES[name] if name in EXAMPLES else _read(Path(name), [*EXAMPLES, *other_names])
        if "limits" in data:
            raise BadInput(
                "this is a rig file, for `etaloop run`. A plant model has the matrices A, B and C."
            )
        return _build(validate(Model, data | (overrides or {})), Path(name).stem, period)
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None


def _read(path: Path, names: list[str]) -> dict[str, Any]:
    if not path.exists():
        nearest = difflib.get_close_matches(str(path).lower(), names, 1)
        listing = f"{', '.join(names[:-1])} and {names[-1]}"
        hint = f"Did you mean {nearest[0]}?" if nearest else f"The names are {listing}."
        raise BadInput(f"there is no plant or file of that name. {hint}")
    text = read_text(path, "model file", 16 * 2**20)
    if not text.lstrip().startswith("{"):
        return parse_toml(text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"not valid JSON: {error}") from None


def _build(file: Model, name: str, period: float | None) -> Model:
    n = len(matrix("A", file.A))
    A, B, C = matrix("A", file.A, n, n), matrix("B", file.B, n), matrix("C", file.C, None, n)
    m, p = B.shape[1], len(C)
    if max(m, p) > MAX_CHANNELS:
        raise BadInput(f"a plant may have {MAX_CHANNELS} inputs and as many outputs; found {m} and {p}")
    if file.D is not None and finite_array("D", file.D).any():
        raise BadInput("D must be zero: y(k) is sampled before u(k) acts. Model the sensor's lag instead.")
    period = period or file.period
    if file.continuous:
        if period is None:
            raise BadInput(
                "a continuous model needs a sample time. Add period to the file, or give --period."
            )
        A, B = _zero_order_hold(A, B, period)
    arrays = {"A": A, "B": B, "C": C, "x0": np.zeros(n) if file.x0 is None else vector("x0", file.x0, n)}
    return file.model_copy(update=arrays | {"name": file.name or name, "period": period})


def _zero_order_hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    from scipy.linalg import expm

    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(period * np.block([[A, B], [np.zeros((m, n + m))]]))
    if not np.isfinite(held).all():
        raise BadInput(f"the model overflows within one period of {period:g} s. Use a shorter period.")
    return held[:n, :n], held[:n, n:]
