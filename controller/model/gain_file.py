"""A gain as a JSON file."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.model import format_1
from controller.model.change import Change, checked_change
from controller.model.gain import MAX_STATES, Gain, at_level
from controller.model.schedule import Schedule
from controller.model.stored import Section, content_of, read_plant, read_schedule
from protocol.arrays import Array, brief, matrix, plain, vector, weight
from protocol.errors import BadInput
from protocol.files import read_text, write_atomically
from protocol.roles import checked_roles

FORMAT = 2
MAX_FILE_BYTES, MAX_LISTS = 16 * 2**20, 200_000
_EXACT, _ROUNDED = 1e-6, 5e-4  # by how much a law may depart from its schedule; slopes magnify rounding
_SMALL = 0.1  # of a matrix's largest entry: the error of a smaller one is taken relative to this
_SEARCHES = 3


def gain_to_dict(gain: Gain) -> dict[str, Any]:
    """The content of a gain file."""
    content = {"format": FORMAT} | content_of(replace(gain, keep=None))
    content["C"] = gain.C if gain.plant else None
    content["evidence"] = gain.evidence or None
    content["roles"] = None if gain.roles.all_held else gain.roles.names
    content["wrap"] = gain.roles.wrap if any(gain.roles.wrap) else None
    return plain({key: value for key, value in content.items() if value is not None})


@np.errstate(all="ignore")
def gain_from_dict(data: Any, running: Gain | None = None) -> Gain:
    """Check a gain file's content. One with K alone takes the internal model of `running`."""
    if not isinstance(data, Mapping):
        raise BadInput(f"a gain must be a map with G1, G2 and K; found {brief(data)}")
    version = data.get("format", FORMAT)
    if type(version) not in (int, float):
        raise BadInput(f"format must be the number {FORMAT}; found {brief(version)}")
    if version not in (1, FORMAT):
        raise BadInput(
            f"the gain has format {brief(version)}, and this etaloop reads 1 and {FORMAT}. Upgrade etaloop."
        )
    gain = _linear_part(data, running if "G1" not in data and "G2" not in data else None)
    schedule = None if data.get("schedule") is None else Section("schedule", data["schedule"])
    if data.get("plant") is not None:
        plant = read_plant(Section("plant", data["plant"]), gain.inputs, gain.roles)
    elif data.get("predictor") is not None:
        plant = format_1.plant_of(gain, Section("predictor", data["predictor"]), schedule)
        data = {**data["predictor"], "tuning": format_1.tuning_of(gain), **format_1.goal_of(gain)}
    else:
        return gain  # whoever took the model out means the linear controller
    gain = replace(
        gain,
        C=matrix("C", data.get("C"), gain.outputs, gain.states),
        integral_rate=_positive("integral_rate", data),
        tuning=None if data.get("tuning") is None else vector("tuning", data["tuning"], 5),
        speed=_positive("speed", data),
        plant=plant,
    )
    if data.get("Qy") is not None or data.get("R") is not None:
        Qy = weight("Qy", data.get("Qy"), len(gain.roles.fed_back), definite=False)
        gain = replace(gain, Qy=Qy, R=weight("R", data.get("R"), gain.inputs, definite=True))
    if (change := data.get("change")) is not None or data.get("surveyed") is not None:
        surveyed = read_plant(Section("surveyed", data.get("surveyed")), gain.inputs, gain.roles)
        rows = checked_change(surveyed, [Change()] * len(gain.setpoint) if change is None else change)
        gain = replace(gain, surveyed=surveyed, change=None if change is None else rows)
    if schedule:
        gain = _with_schedule(gain, read_schedule(schedule, plant.tables, gain.states, gain.roles))
    return gain


def _linear_part(data: Mapping[str, Any], inherits: Gain | None) -> Gain:
    for key in ("K",) if inherits else ("G1", "G2", "K"):
        if key not in data:
            raise BadInput(f"the gain has no {key}. A gain needs G1, G2 and K.")
    if inherits:
        gain = replace(inherits, K=matrix("K", data["K"], inherits.inputs, inherits.states), schedule=None)
    else:
        G1, G2, K = _matrices(data)
        roles = checked_roles(data.get("roles"), data.get("wrap"), p := G2.shape[1] - len(K))
        gain = Gain(G1, G2, K, np.zeros(len(K)), np.zeros(p), roles=roles)
    if data.get("grade") not in (None, "firm", "provisional"):
        raise BadInput(f'grade must be "firm" or "provisional"; found {brief(data["grade"])}')
    if not isinstance(data.get("rig"), Mapping | None):
        raise BadInput(f"rig must be a map, such as {{}}; found {brief(data['rig'])}")
    return replace(
        gain,
        u0=gain.u0 if data.get("u0") is None else vector("u0", data["u0"], gain.inputs),
        y0=gain.y0 if data.get("y0") is None else vector("y0", data["y0"], gain.outputs),
        period=_positive("period", data),
        grade=data.get("grade"),
        evidence=plain(data["evidence"]) if isinstance(data.get("evidence"), Mapping) else {},
        rig=plain(data.get("rig")),
    )


def _matrices(data: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    n = len(matrix("G1", data["G1"]))
    if n > MAX_STATES:
        raise BadInput(f"G1 has {n} states, and the limit is {MAX_STATES}. Reduce the controller's order.")
    G1, G2, K = matrix("G1", data["G1"], n, n), matrix("G2", data["G2"], n), matrix("K", data["K"], None, n)
    if G2.shape[1] <= len(K):
        raise BadInput(
            f"G2 must have a column for each input and each output; K has {len(K)} input(s), "
            f"and G2 has only {G2.shape[1]} column(s)"
        )
    return G1, G2, K


def _positive(key: str, data: Mapping[str, Any]) -> float | None:
    if data.get(key) is None:
        return None
    value = float(vector(key, data[key], 1)[0])
    if value <= 0:
        raise BadInput(f"{key} must be above 0; found {value}")
    return value


def _with_schedule(written: Gain, schedule: Schedule) -> Gain:
    """G1, G2, K and u0 follow from the schedule and y0, unless the file has been edited.

    An edit of y0 or rounding keeps the schedule, an edit of K drops it, and any other is refused.
    """
    scheduled = replace(written, schedule=schedule)
    if np.abs(np.concatenate(_errors(written, schedule, written.y0))).max() <= _EXACT:
        return scheduled
    G1, G2, K, u0 = (np.abs(part).max() for part in _errors(written, schedule, _level_of(written, schedule)))
    if max(G1, G2, K, u0) <= _ROUNDED:
        return at_level(scheduled, written.y0)
    if max(G1, G2, u0) <= _EXACT:
        return written
    raise BadInput(
        "the gain's G1, G2 or u0 no longer follows from its schedule. Undo the edit, or keep more digits: y0 "
        "alone sets the setpoint. To run only the linear controller, take the key `schedule` out."
    )


def _level_of(written: Gain, schedule: Schedule) -> Array:
    """Where the internal model and u0 are most nearly those that are written."""
    from scipy.optimize import least_squares

    def errors(y: Array) -> Array:
        G1, G2, _, u0 = _errors(written, schedule, y)
        return np.concatenate([G1, G2, u0])

    levels = schedule.tables.levels
    starts = sorted([written.y0, *levels], key=lambda y: np.abs(errors(y)).max())[:_SEARCHES]
    found = (least_squares(errors, y, x_scale=np.ptp(levels, axis=0), max_nfev=30) for y in starts)
    return min(found, key=lambda one: one.cost).x


def _errors(written: Gain, schedule: Schedule, y: Array) -> list[Array]:
    """Of G1, G2, K and u0, relative to those of the linear law at y."""
    own, given = schedule.linear_law(y), (written.G1, written.G2, written.K, written.u0)
    sizes = [*(np.abs(part).max() for part in own[:3]), np.ptp(schedule.tables.inputs, axis=0)]
    errors = ((a - b) / (np.abs(a) + _SMALL * size) for a, b, size in zip(own, given, sizes, strict=True))
    return [np.nan_to_num(error, nan=1.0).clip(-1e3, 1e3).ravel() for error in errors]


def read_gain_file(path: Path) -> Any:
    """The JSON in a gain file, not yet checked."""
    text = read_text(path, "gain file", MAX_FILE_BYTES)
    if text.count("[") + text.count("{") > MAX_LISTS:
        raise BadInput(
            f"{path} is not a gain file: it has over {MAX_LISTS:,} lists and maps. Check the path."
        )
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise BadInput(
            f"{path} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except (RecursionError, ValueError):
        raise BadInput(f"{path} is not a gain file: it nests too deeply or holds a huge number") from None


def load_gain(path: Path, running: Gain | None = None, warn: Callable[[str], None] | None = None) -> Gain:
    """Read and check a gain file. `warn` is told if its schedule does not count."""
    data = read_gain_file(path)
    try:
        gain = gain_from_dict(data, running)
    except RecursionError:
        raise BadInput(f"{path} is not a gain file: it nests too deeply") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    if warn and gain.schedule is None and data.get("schedule") is not None:
        warn(f"{path} was edited and no longer matches its schedule, so only its linear controller counts")
    return gain


def save_gain(gain: Gain, path: Path) -> None:
    """Write a gain file atomically, one key to a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in gain_to_dict(gain).items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
