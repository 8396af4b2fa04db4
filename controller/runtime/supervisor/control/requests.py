"""Reading the fields of a control request. Each raises BadInput, with the field's name."""

import numpy as np

from protocol.arrays import Array, brief, finite_array, vector
from protocol.channels import checked_rate, held_name
from protocol.control_messages import MAX_PROFILE_POINTS, Message
from protocol.errors import BadInput
from protocol.rig import Rig
from protocol.roles import Roles

_LONGEST_BLEND = 1_000_000  # ticks
_LONGEST_PROFILE = 1e9  # seconds
_MOST_TURNS = 1e6
_SHORTEST_ROUND = 2  # ticks, of a profile that repeats
_TICK_DIGITS = 6  # so that 0.3 s at a period of 0.1 s is three ticks, and not a hair over


def flag(request: Message, name: str) -> bool:
    value = request.get(name)
    if value is not None and type(value) is not bool:
        raise BadInput(f"{name} must be true or false; found {brief(value)}")
    return bool(value)


def count(request: Message, name: str, default: int, most: int) -> int:
    value = default if request.get(name) is None else request[name]
    if type(value) is not int or not 0 <= value <= most:
        raise BadInput(f"{name} must be a whole number of ticks from 0 to {most}; found {brief(value)}")
    return value


def blend(request: Message) -> int:
    return count(request, "blend", 0, _LONGEST_BLEND)


def amplitude(request: Message, rig: Rig) -> Array | None:
    given = request.get("amplitude")
    return None if given is None else rig.checked_amplitude("amplitude", vector("amplitude", given).tolist())


def setpoint(request: Message, roles: Roles, period: float) -> tuple[Array, int, bool, Array | None]:
    y, step = vector(held_name("the setpoint y", roles), request.get("y"), len(roles.held)), None
    if request.get("rate") is not None:
        step = checked_rate("rate", vector("rate", request["rate"]).tolist(), roles) * period
    return _countable(y, roles), blend(request), flag(request, "force"), step


def profile(request: Message, roles: Roles, period: float) -> tuple[Array, Array, bool]:
    t, repeat, held = _times(request.get("t")), flag(request, "repeat"), len(roles.held)
    y = finite_array("the profile's y", request.get("y"), "a row of setpoints for each time")
    y = y[:, None] if y.ndim == 1 and held == 1 else y
    if y.shape != (len(t), held):
        raise BadInput(
            f"the profile's y must have a row for each of its {len(t)} time(s), with a value for each of "
            f"{held} held output(s); found shape {y.shape}"
        )
    ticks = np.round(t / period, _TICK_DIGITS)
    if repeat and ticks[-1] < _SHORTEST_ROUND:
        raise BadInput(
            f"a profile that repeats must last at least {_SHORTEST_ROUND} periods, "
            f"{_SHORTEST_ROUND * period:g} s; this one lasts {t[-1]:g} s"
        )
    return _countable(y, roles), ticks, repeat


def _countable(y: Array, roles: Roles) -> Array:
    wrap = np.array(roles.wrap)[roles.held]
    if ((wrap > 0) & (np.abs(y) > _MOST_TURNS * wrap)).any():
        raise BadInput(f"an angle may be at most {_MOST_TURNS:,.0f} turns; found {np.abs(y).max():g}")
    return y


def _times(value: object) -> Array:
    t = vector("the profile's t", value)
    if not len(t):
        raise BadInput("the profile has no points. Give a time in t, and a row of y for each.")
    if len(t) > MAX_PROFILE_POINTS:
        raise BadInput(
            f"the profile has {len(t):,} points, and the limit is {MAX_PROFILE_POINTS:,}. Keep only its "
            "corners: straight lines join them."
        )
    for i in np.flatnonzero(t[1:] <= t[:-1]):
        raise BadInput(
            f"the profile's times must rise; point {i + 2} is at {t[i + 1]:g} s, after {t[i]:g} s. For a "
            "step, put two points one period apart."
        )
    if t[0] < 0 or t[-1] > _LONGEST_PROFILE:
        raise BadInput(
            f"the profile's times must be from 0 to {_LONGEST_PROFILE:g} s; found {t[0]:g} to {t[-1]:g}"
        )
    return t
