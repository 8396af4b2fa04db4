"""The plant link to a TCLab's stock firmware, over its text commands, on the host's clock.

Replies carry no numbers, so they are matched to commands by order. After any doubt about that order
the next commands start with `VER`, whose reply cannot be mistaken, and all before it is dropped.
"""

import contextlib
import math
import statistics
import time

from drivers.link import Link, LinkError, LinkSettings, PlantInfo, SafeInput, Sample
from drivers.round_trip import check_round_trip
from drivers.serial_port import DEFAULT_BAUD, SerialKeys, SerialPort
from drivers.serial_probe import TCLAB_NAME, connect

# The temperatures come before the heaters are set, so that y(k) cannot depend on u(k).
# All of it, with a marker, fits the board's 64-byte buffer.
_READ = b"R1\r\nR2\r\nT1\r\nT2\r\n"
_SET = b"Q1 %.2f\r\nQ2 %.2f\r\n"
_REPLIES = 6
_MARKER = b"VER\r\n"
_HEATERS_OFF = b"X\r\n"
_LONGEST_LINE = 100
_REPLY_TIME = 0.5  # seconds


class TCLabLink(Link):
    keys = SerialKeys
    has_watchdog = False

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self.counters.update(damaged_samples=0, round_trip_us=0)
        self._port = SerialPort(settings.address)
        self._connected = False
        self._unfinished = b""
        self._replies: list[bytes] = []
        self._markers_due = 0
        self._in_order = False  # every command so far has had its reply, and no more
        self._awaited: tuple[int, list[float]] | None = None  # k and u
        self._was_heating = False  # so that heaters found off mean a restart
        self._stopped = False  # since the last input

    def open(self, patience: float) -> PlantInfo:
        settings = self.settings
        if len(settings.u_safe) != 2 or any(settings.u_safe):
            raise LinkError(
                "a TCLab has two heaters, and its safe input is both off. Give limits for two inputs, "
                "with u_min = [0, 0] and u_safe = [0, 0]."
            )
        try:
            # Old firmware runs at 9600 baud, so a rate that the user left open is searched for.
            baud = settings.options or DEFAULT_BAUD
            info = connect(self._port, "tclab", baud, patience, any_baud=settings.options is None)
            self._connected = True
            self._unfinished, self._markers_due, self._awaited = b"", 0, None
            self._in_order = self._was_heating = False
            self._drain()
            round_trip = statistics.median(self._time_a_tick() for _ in range(3))
            if not settings.lockstep:
                check_round_trip(round_trip, settings.period, self._port, None)
        except LinkError:
            self.close()
            raise
        self.counters["round_trip_us"] = round(1e6 * round_trip)
        return info

    def _drain(self) -> None:
        """Let the replies to repeated greetings pass, since they look like markers."""
        deadline = time.monotonic() + _REPLY_TIME
        while self._port.read(0.1) and time.monotonic() < deadline:
            pass

    def _time_a_tick(self) -> float:
        """With as many commands as a tick has, but none that sets a heater."""
        start = time.monotonic()
        self._ask(_READ + b"R1\r\nR2\r\n")
        if not self._collect(_REPLIES, 4 * _REPLY_TIME):
            raise LinkError(
                f"the TCLab on {self._port.path} does not answer R1, R2, T1 and T2. Update its firmware."
            )
        self._in_order = len(self._replies) == _REPLIES
        return time.monotonic() - start

    def _ask(self, commands: bytes) -> None:
        if not self._in_order:
            commands = _MARKER + commands
            self._markers_due += 1
        self._in_order, self._replies = False, []
        if not self._port.write(commands):
            raise LinkError(f"the TCLab on {self._port.path} has stopped taking commands. Check its cable.")

    def _collect(self, count: int, timeout: float) -> bool:
        """Whether the last marker and `count` replies after it have come within `timeout`."""
        deadline = time.monotonic() + timeout
        while self._markers_due or len(self._replies) < count:
            if timeout < 0 or not (data := self._port.read(timeout)):
                return False
            *lines, rest = (self._unfinished + data).split(b"\n")
            self._unfinished = rest[-_LONGEST_LINE:]
            for line in lines:
                if TCLAB_NAME in line:
                    self._markers_due, self._replies = max(self._markers_due - 1, 0), []
                elif line.strip() and not self._markers_due:
                    self._replies.append(line)
            timeout = deadline - time.monotonic()
        return True

    def send(self, k: int, u: list[float]) -> None:
        heaters = [min(value, 100.0) if value > 0 else 0.0 for value in u]
        if self._stopped or (self._awaited and max(self._awaited[1]) < 1):
            self._was_heating = False
        self._awaited, self._stopped = (k, heaters), False
        self._ask(_READ + _SET % tuple(heaters))

    def receive(self, timeout: float) -> Sample | None:
        if self._awaited is None:
            if self._port.read(timeout):
                self._in_order, self._markers_due = False, 0
            return None
        if not self._collect(_REPLIES, timeout):
            return None
        (k, wanted), self._awaited = self._awaited, None
        values = _numbers(self._replies[:_REPLIES])
        # Firmware before 1.4 keeps whole percents.
        if not values or any(abs(got - asked) >= 1 for got, asked in zip(values[4:], wanted, strict=True)):
            self.counters["damaged_samples"] += 1
            self._was_heating = self._was_heating and max(wanted) >= 1
            return None
        before, y, u = values[:2], values[2:4], values[4:]
        if self._was_heating and not any(before):
            self.stop()
            raise LinkError(
                f"the TCLab on {self._port.path} restarted: its heaters went off unasked. "
                "Check its USB cable and power."
            )
        self._in_order = len(self._replies) == _REPLIES and not self._stopped
        self._was_heating = any(u)
        return k, y, u, k

    def stop(self) -> None:
        if not self._connected:
            return
        # The line ending first completes any command that was cut short.
        self._port.write_urgently(b"\r\n" + _HEATERS_OFF)
        self._in_order, self._stopped = False, True

    def confirm_stop(self) -> SafeInput:
        """Turns the heaters off, and waits to hear that the board has got that far."""
        heard = False
        if self._connected:
            self.stop()
            with contextlib.suppress(LinkError):
                self._ask(b"")
                heard = self._collect(0, min(_REPLY_TIME, self.settings.timeout / 2))
        self._connected = False
        return SafeInput.CONFIRMED if heard else SafeInput.UNCONFIRMED

    def close(self) -> None:
        self.confirm_stop()
        self._port.close()


def _numbers(lines: list[bytes]) -> list[float]:
    """One finite number from each line, or none at all."""
    try:
        values = [float(line) for line in lines]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []
