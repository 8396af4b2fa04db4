"""A sweep's result with known contents, from python-control."""

import control
import numpy as np

from tests.analysis.run_logs import PERIOD

HERTZ = np.geomspace(0.2, 40, 24)


def _tables(P, gain):
    z = np.exp(2j * np.pi * HERTZ * PERIOD)
    plant = np.moveaxis(P(z, squeeze=False), -1, 0)
    loop = gain * (0.1 + 0.03 / (z - 1))[:, None, None] / z[:, None, None] * plant[:, : P.ninputs]
    values = {"plant": plant, "loop": loop, "sensitivity": np.linalg.inv(np.eye(P.ninputs) + loop)}
    return {
        name: {"magnitude": abs(x).tolist(), "phase": np.degrees(np.unwrap(np.angle(x), axis=0)).tolist()}
        for name, x in values.items()
    }


def swept(tick=0, k=0, inputs=("heater",), outputs=("temperature",), gain=1.0, **changes):
    """The plant is 1.2 times its model. Noise spoils the three highest frequencies of the first path."""
    m, p = len(inputs), len(outputs)
    P = control.ss(0.8 * np.eye(m), 0.5 * np.eye(m), np.eye(p, m) + 0.2, 0, PERIOD)
    measured, doubt = _tables(1.2 * P, gain), np.full((len(HERTZ), p, m), None)
    doubt[-3:, 0, 0], doubt[4, -1, -1] = "noise", "nonlinearity"
    for table in measured.values():
        table["error"] = (np.ones_like(table["phase"]) * HERTZ[:, None, None] / 100).tolist()
    return {
        "k": k, "tick": tick, "seconds": 1.0, "period": PERIOD, "setpoint": [1.0] * m, "amplitude": [0.1] * m,
        "inputs": [{"name": name, "unit": "V"} for name in inputs],
        "outputs": [{"name": name, "unit": "°C"} for name in outputs],
        "frequency": HERTZ.tolist(), "gain_margin": 4.25, "phase_margin": 51.0, "sensitivity_peak": 1.45,
        "doubt": doubt.tolist(), "warnings": [], **measured,
        "model": _tables(P, gain) | {"gain_margin": None, "phase_margin": 63.0, "sensitivity_peak": 1.25},
    } | changes  # fmt: skip
