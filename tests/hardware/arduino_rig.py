"""An emulated Arduino on a pseudo-terminal, in real time, with a plant between its PWM pin and its ADC."""

import math
import random
import time
from collections import deque

from protocol.serial_frames import FrameReader
from protocol.serial_messages import INPUT
from tests.hardware.terminal import Terminal
from tests.hardware.toolchain import BARE_UNO
from tests.hardware.uno import Uno

STEP = 0.0005  # seconds


class TwoLags:
    """Two buffered RC stages from a 5 V pin to a sensor with 10 mV of noise."""

    TIME_CONSTANTS = (0.15, 0.06)
    NOISE = 0.01

    def __init__(self):
        self.middle = self.volts = 0.0
        self._random = random.Random(1)

    def step(self, duty):
        first, second = (-math.expm1(-STEP / tau) for tau in self.TIME_CONSTANTS)
        self.volts += second * (self.middle - self.volts)
        self.middle += first * (5 * duty - self.middle)
        return self.volts + self._random.gauss(0, self.NOISE)


class ArduinoRig(Terminal):
    def __init__(self, link, elf, boot_time=0.0, boot_text=b"", board=BARE_UNO):
        """For `boot_time` seconds from the host's first byte, the board swallows all it hears.

        A `board` with a bootloader is reset into it whenever the port is opened.
        """
        super().__init__(link)
        self.uno, self.plant = Uno(elf, board), TwoLags()
        self.resets_on_opening = bool(board.bootloader)
        self.resets = self.heard_by_bootloader = 0
        self._reset_at = 0.0  # this machine's time less the board's, at the last reset
        self.last_heard = self.last_driven = 0.0  # in the board's time
        self.inputs_heard, self._tap = 0, FrameReader()
        self.stalled = False  # while set, what the board sends piles up
        self.volts = deque(maxlen=round(2 / STEP))  # the plant's true output over the last 2 s
        self._boot_time, self._boot_text = boot_time, boot_text
        self._to_host = b""
        self._reset_pressed = False
        self.duty = None  # of the pin, for other threads, which must not look at a chip in mid-instruction
        self._due = 0.0

    def press_reset(self):
        self._reset_pressed = True

    def opened(self):
        if self.resets_on_opening:
            self._reset()

    def _reset(self):
        self.uno.reset()
        self.uno.read()
        self.resets, self._reset_at = self.resets + 1, time.monotonic() - self.uno.time

    def turn(self):
        if self._boot_time:
            self._run_bootloader()
            return
        uno, now = self.uno, time.monotonic()
        self._due = max(self._due + STEP, now - 4 * STEP)  # on a busy machine, time just runs slower
        if data := self.read(max(self._due - now, 0)):
            heard_at = time.monotonic() - self._reset_at
            while uno.in_bootloader and uno.time < heard_at:  # a bootloader's waits keep to real time
                uno.run(STEP)
            self.heard_by_bootloader += len(data) * uno.in_bootloader
            uno.write(self.at_baud(uno.baud, data))
            self.last_heard = uno.time
            self.inputs_heard += sum(message[0] == INPUT for message in self._tap.feed(data))
        if self._reset_pressed:
            self._reset_pressed = False
            self._reset()
        uno.volts = self.plant.step(self.duty or 0)
        self.volts.append(self.plant.volts)
        uno.run(STEP)
        if uno.duty:
            self.last_driven = uno.time
        self.duty = uno.duty
        self._to_host += uno.read()
        if self._to_host and not self.stalled:
            self.write(self.at_baud(uno.baud, self._to_host))
            self._to_host = b""

    def _run_bootloader(self):
        if self.read(0.01):
            end = time.monotonic() + self._boot_time
            while time.monotonic() < end:
                self.read(0.01)
            self.write(self._boot_text)
            self._boot_time = 0
