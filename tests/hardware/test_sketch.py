"""The example sketch on an emulated ATmega328P, in the chip's own time."""

import subprocess

import numpy as np
import pytest

from protocol import serial_messages as wire
from protocol.serial_messages import Fault
from tests.hardware.toolchain import build_sketch, flash_and_ram, symbols_of_sketch
from tests.hardware.uno import InstantHost

EIGHT_BY_EIGHT = (
    ("{{0.0, 1.0, 0.0}}", "{" + ", ".join(["{0.0, 1.0, 0.0}"] * 8) + "}"),
    ("OUTPUTS = 1", "OUTPUTS = 8"),
)


@pytest.fixture
def host():
    return InstantHost(build_sketch()).boot()


def test_it_is_small_and_has_no_heap():
    flash, ram = flash_and_ram(build_sketch())
    assert flash < 8192
    assert ram < 512
    assert b"malloc" not in subprocess.run(["avr-nm", build_sketch()], capture_output=True, check=True).stdout


def test_with_arduinos_own_core_a_leonardo_flushes_and_an_uno_does_not():
    assert "Etaloop::sendNow" in symbols_of_sketch("atmega32u4", "leonardo")
    assert "Etaloop::send(" in symbols_of_sketch("atmega328p", "standard")
    assert "Etaloop::sendNow" not in symbols_of_sketch("atmega328p", "standard")


def test_the_pin_is_driven_to_the_safe_input_at_power_up():
    host = InstantHost(build_sketch(("{0.0, 1.0, 0.0}", "{0.0, 1.0, 0.2}"))).boot()
    assert host.uno.duty == 0.2


def test_a_sample_has_the_sensor_and_the_input_as_the_pin_got_it(host):
    host.hello()
    host.uno.volts = 2.0
    for k, (asked, duty) in enumerate([(0.3, 76.5), (7.0, 255), (-7.0, 0)]):
        host.input(k, asked)
        assert host.sample() == (k, k, pytest.approx(2.0, abs=0.01), pytest.approx(host.uno.duty))
        assert 255 * host.uno.duty == pytest.approx(duty, abs=0.51)


def test_the_boards_timer_sets_the_rate_whenever_the_inputs_come(host):
    host.hello(period=0.01)
    edges = []
    for k in range(60):
        host.input(k, 0.5)
        host.sample()
        edges.append(host.uno.last_conversion)
        host.uno.run(0.0001 * k)
    offsets = np.array(edges[1:]) - 0.01 * np.arange(59)
    assert np.ptp(offsets) < 100e-6


def test_it_goes_safe_at_its_timeout(host):
    host.hello(timeout=0.1)
    host.input(0, 0.8)
    host.wait_for_duty(0.8, 0.01)
    assert 0.099 < host.wait_for_duty(0, 1) < 0.1002


def test_a_sketch_that_hangs_is_reset_and_so_goes_safe():
    hang = ("  y[0] =", "  while (analogRead(A0) > 900) {}\n  y[0] =")
    host = InstantHost(build_sketch(hang)).boot()
    host.hello(timeout=0.1)
    host.input(0, 0.8)
    host.sample()
    host.uno.volts = 5.0
    assert host.wait_for_duty(0, 1) < 0.15
    assert host.receive() == bytes([wire.FAULT, Fault.NO_SESSION])
    assert host.receive(patience=0.3) is None  # and the watchdog does not go on resetting it


def test_eight_inputs_and_outputs_fit_the_chip():
    elf = build_sketch(*EIGHT_BY_EIGHT)
    host = InstantHost(elf, channels=8).boot()
    assert wire.Identity.unpack(host.hello(period=0.02))[1:3] == (8, 8)
    for k in range(5):
        host.input(k, 0.2)
        assert host.sample()[:2] == (k, k)
    assert flash_and_ram(elf)[1] + host.uno.stack_used < 1024


def test_a_sketch_with_impossible_limits_drives_nothing_and_says_why():
    host = InstantHost(build_sketch(("{0.0, 1.0, 0.0}", "{0.0, 1.0, 2.0}")))
    host.uno.run(0.01)
    host.send(bytes([wire.QUERY]))
    host.uno.run(0.02)
    assert b"min <= safe <= max" in host.uno.read()
    assert host.uno.duty is None
