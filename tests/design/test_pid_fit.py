"""The law that the search for a PID plays with."""

from dataclasses import replace

import control
import numpy as np
import pytest

from controller.design.pid_fit.forms import COMMON_FORMS
from controller.design.pid_fit.law import Pids, RunningPids
from tests.support.range_models import limits_for


def test_the_running_law_is_its_transfer_function_in_each_common_form():
    kp, ki, kd, lag = 2.0, 0.1, 6.0, 1.5
    pids, limits = (
        Pids(*np.reshape([kp, ki, kd, lag], (4, 1, 1))),
        replace(limits_for(), u_min=np.array([-10.0])),
    )
    u = rest = np.zeros((1, 1))
    running, inputs = RunningPids(pids, COMMON_FORMS, limits, [0], rest, rest), []
    for y in (readings := np.random.default_rng(0).normal(size=40)):
        inputs.append(u := running(u, rest + y, rest + 1))
    z = control.tf("z")
    s = 1 - 1 / z
    smoothing = 1 / (lag * s + 1)
    forward = (z - 1) / (lag * (z - 1) + 1)
    forms = [
        (kp + kd * s * smoothing, ki / s),
        (kp + kd * forward, ki / s),
        ((kp + kd * s) * smoothing, ki / s / z),
    ]
    for ours, (direct, integral) in zip(np.squeeze(inputs).T, forms, strict=True):
        wanted = kp + control.forced_response(integral, U=1 - readings).outputs
        assert ours == pytest.approx(wanted - control.forced_response(direct, U=readings).outputs)
