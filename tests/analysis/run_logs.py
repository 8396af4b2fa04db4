"""Run logs with chosen contents, written by the real writer."""

import numpy as np

from protocol.runlog import RunLogWriter

START_NS = 1_700_000_000 * 10**9
PERIOD = 0.01


def header(inputs=("heater",), outputs=("temperature",), **changes):
    m, p = len(inputs), len(outputs)
    return {
        "version": "0.1.0",
        "rig": "rig.toml",
        "period": PERIOD,
        "clock": "host",
        "lockstep": False,
        "driver": "zmq",
        "inputs": [{"name": name, "unit": "V"} for name in inputs],
        "outputs": [{"name": name, "unit": "°C"} for name in outputs],
        "limits": {"u_min": [-9] * m, "u_max": [9] * m, "u_safe": [0] * m, "y_min": None, "y_max": None},
        "roles": ["held"] * p,
        "wrap": [0.0] * p,
        "u_resolution": [0.0] * m,
        "Qy": 100 * np.eye(p),
        "R": 2 * np.eye(m),
        **changes,
    }


def time_of(k):
    return START_NS + k * round(PERIOD * 1e9)


def ticks(u, y, first=0, state="exploring", follows=True, xi=None):
    u, y = (np.reshape(values, (len(values), -1)) for values in (u, y))
    xi = u * (state == "exploring") if xi is None else xi
    rows = zip(range(first, first + len(u)), u.tolist(), y.tolist(), xi.tolist(), strict=True)
    return [(time_of(k), k, state, follows or k > first, 3.0, 50.0, u, y, xi, None) for k, u, y, xi in rows]


def write_log(path, *parts, head=None, finish=True, rig_text="period = 0.01\n"):
    """Each part is a list of ticks or a (topic, message) pair, and is flushed."""
    with path.open("wb") as file:
        writer = RunLogWriter(file, rig_text, head or header())
        for part in parts:
            if isinstance(part, list):
                writer.ticks(part)
            else:
                writer.event(part[0], time_of(part[1]["k"]), part[1])
            writer.flush()
        if finish:
            writer.finish()
    return path


def first_order_data(samples, seed=0, noise=0.02):
    """y⁺ = 0.8·y + 0.5·u, with sensor noise."""
    from scipy.signal import lfilter

    random = np.random.default_rng(seed)
    u = random.normal(size=samples)
    return u, lfilter([0, 0.5], [1, -0.8], u) + noise * random.normal(size=samples)
