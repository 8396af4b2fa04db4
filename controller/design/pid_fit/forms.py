"""The ways in which tools run a PID. docs/export.md names the source of each firmware's figures."""

import math
from typing import NamedTuple


class Form(NamedTuple):
    """By default, that of `learning.pid`: a backward-Euler filter, and an integral that tracks the input."""

    lag: float | None = None  # ticks: a filter that the tool fixes
    forward_euler: bool = False
    filters_reading: bool = False  # for the proportional term too, and integrates a sample later
    derivative: bool = True
    clamps: bool = False  # the integral is kept to the input's range, and tracks nothing
    on_reading: bool = False  # the proportional term ignores the setpoint, and is summed into the integral
    freezes: bool = False  # the integral stands still while the input is at a limit
    band: float = math.inf  # a larger error gives the least or the greatest input, and clears the integral


# The plain numbers must be sound in each. The first is the one that is stated.
COMMON_FORMS = (Form(), Form(forward_euler=True, clamps=True), Form(filters_reading=True))
SHORTEST_FILTER = 1.0  # ticks: below this a forward-Euler filter rings, and below half of it, it diverges
FULL_SCALE = 255  # every firmware's greatest input
_DELAY = 1.5  # periods from a reading to the middle of its input, in the daemon and in a printer's firmware
_NOISE_SLACK = 2.0  # by which a firmware's derivative may amplify noise more than the rehearsal shows


class Firmware(NamedTuple):
    period: float  # seconds
    smoothing: float  # seconds: in each period, the derivative moves period/smoothing of the way
    variants: tuple[Form, ...]
    for_heaters: bool = False

    def forms(self, tick: float) -> tuple[Form, ...]:
        """As near as a model with ticks of that many seconds can show it."""
        lag, quiet = max(self.smoothing / tick - 1, 0.0), _NOISE_SLACK * self.smoothing >= tick
        return tuple(form._replace(lag=lag, derivative=quiet, clamps=True) for form in self.variants)

    def staleness(self, tick: float) -> int:
        """If it is the slower: for how many ticks more a reading must be kept, to be as late on average."""
        return max(round(2 * _DELAY * (self.period / tick - 1)), 0)


def firmwares(tick: float) -> dict[str, Firmware]:
    # SetSampleTime takes whole milliseconds in an int, which has 16 bits on an AVR.
    sample_time = min(max(math.floor(round(1000 * tick, 6)), 1), 30_000) / 1000
    marlin = 16 * 10 / 976.5625  # PID_dT on a 16 MHz AVR; 32-bit boards are 2 % quicker
    return {
        "arduino": Firmware(sample_time, sample_time, (Form(on_reading=True),)),
        # An analogue sensor's period, and the smooth_time that the export prints with the numbers.
        "klipper": Firmware(0.3, 2.0, (Form(freezes=True),), for_heaters=True),
        # PID_K1 is 0.95, and PID_FUNCTIONAL_RANGE is 10 or 20 in most configurations.
        "marlin": Firmware(marlin, marlin / (1 - 0.95), (Form(band=10.0), Form(band=20.0)), for_heaters=True),
    }
