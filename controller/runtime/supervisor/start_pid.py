"""The rig file's `learning.pid` as a gain."""

from typing import Any

import numpy as np

from controller.design.pid import pid_gain
from controller.model.gain import Gain
from protocol.arrays import Array, brief
from protocol.channels import per_channel
from protocol.errors import BadInput
from protocol.rig import Rig
from protocol.rig_file import PidTable
from protocol.roles import Roles


def outputs_of_pid(pid: PidTable, inputs: int) -> int:
    """As many as its numbers suggest."""
    return max(inputs, *(np.shape(term)[-1] for term in (pid.kp, pid.ki, pid.kd)))


def start_pid(pid: PidTable, rig: Rig, roles: Roles) -> Gain:
    kp, ki, kd = (_term(f"learning.pid.{k}", getattr(pid, k), rig.inputs, roles) for k in ("kp", "ki", "kd"))
    y0 = np.zeros(len(roles.names))
    given = slice(None) if len(pid.setpoint) == len(y0) else roles.held
    y0[given] = per_channel("learning.pid.setpoint", pid.setpoint, len(y0[given]))
    return pid_gain(kp, ki, kd, period=rig.period, u0=rig.u0, y0=y0, derivative_filter=pid.derivative_filter)


def _term(name: str, value: Any, inputs: int, roles: Roles) -> Array:
    """m x p. A list pairs the held outputs with the inputs, or sums the outputs into the only input."""
    given, term = np.array(value, dtype=float), np.zeros((inputs, len(roles.names)))
    if given.ndim == 1 and len(given) in (1, inputs) and len(roles.held) == inputs:
        term[range(inputs), roles.held] = given
        return term
    for columns in (list(range(len(roles.names))), roles.fed_back):
        if np.atleast_2d(given).shape == (inputs, len(columns)):
            term[:, columns] = given
            return term
    if given.shape == (1,) and not given[0]:
        return term
    raise BadInput(
        f"{name} must have one value, or one for each of {inputs} channel(s), where a PID pairs each "
        f"output with one input. To sum {len(roles.fed_back)} output(s), give a row for each input, with a "
        f"number for each output. Found {brief(value)}"
    )
