"""A gain as a JSON file."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.model.gain import MAX_STATES, Gain, Predictor, at_level
from controller.model.schedule import LinearLaw, Schedule, schedule_from_dict
from protocol.arrays import Array, brief, matrix, plain, vector
from protocol.errors import BadInput
from protocol.files import read_text, write_atomically
from protocol.roles import Roles, checked_roles

FORMAT = 1
MAX_FILE_BYTES, MAX_LISTS = 16 * 2**20, 200_000
_EXACT, _ROUNDED = 1e-6, 5e-4  # by how much a law may depart from its schedule; slopes magnify rounding


def gain_to_dict(gain: Gain) -> dict[str, Any]:
    """The content of a gain file."""
    content = {"format": FORMAT} | {part.name: getattr(gain, part.name) for part in fields(gain)}
    if gain.predictor:
        parts = vars(gain.predictor).items()
        content["predictor"] = {k: v for k, v in parts if v is not None or k == "integral_rate"}
    content["schedule"] = vars(gain.schedule) if gain.schedule else None
    content["evidence"] = gain.evidence or None
    content["roles"] = None if gain.roles.all_held else gain.roles.names
    content["wrap"] = gain.roles.wrap if any(gain.roles.wrap) else None
    return plain({key: value for key, value in content.items() if value is not None})


def gain_from_dict(data: Any, running: Gain | None = None) -> Gain:
    """Check a gain file's content. One with K alone takes the internal model of `running`."""
    if not isinstance(data, Mapping):
        raise BadInput(f"a gain must be a map with G1, G2 and K; found {brief(data)}")
    version = data.get("format", FORMAT)
    if type(version) not in (int, float):
        raise BadInput(f"format must be the number {FORMAT}; found {brief(version)}")
    if version != FORMAT:
        raise BadInput(
            f"the gain has format {brief(version)}, and this etaloop reads {FORMAT}. Upgrade etaloop."
        )
    inherits = running if "G1" not in data and "G2" not in data else None
    for key in ("K",) if inherits else ("G1", "G2", "K"):
        if key not in data:
            raise BadInput(f"the gain has no {key}. A gain needs G1, G2 and K.")
    if inherits:
        G1, G2, u0, y0 = inherits.G1, inherits.G2, inherits.u0, inherits.y0
        K = matrix("K", data["K"], inherits.inputs, inherits.states)
    else:
        G1, G2, K = _matrices(data)
        u0, y0 = np.zeros(len(K)), np.zeros(G2.shape[1] - len(K))
    if data.get("u0") is not None:
        u0 = vector("u0", data["u0"], len(u0))
    if data.get("y0") is not None:
        y0 = vector("y0", data["y0"], len(y0))
    if data.get("grade") not in (None, "firm", "provisional"):
        raise BadInput(f'grade must be "firm" or "provisional"; found {brief(data["grade"])}')
    roles = inherits.roles if inherits else checked_roles(data.get("roles"), data.get("wrap"), len(y0))
    predictor = inherits.predictor if inherits else None
    if data.get("predictor") is not None:
        predictor = _predictor(data["predictor"], len(G1), len(u0), roles)
    evidence = plain(data["evidence"]) if isinstance(data.get("evidence"), Mapping) else {}
    period, grade = _positive("period", data), data.get("grade")
    if not isinstance(data.get("rig"), Mapping | None):
        raise BadInput(f"rig must be a map, such as {{}}; found {brief(data['rig'])}")
    gain = Gain(
        G1, G2, K, u0, y0, period, grade, predictor, evidence, roles=roles, rig=plain(data.get("rig"))
    )
    if data.get("schedule") is None:
        return gain
    if predictor is None:
        return gain  # whoever took the model out means the linear controller
    schedule = schedule_from_dict(data["schedule"], gain.states, gain.inputs, roles)
    with np.errstate(all="ignore"):
        return _with_schedule(gain, schedule)


def _with_schedule(gain: Gain, schedule: Schedule) -> Gain:
    """G1, G2, K and u0 follow from the schedule and y0, but a file may have been rounded or edited."""
    written, scheduled = LinearLaw(gain.G1, gain.G2, gain.K, gain.u0), replace(gain, schedule=schedule)
    if max(schedule.departures(written, gain.y0)) <= _EXACT:
        return scheduled
    G1, G2, K, u0 = schedule.departures(written, schedule.level_of(written, gain.y0))
    if max(G1, G2, K, u0) <= _ROUNDED:
        return at_level(scheduled, gain.y0)
    if max(G1, G2, u0) <= _EXACT:
        return gain  # whoever edits K alone means the linear controller
    raise BadInput(
        "the gain's G1, G2 or u0 no longer follows from its schedule. Undo the edit, or keep more digits: y0 "
        "alone sets the setpoint. To run only the linear controller, take the key `schedule` out."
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


def _predictor(data: Any, n: int, m: int, roles: Roles) -> Predictor:
    if not isinstance(data, Mapping):
        raise BadInput(f"predictor must be a map; found {brief(data)}")
    p, hold, learned = len(roles.names), data.get("longest_hold"), data.get("learned_range")
    if learned is not None:
        learned = matrix("predictor.learned_range", learned, 2, len(roles.held))
        if not (learned[0] < learned[1]).all():
            raise BadInput("predictor.learned_range must have the least setpoints, then the greatest")
    return Predictor(
        matrix("predictor.C", data.get("C"), p, n),
        matrix("predictor.innovation", data.get("innovation"), p, p),
        vector("predictor.u_spread", data.get("u_spread"), m),
        vector("predictor.y_spread", data.get("y_spread"), p),
        _positive("integral_rate", data),
        None if hold is None else vector("predictor.longest_hold", hold, p),
        learned,
        None if data.get("breakaway") is None else vector("predictor.breakaway", data["breakaway"], m),
    )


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
