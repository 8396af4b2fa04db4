"""What a gain records of the rig that it is for, and what differs on another. See docs/protocols.md."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from controller.model.gain import Gain
from protocol.arrays import brief, plain
from protocol.rig import Rig

_OF_CHANNELS = ("inputs", "input_units", "outputs", "output_units", "wrap", "roles")
_OF_LIMITS = ("u_min", "u_max")
_ROUNDING = 1e-5


def rig_record(rig: Rig, outputs: int) -> dict[str, Any]:
    """What the rig file leaves unsaid is left out, so that naming a channel later costs no gain."""
    record = {key: getattr(rig.file.channels, key) for key in _OF_CHANNELS}
    record |= {"roles": rig.channels(outputs).roles.names} | {key: getattr(rig, key) for key in _OF_LIMITS}
    return dict(plain({key: value for key, value in record.items() if value is not None}))


def differences(gain: Gain, rig: Rig) -> Iterator[str]:
    then, now = _recorded(gain), rig_record(rig, gain.outputs)
    for table, keys in (("channels", _OF_CHANNELS), ("limits", _OF_LIMITS)):
        for key in (key for key in keys if key in then and not _alike(then[key], now.get(key))):
            yield f"{table}.{key} was {brief(then[key])}, and is {now.get(key, 'not given')} here"


def _recorded(gain: Gain) -> dict[str, Any]:
    """A gain for a whole range that has no record still has its input range, in its plant."""
    if gain.rig is None and gain.plant and (gain.schedule or gain.plant.doubt is not None):
        return dict(zip(_OF_LIMITS, gain.plant.tables.inputs[[0, -1]].tolist(), strict=True))
    return gain.rig or {}


def _alike(then: Any, now: Any) -> bool:
    with suppress(TypeError, ValueError):
        return np.shape(then) == np.shape(now) and np.allclose(then, now, rtol=_ROUNDING, atol=0)
    return bool(then == now)
