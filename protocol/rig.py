"""A rig file read and checked as a whole, with its defaults filled in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from protocol.arrays import Array, finite_array, vector, weight
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.files import read_text
from protocol.rig_file import RigFile
from protocol.schema import parse_toml, validate

_MAX_BYTES = 2**20
PAPER_METHODS = ("vi", "pi", "si")


def per_channel(name: str, values: list[float] | None, count: int, default: float = 0.0) -> Array:
    """One value for each channel. A single value stands for all."""
    if values is not None and len(values) not in (1, count):
        raise BadInput(f"{name} must have one value, or one for each of {count} channel(s); found {values}")
    return np.full(count, default if values is None else values, dtype=float)


@dataclass(frozen=True, eq=False)
class Channels:
    """The part of a rig that depends on the number of outputs, which the plant may be first to tell."""

    inputs: list[dict[str, str]]  # {name, unit}
    outputs: list[dict[str, str]]
    y_min: Array  # ±inf where there is no limit
    y_max: Array
    Qy: Array | None
    R: Array | None
    setpoint: Array | None
    working_range: Array | None  # 2 x p, the least and the greatest setpoints


class Rig:
    """`file` has the keys as written; the attributes have what follows from them."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        self.folder = Path(os.path.abspath(path)).parent
        with self.blamed():
            content = parse_toml(text)
            if {"A", "B", "C"} <= content.keys():
                raise BadInput(
                    "this is a plant model, for `etaloop plant`. `etaloop init` writes a rig file."
                )
            self.file = validate(RigFile, content)
            self.period = self.file.period
            self.timeout = self.file.plant.timeout or max(0.5, 3 * self.period)
            self._read_limits()
            self._read_learning()
            self.plant_address = self._plant_address()
            self.control_endpoint = self._control_endpoint()
            self.telemetry_endpoint = self._endpoint("telemetry.endpoint", self.file.telemetry.endpoint)
            self._channels(self._implied_outputs())

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Names the rig file in any BadInput raised inside."""
        try:
            yield
        except BadInput as error:
            raise BadInput(f"{self.path}: {error}") from None

    def has_changed(self) -> bool:
        path = self.folder / self.path.name
        try:
            return path.is_file() and read_text(path, "rig file", _MAX_BYTES) != self.text
        except BadInput:
            return False

    def locate(self, path: str) -> Path:
        """A path of the rig file, which is relative to that file."""
        return self.folder / os.path.expanduser(path)

    def _read_limits(self) -> None:
        limits = self.file.limits
        self.u_min = np.array(limits.u_min)
        self.inputs = len(self.u_min)
        self.u_max = vector("limits.u_max, like limits.u_min,", limits.u_max, self.inputs)
        if (self.u_min >= self.u_max).any():
            raise BadInput(
                f"limits.u_min must be below limits.u_max; found {limits.u_min} and {limits.u_max}"
            )
        if limits.u_safe is None and ((self.u_min > 0) | (self.u_max < 0)).any():
            raise BadInput("limits.u_safe is required, since 0 is outside the input limits")
        self.u_safe = self._input("limits.u_safe", limits.u_safe or [0.0] * self.inputs)
        self.u_rate = per_channel("limits.u_rate", limits.u_rate, self.inputs, np.inf)
        if (self.u_rate <= 0).any():
            raise BadInput(f"limits.u_rate must be above 0, in input units per second; found {limits.u_rate}")

    def _input(self, name: str, values: list[float]) -> Array:
        u = vector(name, values, self.inputs)
        if ((u < self.u_min) | (u > self.u_max)).any():
            raise BadInput(
                f"{name} must lie between u_min {self.u_min.tolist()} and u_max {self.u_max.tolist()}; "
                f"found {values}"
            )
        return u

    def _read_learning(self) -> None:
        learning, excitation, model = self.file.learning, self.file.excitation, self.file.internal_model
        self.method = learning.method
        if learning.start_gain and learning.pid:
            raise BadInput("learning.start_gain and learning.pid are both start gains. Keep one.")
        if self.method == "none" and not (learning.start_gain or learning.pid):
            raise BadInput(
                'learning.method = "none" runs a start gain. Add learning.start_gain or learning.pid.'
            )
        regulation, amplitude = self.file.regulation, excitation.amplitude if excitation else None
        if (regulation.setpoint_min is None) != (regulation.setpoint_max is None):
            raise BadInput("regulation.setpoint_min and setpoint_max are the working range. Give both.")
        self.has_amplitude = amplitude is not None
        self.may_survey = regulation.setpoint_min is not None and self.method not in PAPER_METHODS
        if self.method != "none" and not (self.has_amplitude or self.may_survey):
            remedy = " Or give the working range, regulation.setpoint_min and setpoint_max."
            raise BadInput(
                "excitation.amplitude is missing. Learning needs it: the RMS of the test signal."
                + (remedy if self.method == "auto" else "")
            )
        if self.method in PAPER_METHODS and not (model.order or model.poles):
            raise BadInput(
                f'learning.method = "{self.method}" needs internal_model.order or internal_model.poles. '
                'If you do not know the order, use "auto".'
            )
        if model.poles and not all(abs(pole) < 1 for pole in model.poles):
            raise BadInput(f"internal_model.poles must lie strictly between -1 and 1; found {model.poles}")
        if model.poles and model.order not in (None, len(model.poles)):
            raise BadInput(f"internal_model.order is {model.order}, but there are {len(model.poles)} poles")
        half_range, self.amplitude = self.u_max / 2 - self.u_min / 2, np.zeros(self.inputs)
        if amplitude is not None:
            self.amplitude = self.checked_amplitude("excitation.amplitude", amplitude)
        # By default explore as near the safe input as leaves room for ξ on both sides.
        room = np.minimum(self.amplitude, half_range)
        nearest = np.clip(self.u_safe, self.u_min + room, self.u_max - room)
        self.u0 = self._input("learning.u0", learning.u0) if learning.u0 else nearest

    def checked_amplitude(self, name: str, values: list[float]) -> Array:
        amplitude, half_range = per_channel(name, values, self.inputs), self.u_max / 2 - self.u_min / 2
        if ((amplitude <= 0) | (amplitude / 2 > half_range)).any():
            raise BadInput(
                f"{name} must be above 0 and within the input range, {(2 * half_range).tolist()}; "
                f"found {values}"
            )
        return amplitude

    def surveys(self, outputs: int) -> bool:
        """Whether learning covers the working range, and not one operating point."""
        return self.may_survey and outputs == self.inputs

    def _endpoint(self, name: str, endpoint: str | None) -> str | None:
        return None if endpoint is None else resolve_endpoint(name, endpoint, self.folder)

    def _plant_address(self) -> str:
        plant = self.file.plant
        needed = "endpoint" if plant.driver == "zmq" else "port"
        foreign = ("port", "baud") if plant.driver == "zmq" else ("endpoint", "secret_key", "plant_key")
        for key in foreign:
            if getattr(plant, key) is not None:
                raise BadInput(
                    f'plant.{key} does not go with driver = "{plant.driver}", which takes {needed}'
                )
        if plant.port is not None:
            return str(self.locate(plant.port))
        endpoint = self._endpoint("plant.endpoint", plant.endpoint)
        if endpoint is None:
            raise BadInput(f'plant.{needed} is missing, and driver = "{plant.driver}" needs it')
        if not (is_local(endpoint) or plant.trusted_network or (plant.secret_key and plant.plant_key)):
            raise BadInput(
                f"plant.endpoint {endpoint} is beyond loopback, where anyone could pose as the plant. Give "
                "plant.secret_key and plant.plant_key (CURVE keys, from `etaloop keys`), or set "
                "plant.trusted_network = true."
            )
        return endpoint

    def _control_endpoint(self) -> str | None:
        control = self.file.control
        endpoint = self._endpoint("control.endpoint", control.endpoint)
        if endpoint and not (is_local(endpoint) or (control.secret_key and control.allowed_clients)):
            raise BadInput(
                f"control.endpoint {endpoint} is beyond loopback, where anyone could drive the rig. Give "
                "control.secret_key and control.allowed_clients (CURVE keys, from `etaloop keys`)."
            )
        return endpoint

    def _implied_outputs(self) -> int:
        """As many outputs as the file suggests, so that it can be checked before the plant is met."""
        file = self.file
        Qy: Any = [] if file.cost.Qy is None else np.atleast_1d(finite_array("cost.Qy", file.cost.Qy))
        lists: tuple[Any, ...] = (Qy, file.limits.y_min, file.limits.y_max, file.regulation.setpoint)
        lists += (file.regulation.setpoint_min, file.regulation.setpoint_max)
        names = (file.channels.outputs, file.channels.output_units)
        return max(1, *(len(values) for values in (*lists, *names) if values is not None))

    def channels(self, outputs: int) -> Channels:
        with self.blamed():
            return self._channels(outputs)

    def _channels(self, p: int) -> Channels:
        limits, cost, names = self.file.limits, self.file.cost, self.file.channels
        y_min = per_channel("limits.y_min", limits.y_min, p, -np.inf)
        y_max = per_channel("limits.y_max", limits.y_max, p, np.inf)
        if (y_min >= y_max).any():
            raise BadInput(
                f"limits.y_min must be below limits.y_max; found {limits.y_min} and {limits.y_max}"
            )
        wanted = self.file.regulation.setpoint
        setpoint = None if wanted is None else vector("regulation.setpoint", wanted, p)
        if setpoint is not None and ((setpoint <= y_min) | (setpoint >= y_max)).any():
            raise BadInput(f"regulation.setpoint must lie between limits.y_min and y_max; found {wanted}")
        return Channels(
            _named("input", "u", names.inputs, names.input_units, self.inputs),
            _named("output", "y", names.outputs, names.output_units, p),
            y_min,
            y_max,
            None if cost.Qy is None else weight("cost.Qy", cost.Qy, p, definite=False),
            None if cost.R is None else weight("cost.R", cost.R, self.inputs, definite=True),
            setpoint,
            self._working_range(y_min, y_max, setpoint),
        )

    def _working_range(self, y_min: Array, y_max: Array, setpoint: Array | None) -> Array | None:
        table, p = self.file.regulation, len(y_min)
        if table.setpoint_min is None:
            return None
        low = per_channel("regulation.setpoint_min", table.setpoint_min, p)
        high = per_channel("regulation.setpoint_max", table.setpoint_max, p)
        found = f"found {table.setpoint_min} and {table.setpoint_max}"
        if (low >= high).any():
            raise BadInput(f"regulation.setpoint_min must be below setpoint_max; {found}")
        if ((low <= y_min) | (high >= y_max)).any():
            raise BadInput(
                f"regulation.setpoint_min and setpoint_max must lie between limits.y_min and y_max; {found}"
            )
        if setpoint is not None and ((setpoint < low) | (setpoint > high)).any():
            raise BadInput(f"regulation.setpoint must lie between setpoint_min and setpoint_max; {found}")
        return np.array([low, high])


def _named(
    kind: str, letter: str, names: list[str] | None, units: list[str] | None, count: int
) -> list[dict[str, str]]:
    names = [f"{letter}{i + 1}" for i in range(count)] if names is None else names
    units = [""] * count if units is None else units
    for key, values in ((f"{kind}s", names), (f"{kind}_units", units)):
        if len(values) != count:
            raise BadInput(f"channels.{key} must have {count} entries, one for each {kind}; found {values}")
    if len(set(names)) != count or "" in names:
        raise BadInput(f"channels.{kind}s must give each {kind} a name of its own; found {names}")
    return [{"name": name, "unit": unit} for name, unit in zip(names, units, strict=True)]


def load_rig(path: Path) -> Rig:
    return Rig(path, read_text(path, "rig file", _MAX_BYTES))
