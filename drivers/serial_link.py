"""The plant link over a serial port, to etaloop's firmware. See docs/protocols.md."""

import contextlib
import math
import statistics
import time
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from drivers.link import CONFIRM_PATIENCE, Link, LinkError, LinkSettings, PlantInfo, SafeInput, Sample
from drivers.serial_port import DEFAULT_BAUD, SerialKeys, SerialPort, check_round_trip
from drivers.serial_probe import connect, plant_info, release_bootloader
from protocol import serial_messages as wire
from protocol.serial_frames import FRAME_OVERHEAD, FrameReader, frame
from protocol.serial_messages import INPUT, SAMPLE, Fault, Identity, unwrap

_PROBES = 11
_PROBING_TIME = 0.5  # seconds after which three probes will do
_FIRST_RETRY = 0.05
_SLOWEST_SENSOR = 2.0
_LEAST_GREETING_TIME = 1.0  # once the board has answered, even if patience has run out
_STOP = 3 * frame(bytes([wire.STOP]))  # it has no reply, so it is repeated against damage
_OF_A_PAST_SESSION = bytes([Fault.TIMED_OUT])  # the last such fault code

_FAULTS: dict[int, str] = {
    Fault.NO_SESSION: "restarted, and went to its safe input. Check its power supply, and that the sketch "
    "does not hang.",
    Fault.TIMED_OUT: "went to its safe input, since the host was silent for plant.timeout. Check the cable "
    "and the host's load.",
    Fault.BAD_HELLO: "did not understand the handshake. Flash it with this version's Etaloop library.",
    Fault.BAD_TIMING: "refuses the timing. Set a period from 0.0001 to 1000 s, and a longer plant.timeout.",
    Fault.BAD_SAFE_INPUT: "refuses limits.u_safe, which is outside the board's own limits. Change it, or "
    "LIMITS in the sketch.",
}


class SerialLink(Link):
    keys = SerialKeys

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        names = ("damaged_samples", "damaged_inputs", "missed_inputs", "round_trip_us")
        self.counters.update(dict.fromkeys(names, 0))
        self._port = SerialPort(settings.address)
        self._reader = FrameReader()
        self._messages: deque[bytes] = deque()
        self._input = wire.input_layout(len(settings.u_safe))
        self._sample = wire.sample_layout(0, 0)
        self._u_start = 0  # where u begins among a sample's fields
        self._k = self._sequence = 0  # of the last input, and of the next
        self._board_damaged = self._board_missed = 0  # the board's counts, modulo 256
        self._awaiting_start = False
        self._first_input: tuple[float, list[float]] | None = None  # when to repeat it, and u
        # A sensor may take most of a period to read, and probes sent meanwhile would pile up behind it.
        self._sensor_time = min(max(settings.period, _FIRST_RETRY), _SLOWEST_SENSOR)

    def open(self, patience: float) -> PlantInfo:
        deadline = time.monotonic() + patience
        info = connect(self._port, "serial", self.settings.options or DEFAULT_BAUD, patience)
        self._reader, self._messages = FrameReader(), deque()
        self._sample, self._u_start = wire.sample_layout(info.inputs, info.outputs), 5 + info.outputs
        info = self._greet(info, max(deadline, time.monotonic() + _LEAST_GREETING_TIME))
        round_trip = self._measure_round_trip()
        if not self.settings.lockstep:
            wire_bytes = self._input.size + self._sample.size + 2 * FRAME_OVERHEAD
            check_round_trip(round_trip, self.settings.period, self._port, wire_bytes)
        self.counters["round_trip_us"] = round(1e6 * round_trip)
        self._reader.damaged = self._sequence = 0
        self._awaiting_start, self._first_input = info.clock == "plant", None
        return info

    def _greet(self, info: PlantInfo, deadline: float) -> PlantInfo:
        settings = self.settings
        if info.inputs != len(settings.u_safe):
            raise LinkError(
                f"the board on {self._port.path} has {info.inputs} input(s), and the rig file has limits for "
                f"{len(settings.u_safe)}. Make them agree."
            )
        if (identity := Identity.unpack(self._say_hello(deadline))) is None:
            raise LinkError(f"the board on {self._port.path} sent a malformed welcome. Check its firmware.")
        info = plant_info(identity)
        # A board counts whole microseconds, far finer than its crystal is true.
        if math.isclose(info.period or 0, settings.period, rel_tol=1e-6, abs_tol=1e-6):
            return replace(info, period=settings.period)
        return info

    def _say_hello(self, deadline: float) -> bytes:
        settings = self.settings
        layout = wire.hello_layout(len(settings.u_safe))
        try:
            hello = layout.pack(wire.HELLO, wire.VERSION, settings.period, settings.timeout, *settings.u_safe)
        except OverflowError:
            raise LinkError("period, plant.timeout and limits.u_safe must fit a 32-bit float") from None
        return self._request(lambda _: frame(hello), lambda reply, _: reply[0] == wire.WELCOME, deadline)[0]

    def _probe(self, k: int, u: Sequence[float]) -> bytes:
        return frame(self._input.pack(wire.PROBE, 0, k, *u))

    def _measure_round_trip(self) -> float:
        """The median time from a probe to its echo. They are as long as an input and a sample."""
        times: list[float] = []
        start = time.monotonic()
        wait = self._sensor_time
        while len(times) < 3 or (len(times) < _PROBES and time.monotonic() < start + _PROBING_TIME):
            echo, seconds = self._request(
                lambda k: self._probe(k, self.settings.u_safe),
                lambda reply, k: reply[0] == wire.ECHO and self._sample_fields(reply)[1] == k,
                time.monotonic() + _LEAST_GREETING_TIME + 4 * wait,
                wait,
            )
            times.append(seconds)
            wait = max(2 * seconds, _FIRST_RETRY)
        self._board_damaged, self._board_missed = self._sample_fields(echo)[3:5]
        return statistics.median(times)

    def _request(
        self,
        question: Callable[[int], bytes],
        is_answer: Callable[[bytes, int], bool],
        deadline: float,
        wait: float = _FIRST_RETRY,
    ) -> tuple[bytes, float]:
        """Repeat a question, numbering each try, until it is answered. Also gives the seconds it took."""
        while (sent := time.monotonic()) < deadline:
            self._k = (self._k + 1) & 0xFFFF
            self._port.write(question(self._k))
            while (left := min(sent + wait, deadline) - time.monotonic()) > 0:
                for reply in self._reader.feed(self._port.read(left)):
                    if is_answer(reply, self._k):
                        return reply, time.monotonic() - sent
                    if reply[0] == wire.FAULT and reply[1:] > _OF_A_PAST_SESSION:
                        raise self._fault(reply)
            wait *= 1.5
        raise LinkError(
            f"the board on {self._port.path} stopped answering during the handshake. Check the cable, that "
            "no other program reads the port, and that readOutputs in the sketch takes less than a period."
        )

    def send(self, k: int, u: list[float]) -> None:
        try:
            message = self._input.pack(INPUT, self._sequence, k & 0xFFFF, *u)
        except OverflowError:
            raise LinkError(f"the input {u} does not fit a 32-bit float. Narrow the limits.") from None
        self._port.write(frame(message))  # one that finds the queue full shows among the missed inputs
        self._k, self._sequence = k, (self._sequence + 1) & 0xFF
        if self._awaiting_start:
            self._first_input = time.monotonic() + self.settings.timeout / 4, list(u)

    def receive(self, timeout: float) -> Sample | None:
        messages = self._messages
        deadline = time.monotonic() + timeout
        while True:
            while messages:
                message = messages.popleft()
                if message[0] == SAMPLE:
                    return self._take_sample(message)
                if message[0] == wire.FAULT:
                    raise self._fault(message)
            if timeout < 0:
                return None
            if not (data := self._port.read(timeout)):
                self._repeat_first_input()
                return None
            reader = self._reader
            messages += reader.feed(data)
            if reader.damaged:
                self.counters["damaged_samples"] += reader.damaged
                reader.damaged = 0
            timeout = deadline - time.monotonic()

    def _repeat_first_input(self) -> None:
        """A board's clock starts at the first input, so without that one no sample would ever come."""
        if self._first_input and time.monotonic() > self._first_input[0]:
            self.send(self._k, self._first_input[1])

    def _sample_fields(self, message: bytes) -> tuple:
        if len(message) != self._sample.size:
            raise LinkError(
                f"bad sample: the board on {self._port.path} sent {len(message)} bytes where its channels "
                f"need {self._sample.size}. Check its firmware."
            )
        return self._sample.unpack(message)

    def _take_sample(self, message: bytes) -> Sample:
        fields = self._sample_fields(message)
        _, k, input_k, damaged, missed = fields[:5]
        if damaged != self._board_damaged or missed != self._board_missed:
            self.counters["damaged_inputs"] += (damaged - self._board_damaged) & 0xFF
            self.counters["missed_inputs"] += (missed - self._board_missed) & 0xFF
            self._board_damaged, self._board_missed = damaged, missed
        self._awaiting_start, self._first_input = False, None
        y, u = list(fields[5 : self._u_start]), list(fields[self._u_start :])
        return unwrap(k, self._k), y, u, unwrap(input_k, self._k)

    def _fault(self, message: bytes) -> LinkError:
        code = message[1] if len(message) > 1 else 0
        why = _FAULTS.get(code, f"reports fault {code}. See its firmware for the meaning.")
        return LinkError(f"the board on {self._port.path} {why}")

    def stop(self) -> None:
        self._first_input = None
        self._port.write_urgently(_STOP)

    def confirm_stop(self) -> SafeInput:
        """A stop has no reply, but an echo shows the input in force."""
        self.stop()
        deadline = time.monotonic() + CONFIRM_PATIENCE
        if not self._port.is_open:
            return SafeInput.UNCONFIRMED
        no_input = [math.nan] * len(self.settings.u_safe)  # so that a mere copy of the probe proves nothing
        with contextlib.suppress(LinkError):
            self._end_session(deadline)
            self._request(
                lambda k: _STOP + self._probe(k, no_input), self._shows_safe, deadline, self._sensor_time
            )
            return SafeInput.CONFIRMED
        return SafeInput.UNCONFIRMED

    def _end_session(self, deadline: float) -> None:
        """A board ignores probes while it samples. If it has just restarted, our stop holds it up."""
        while time.monotonic() < deadline:
            with contextlib.suppress(LinkError):
                self._say_hello(min(time.monotonic() + _LEAST_GREETING_TIME, deadline))
                return
            release_bootloader(self._port)
            self._port.read(_FIRST_RETRY)  # raises if the port is gone

    def _shows_safe(self, reply: bytes, k: int) -> bool:
        if reply[0] != wire.ECHO:
            return False
        fields = self._sample_fields(reply)
        u_safe = array("f", self.settings.u_safe)  # as the board got it
        return fields[1] == k and list(fields[self._u_start :]) == list(u_safe)

    def close(self) -> None:
        self._port.close()
