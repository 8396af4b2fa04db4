"""Recordings with the faults that people make, and sound ones that resemble them. Shared with a benchmark."""

import numpy as np
from scipy import signal

from controller.learning.record import Record

ROWS = 1000


def input_signal(kind, rng, rows=ROWS):
    time = np.arange(rows)
    half_period = int(rng.integers(10, 60))
    match kind:
        case "white":
            return rng.standard_normal(rows)
        case "smooth":
            return signal.lfilter([0.1], [1, -1.4, 0.49], rng.standard_normal(rows)) * 3
        case "prbs":
            bits = signal.max_len_seq(9, rng.integers(2, size=9) | np.eye(9, dtype=int)[0], rows)[0]
            return 2.0 * bits.repeat(int(rng.integers(1, 6)))[:rows] - 1
        case "steps":
            return rng.choice([-1.0, 1.0], rows).repeat(20)[:rows]
        case "square":
            return np.where(time // half_period % 2, 1.0, -1.0)
        case "staircase":
            return np.abs(time // half_period % 8 - 4.0) / 2 - 1
        case "chirp":
            return signal.chirp(time, 0.001, rows, 0.3).round(3)


SIGNALS = ("white", "smooth", "prbs", "steps", "square", "staircase", "chirp")


def in_open_loop(rig, kind, seed, rows=ROWS):
    rng = np.random.default_rng(seed)
    u = np.column_stack([input_signal(kind, rng, rows) for _ in rig.B.T])
    return rig.record(rows, seed, excitation=u)


def read_late(record):
    """As a program logs it that sets u, waits, and then reads y."""
    return Record(record.u[:-1], record.y[1:])


def under_feedback(rig, law, seed, excitation=1.0, rows=ROWS):
    """A program reads y, works out u from it, and logs both in one row. Output j is paired with input j."""
    rng, m = np.random.default_rng(seed), rig.B.shape[1]
    u = excitation * rng.standard_normal((rows, m))
    y = rig.noise * rng.standard_normal((rows, len(rig.C)))
    x = np.zeros(len(rig.A))
    for k in range(rows):
        y[k] += rig.C @ x
        u[k] += law(y[: k + 1, :m])
        x = rig.A @ x + rig.B @ u[k] + rig.E @ rng.standard_normal(rig.E.shape[1])
    return Record(u, y)


LAWS = {
    "gentle": lambda y: -0.2 * y[-1],
    "p": lambda y: -1.5 * y[-1],
    "pi": lambda y: -y[-1] - 0.05 * y.sum(axis=0),
    "pd": lambda y: -y[-1] - 3 * (y[-1] - y[-2:][0]),
    "relay": lambda y: -np.sign(y[-1] - (len(y) // 70 % 2 - 0.5) / 2),
}


def dead_sensor(kind, u, rng, pick_up=1.0):
    """What a sensor that is not on the plant reads, while the input `u` leaks into it faintly."""
    rows, leak = len(u), pick_up * np.r_[0, u[:-1]] / u.std()
    noise = rng.standard_normal(rows)
    match kind:
        case "flickering":
            return np.where(rng.random(rows) < 0.03 + 0.015 * np.sign(leak), 2.0, 3.0)
        case "railed":
            return np.minimum(np.round(1024 + noise + 0.15 * leak), 1023)
        case "noisy":
            return noise + 0.12 * leak
        case "floating":
            wander = signal.lfilter([1], [1, -0.995], noise)
            return wander + 0.08 * wander.std() * leak + 0.3 * rng.standard_normal(rows)
        case "charging":
            return signal.lfilter([1], [1, -0.8], noise + 0.05 * leak)
        case "humming":
            return np.sin(rng.uniform(0.3, 3) * np.arange(rows)) + 0.05 * (noise + leak)


DEAD_SENSORS = ("flickering", "railed", "noisy", "floating", "charging", "humming")
