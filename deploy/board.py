"""A driver for deploy/python.toml. It plays a small heater: replace each body with your hardware's calls."""

import random

temperature = 20.0


def read() -> list[float]:
    """The outputs, now."""
    return [temperature + random.gauss(0.0, 0.02)]


def write(u: list[float]) -> None:
    """Apply the inputs, and hold them until the next call."""
    global temperature
    temperature += (20.0 + 80.0 * u[0] - temperature) / 40.0
