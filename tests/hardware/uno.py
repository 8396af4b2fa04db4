"""An emulated Arduino Uno or one of its kin, and a host for it that lives in the emulated time."""

import ctypes

from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from tests.hardware.toolchain import BARE_UNO, bootloader_code, build_emulator

CLOCK = 16_000_000


class Uno:
    def __init__(self, elf, board=BARE_UNO):
        self._c = c = ctypes.CDLL(build_emulator())
        c.uno_new.restype = ctypes.c_void_p
        c.uno_cycle.restype = c.uno_last_conversion.restype = ctypes.c_uint64
        self._board = ctypes.c_void_p(c.uno_new(bytes(elf), board.chip.encode()))
        assert self._board
        if board.bootloader:
            code = bootloader_code(board)
            c.uno_add_bootloader(self._board, board.boot_address, code, len(code))
        self._buffer = ctypes.create_string_buffer(4096)
        self.volts = 0.0  # on A0

    def run(self, seconds):
        millivolts = round(1000 * min(max(self.volts, 0), 5))
        assert self._c.uno_run(self._board, ctypes.c_uint64(round(seconds * CLOCK)), millivolts), "it crashed"

    def write(self, data):
        self._c.uno_write(self._board, data, len(data))

    def read(self):
        return self._buffer[: self._c.uno_read(self._board, self._buffer, len(self._buffer))]

    def reset(self):
        self._c.uno_reset(self._board)

    @property
    def in_bootloader(self):
        return bool(self._c.uno_in_bootloader(self._board))

    @property
    def duty(self):
        """Of pin 9, from 0 to 1, or None while the pin floats."""
        duty = self._c.uno_duty(self._board)
        return None if duty < 0 else duty / 255

    @property
    def time(self):
        return self._c.uno_cycle(self._board) / CLOCK

    @property
    def last_conversion(self):
        """When the ADC last started."""
        return self._c.uno_last_conversion(self._board) / CLOCK

    @property
    def baud(self):
        return self._c.uno_baud(self._board)

    @property
    def stack_used(self):
        return self._c.uno_stack_used(self._board)


class InstantHost:
    """Speaks to a board with no latency of its own, so that every timing is the firmware's."""

    STEP = 10e-6

    def __init__(self, elf, channels=1):
        self.uno = Uno(elf)
        self._channels = channels
        self._reader, self._messages, self._sequence = FrameReader(), [], 0

    def send(self, message):
        self.uno.write(frame(message))

    def receive(self, patience=0.2):
        end = self.uno.time + patience
        while not self._messages and self.uno.time < end:
            self.uno.run(self.STEP)
            self._messages += self._reader.feed(self.uno.read())
        return self._messages.pop(0) if self._messages else None

    def boot(self):
        assert self.receive() == bytes([wire.FAULT, wire.Fault.NO_SESSION])
        return self

    def hello(self, period=0.01, timeout=0.1, u_safe=0.0):
        layout = wire.hello_layout(self._channels)
        self.send(layout.pack(wire.HELLO, wire.VERSION, period, timeout, *[u_safe] * self._channels))
        while (reply := self.receive())[0] == wire.SAMPLE:  # of the session before
            pass
        return reply

    def input(self, k, u, kind=wire.INPUT):
        self.send(wire.input_layout(self._channels).pack(kind, self._sequence, k, *[u] * self._channels))
        self._sequence = (self._sequence + (kind == wire.INPUT)) % 256

    def sample(self):
        """k, input_k, the first y and the first u."""
        kind, k, input_k, _, _, *values = wire.sample_layout(self._channels, self._channels).unpack(
            self.receive()
        )
        assert kind == wire.SAMPLE
        return k, input_k, values[0], values[self._channels]

    def wait_for_duty(self, wanted, patience):
        """The seconds until pin 9 has that duty."""
        start = self.uno.time
        while self.uno.duty != wanted:
            assert self.uno.time < start + patience
            self.uno.run(10 * self.STEP)
        return self.uno.time - start
