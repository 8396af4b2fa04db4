"""The example sketch on a stand-in for each core that simavr cannot run."""

import subprocess
from urllib.parse import urlparse

import pytest

from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from tests.hardware.toolchain import LIBRARY, build_on_stand_in

VOLTS, DUTY = 2.0, 0.6
ESP_FLASH_PINS = range(6, 12)

# A core's own macros, the ADC's full scale in volts, its bits at power-up, the range of PWM, and the port.
CORES = {
    "ESP32": ("ARDUINO_ARCH_ESP32 SETS_BITS", 3.1, 12, 255, "Uart"),
    "ESP8266 before version 3": ("ARDUINO_ARCH_ESP8266", 3.3, 10, 1023, "Uart"),
    "SAMD": ("ARDUINO_ARCH_SAMD SETS_BITS", 3.3, 10, 255, "Usb"),
    "RP2040": ("ARDUINO_ARCH_RP2040 SETS_BITS", 3.3, 10, 255, "Usb"),
    "Due": ("ARDUINO_ARCH_SAM SETS_BITS", 3.3, 10, 255, "Uart"),
    "Teensy 3": ("TEENSYDUINO SETS_BITS", 3.3, 10, 255, "Usb"),
    "UNO R4 Minima": ("ARDUINO_ARCH_RENESAS_UNO SETS_BITS", 5.0, 10, 255, "Usb"),
    "UNO R4 WiFi": ("ARDUINO_UNOR4_WIFI SETS_BITS", 5.0, 10, 255, "Uart"),
    "Nano Every": ("__AVR__ ARDUINO_ARCH_MEGAAVR F_CPU=16000000L", 5.0, 10, 255, "Uart"),
    "Pro Micro at 3.3 V": ("__AVR__ F_CPU=8000000L", 3.3, 10, 255, "Usb"),
}


@pytest.mark.parametrize("core", CORES)
def test_it_reads_volts_drives_its_share_and_sends_at_once_without_waiting(core):
    macros, reference, bits, pwm_range, port = CORES[core]
    facts = f"REFERENCE={reference} BITS={bits} PWM_RANGE={pwm_range} PORT={port}"
    program = build_on_stand_in(*macros.split(), *facts.split())
    hello = wire.hello_layout(1).pack(wire.HELLO, wire.VERSION, 0.01, 0.1, 0.0)
    script = frame(hello) + frame(wire.input_layout(1).pack(wire.INPUT, 0, 0, DUTY))
    output = subprocess.run([program, str(VOLTS)], input=script, capture_output=True, check=True).stdout
    events = [line.split() for line in output.decode().splitlines()]
    assert ["waited"] not in events
    messages = FrameReader().feed(b"".join(bytes.fromhex(e[1]) for e in events if e[0] == "sent"))
    assert [message[0] for message in messages] == [wire.FAULT, wire.WELCOME, wire.SAMPLE]
    y, u = wire.sample_layout(1, 1).unpack(messages[-1])[-2:]
    assert y == pytest.approx(VOLTS, abs=reference / (4096 if "SETS_BITS" in macros else 1024))
    _, pin, share = [event for event in events if event[0] == "pwm"][-1]
    assert [float(share), u] == pytest.approx([DUTY, DUTY], abs=1e-6)
    assert "ESP" not in core or int(pin) not in ESP_FLASH_PINS


def test_the_library_fills_every_field_that_arduino_lint_requires():
    lines = (LIBRARY / "library.properties").read_text().splitlines()
    fields = dict(line.split("=", 1) for line in lines if not line.startswith("#"))
    assert all(fields[name] for name in ("name", "version", "author", "maintainer", "sentence", "paragraph"))
    assert urlparse(fields["url"]).scheme == "https"
