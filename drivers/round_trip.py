"""Whether a serial link can carry a period."""

import math

from drivers.link import LinkError
from drivers.serial_port import SerialPort

USABLE_SHARE = 0.8  # of a period that the round trip may take; the rest is for the tick and for jitter

_FASTER_BAUDS = (115200, 250000, 500000, 1000000)  # all within reach of a 16 MHz AVR
_BITS_PER_BYTE = 10
_FTDI_LATENCY = 0.016


def check_round_trip(round_trip: float, period: float, port: SerialPort, wire_bytes: int | None) -> None:
    """Refuse a period that is too short. `wire_bytes` go to and fro; None if the baud rate is fixed."""
    if round_trip <= USABLE_SHARE * period:
        return
    remedies = [f"Set period = {_round_up(1.1 * round_trip / USABLE_SHARE):g} or more"]
    bits = _BITS_PER_BYTE * (wire_bytes or 0)
    latency = round_trip - bits / port.baud
    if bits and latency > -0.1 * round_trip:  # else the baud rate is only a name, as on native USB
        for baud in _FASTER_BAUDS:
            if baud > port.baud and latency + bits / baud <= USABLE_SHARE * period:
                remedies.append(f"or set baud = {baud}, in the rig file and in the sketch")
                break
    hint = ""
    if not port.low_latency and 0.75 * _FTDI_LATENCY < latency < 1.5 * _FTDI_LATENCY:
        hint = " If the adapter is an FTDI, write 1 to its latency_timer under /sys/bus/usb-serial/devices."
    raise LinkError(
        f"the link cannot carry a period of {period:g} s: a round trip on {port.path} at {port.baud} baud "
        f"takes {1000 * round_trip:.1f} ms, and may take {USABLE_SHARE:.0%} of a period. "
        f"{', '.join(remedies)}.{hint}"
    )


def _round_up(value: float) -> float:
    """To two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step) * step
