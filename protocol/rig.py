"""A rig file read and checked as a whole, with its defaults filled in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from protocol.arrays import Array, vector
from protocol.channels import Channels, channels_of, implied_outputs, per_channel
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.files import read_text
from protocol.rig_file import RigFile
from protocol.schema import parse_toml, validate

_MAX_BYTES = 2**20
_LONGEST_HOLD = 1_000_000
ON_LEVEL = 1e-6  # of a step: as near as a rounded decimal comes to an actuator's level
PAPER_METHODS = ("vi", "pi", "si")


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
            self.control_endpoint = self._control_endpoint()
            self.telemetry_endpoint = self._endpoint("telemetry.endpoint", self.file.telemetry.endpoint)
            channels_of(self.file, implied_outputs(self.file))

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
        self._read_levels()

    def _read_levels(self) -> None:
        limits = self.file.limits
        step = self.u_resolution = per_channel("limits.u_resolution", limits.u_resolution, self.inputs)
        self.u_hold = per_channel("limits.u_hold", limits.u_hold, self.inputs)
        if ((step < 0) | (step / 2 > (self.u_max / 2 - self.u_min / 2) * (1 + ON_LEVEL))).any():
            raise BadInput(
                "limits.u_resolution must be a step of at most u_max − u_min, or 0 for an input that takes "
                f"any value; found {limits.u_resolution}"
            )
        if (self.u_hold < 0).any() or (self.u_hold > _LONGEST_HOLD).any():
            raise BadInput(
                f"limits.u_hold must be from 0 to {_LONGEST_HOLD:,} seconds; found {limits.u_hold}"
            )
        if self.u_hold.any() and not step.any():
            raise BadInput(
                "limits.u_hold is for an actuator that has levels. Add limits.u_resolution: for a relay, "
                "that is u_max − u_min."
            )
        with np.errstate(all="ignore"):
            levels = ((self.u_safe - self.u_min) / step)[step > 0]
        if not (np.abs(levels - np.round(levels)) < ON_LEVEL).all():
            raise BadInput(
                f"limits.u_safe must be u_min plus a multiple of u_resolution; found {self.u_safe.tolist()}"
            )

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
        if self.method in PAPER_METHODS and {"disturbance", "monitor"} & set(self.file.channels.roles or ()):
            raise BadInput(
                f'learning.method = "{self.method}" feeds every output back, so channels.roles can have no '
                'disturbance or monitor. Use "auto".'
            )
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
        roles = self.file.channels.roles or ["held"] * outputs
        return self.may_survey and roles.count("held") <= self.inputs

    def _endpoint(self, name: str, endpoint: str | None) -> str | None:
        return None if endpoint is None else resolve_endpoint(name, endpoint, self.folder)

    def _control_endpoint(self) -> str | None:
        control = self.file.control
        endpoint = self._endpoint("control.endpoint", control.endpoint)
        if endpoint and not (is_local(endpoint) or (control.secret_key and control.allowed_clients)):
            raise BadInput(
                f"control.endpoint {endpoint} is beyond loopback, where anyone could drive the rig. Give "
                "control.secret_key and control.allowed_clients (CURVE keys, from `etaloop keys`)."
            )
        return endpoint

    def channels(self, outputs: int) -> Channels:
        with self.blamed():
            return channels_of(self.file, outputs)


def load_rig(path: Path) -> Rig:
    return Rig(path, read_text(path, "rig file", _MAX_BYTES))
