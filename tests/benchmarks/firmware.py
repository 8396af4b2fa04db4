"""The example sketch's size, and its timing at each baud rate, on an emulated 16 MHz ATmega328P.

Times are the chip's own, with a host that takes none, so they are the same on every machine.
"""

import math

import numpy as np

from drivers.serial_port import USABLE_SHARE
from protocol import serial_messages as wire
from protocol.serial_frames import FRAME_OVERHEAD
from tests.hardware.toolchain import build_sketch, flash_and_ram
from tests.hardware.uno import InstantHost

BAUDS = (9600, 57600, 115200, 250000, 500000, 1000000)
TICKS = 300


def round_trip(host):
    start = host.uno.time
    host.input(0, 0.0, wire.PROBE)
    assert host.receive()[0] == wire.ECHO
    return host.uno.time - start


def run_at(host, period, delays):
    """Answer each sample after its delay. Gives the count of late inputs, and the edges' spread."""
    host.hello(period, timeout=1.0)
    late, edges = 0, []
    for k, delay in enumerate(delays):
        host.input(k, 0.5)
        late += host.sample()[:2] != (k, k)
        edges.append(host.uno.last_conversion)
        host.uno.run(delay)
    return late, np.ptp((np.array(edges) - edges[0] + period / 2) % period)


def main():
    wire_bits = 10 * (wire.input_layout(1).size + wire.sample_layout(1, 1).size + 2 * FRAME_OVERHEAD)
    print("   baud  round trip  over wire time  highest rate  late inputs  jitter")
    stack = 0
    for baud in BAUDS:
        host = InstantHost(build_sketch(("115200", str(baud)))).boot()
        seconds = float(np.median([round_trip(host) for _ in range(11)]))
        period = math.ceil(1e6 * seconds / USABLE_SHARE) / 1e6
        late, _ = run_at(host, period, np.zeros(TICKS))
        # The worst jitter comes of an input that is being decoded just at the edge.
        _, jitter = run_at(host, period, np.random.default_rng(1).uniform(0, 2 * (period - seconds), TICKS))
        stack = max(stack, host.uno.stack_used)
        print(
            f"{baud:7}  {1e3 * seconds:7.2f} ms  {seconds * baud / wire_bits:13.2f}x  "
            f"{math.floor(1 / period):9} Hz  {late:4} of {TICKS}  {1e6 * jitter:3.0f} µs"
        )
    flash, ram = flash_and_ram(build_sketch())
    print(f"flash {flash} bytes; RAM {ram} bytes, and {stack} of stack")


if __name__ == "__main__":
    main()
