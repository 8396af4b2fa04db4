"""Recordings in which the sensor was open for a while, and sound ones that look a little like them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.learning.auto import learn_from_recording
from controller.learning.record import Record
from protocol.roles import Roles

N = 1500
RANDOM = np.random.default_rng(0)
U = RANDOM.choice([0.0, 100.0], N // 5).repeat(5)
Y = 20 + lfilter([0, 0.04], [1, -0.98], U) + RANDOM.normal(0, 0.1, N)


def learned(u, y, breaks=()):
    return learn_from_recording(Record(u[:, None], y[:, None], breaks), None, None, period=1, roles=Roles())


@pytest.mark.parametrize(
    ("rows", "shown"),
    [
        (np.r_[700:820], 1023.75),
        (np.r_[500:503, 640:644], -127.0),
        (np.r_[:60, N - 90 : N], 1023.75),
        (np.r_[300:400], 0.0),
        (np.r_[300:500], Y[299] + 0.01),
        (np.r_[300:400], RANDOM.normal(900, 30, 100)),
    ],
)
def test_the_rows_of_an_open_sensor_are_left_out(rows, shown):
    y = Y.copy()
    y[rows] = shown
    gain = learned(U, y)
    assert gain.evidence["samples"] == N - len(rows) and "stuck or wild" in gain.evidence["hints"][0]
    kept = np.delete(np.arange(N), rows)
    cut = learned(U[kept], Y[kept], tuple(np.flatnonzero(np.diff(kept) > 1) + 1))
    assert np.array_equal(gain.K, cut.K)


@pytest.mark.parametrize("pole", [0, 0.2, 0.6])
def test_a_plant_that_settles_at_once_loses_no_rows(pole):
    u = np.random.default_rng(1).choice([0.0, 1.0], 40).repeat(np.random.default_rng(2).integers(20, 60, 40))
    y = lfilter([0, 0, 0, 1 - pole], [1, -pole], u) + np.random.default_rng(3).normal(0, 0.002, len(u))
    assert learned(u, np.maximum(y, 0.01)).evidence["samples"] == len(u)


def test_trials_at_other_levels_lose_no_rows():
    y = Y + 900 * (np.arange(N) // 500 == 1)
    assert learned(U + 450 * (np.arange(N) // 500 == 1), y, (500, 1000)).evidence["samples"] == N
