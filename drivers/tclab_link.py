"""The plant link to a TCLab's stock firmware, over its text commands, on the host's clock.

Replies carry no numbers, so they are matched to commands by order. After any doubt about that order
the next commands start with `VER`, whose reply cannot be mistaken, and all before it is dropped.
"""

import contextlib
import math
import re
import statistics
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

from drivers.link import CONFIRM_PATIENCE, Link, LinkError, LinkSettings, PlantInfo, SafeInput, Sample
from drivers.serial_port import DEFAULT_BAUD, SerialKeys, SerialPort, check_round_trip
from drivers.serial_probe import TCLAB_INFO, TCLAB_NAME, connect

# On a Leonardo the firmware takes 10 ms for each byte, and reads no more once the port has closed.
_SET = b"Q1 %g\nQ2 %g\n"
_AS_LONG_AS_SET = b"T1      \nT2      \n"
_SET_POWER_LIMITS, _POWER_LIMITS = b"P1 %d\nP2 %d\n", (200, 100)  # of 255, as the firmware starts
_MARKER = b"VER\n"
_HEATERS_OFF = b"\nX\n"  # the line ending first completes any command that was cut short
_OFF_REPLIES = (b"Stop", b"X")
_LONGEST_LINE = 100
_LONGEST_COMMAND = 0.2  # seconds
_REPLY_TIME = 2.0
_ASK_AGAIN = 1.0


@dataclass(frozen=True)
class _Dialect:
    """The commands of one range of firmware versions."""

    read: bytes  # comes before the heaters are set, so that y(k) cannot depend on u(k)
    replies: int  # of a whole tick, the last two being the heaters as set
    temperatures: slice
    heaters_before: slice | None
    show_off: bytes  # answered by two zeros once the heaters are off


_SCAN = _Dialect(b"SCAN\n", 6, slice(0, 2), slice(2, 4), b"R1\nR2\n")
_ONE_BY_ONE = _Dialect(b"R1\nR2\nT1\nT2\n", 6, slice(2, 4), slice(0, 2), b"R1\nR2\n")
_OLDEST = _Dialect(b"T1\nT2\n", 4, slice(0, 2), None, _SET % (0, 0))
_DIALECTS = {
    (1, 3, 0): _SCAN,
    (1, 2, 1): _ONE_BY_ONE,
    (1, 1, 0): replace(_ONE_BY_ONE, show_off=_OLDEST.show_off),  # R1 and R2 do not notice an X
}


def _dialect_of(banner: bytes) -> _Dialect:
    """The oldest firmware also goes by "1.01", which is not 1.1."""
    found = re.search(rb"(\d+)\.(\d+)\.(\d+)", banner)
    version = tuple(map(int, found.groups())) if found else ()
    return next((dialect for since, dialect in _DIALECTS.items() if version >= since), _OLDEST)


class TCLabLink(Link):
    keys = SerialKeys
    has_watchdog = False

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self.counters.update(damaged_samples=0, round_trip_us=0)
        self._port = SerialPort(settings.address)
        self._connected = False
        self._dialect = _OLDEST  # which every version understands
        self._unfinished = self._banner = b""
        self._replies: list[bytes] = []
        self._markers_due = 0
        self._in_order = False  # every command so far has had its reply, and no more
        self._awaited: tuple[int, list[float]] | None = None  # k and u
        self._was_heating = False  # so that heaters found off mean a restart
        self._stopped = False  # since the last input

    def open(self, patience: float) -> PlantInfo:
        settings = self.settings
        # Old firmware runs at 9600 baud, so a rate that the user left open is searched for.
        self._connect(patience, any_baud=settings.options is None)
        if self._dialect is not _OLDEST:  # which has none
            self._set_power_limits()
        round_trip = statistics.median(self._time_a_tick() for _ in range(3))
        if not settings.lockstep:
            check_round_trip(round_trip, settings.period, self._port, None)
        self.counters["round_trip_us"] = round(1e6 * round_trip)
        return TCLAB_INFO

    def make_safe(self) -> SafeInput:
        """Asks nothing of the sensors, the period or the baud rate."""
        try:
            self._connect(CONFIRM_PATIENCE, any_baud=True)
            return self.confirm_stop()
        except LinkError:
            if self._port.is_open and not self._connected:  # it may hear, though it is not heard
                self._port.set_baud(self.settings.options or DEFAULT_BAUD)
                self._port.write_urgently(_HEATERS_OFF)
                time.sleep(2 * _LONGEST_COMMAND)
            raise
        finally:
            self.close()

    def _connect(self, patience: float, any_baud: bool) -> None:
        settings = self.settings
        if len(settings.u_safe) != 2 or any(settings.u_safe):
            raise LinkError(
                "a TCLab has two heaters, and its safe input is both off. Give limits for two inputs, "
                "with u_min = [0, 0] and u_safe = [0, 0]."
            )
        connect(self._port, "tclab", settings.options or DEFAULT_BAUD, patience, any_baud=any_baud)
        self._connected = True
        self._unfinished, self._markers_due, self._awaited = b"", 0, None
        self._in_order = self._was_heating = False
        self._drain()
        self._ask(b"")
        self._collect(0, _REPLY_TIME)
        self._dialect = _dialect_of(self._banner)

    def _drain(self) -> None:
        """Let the replies to repeated greetings pass, and those to what an earlier host left unread."""
        deadline = time.monotonic() + _REPLY_TIME
        while self._port.read(_LONGEST_COMMAND) and time.monotonic() < deadline:
            pass

    def _set_power_limits(self) -> None:
        """They scale the heaters, and a Leonardo keeps those that another program has set."""
        self._ask(_SET_POWER_LIMITS % _POWER_LIMITS)
        self._collect(len(_POWER_LIMITS), _REPLY_TIME)
        has_none = self._replies == [b"P1", b"P2"]  # an edited sketch, which echoes what it does not know
        if tuple(_numbers(self._replies)) != _POWER_LIMITS and not has_none:
            raise LinkError(
                f"the TCLab on {self._port.path} did not take the power limits P1 and P2. "
                "Check its cable, or flash the stock firmware."
            )

    def _time_a_tick(self) -> float:
        """With as many commands and bytes as a tick has, but none that sets a heater."""
        start, dialect = time.monotonic(), self._dialect
        self._ask(dialect.read + _AS_LONG_AS_SET)
        if dialect is _SCAN and self._collect(1, _REPLY_TIME) and self._replies[0] == b"SCAN":
            self._dialect = _ONE_BY_ONE  # an edited sketch, which echoes what it does not know
            return self._time_a_tick()
        if not self._collect(dialect.replies, _REPLY_TIME):
            commands = ", ".join(dialect.read.decode().split())
            raise LinkError(
                f"the TCLab on {self._port.path} does not answer {commands}. Update its firmware."
            )
        self._in_order = len(self._replies) == dialect.replies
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
            for line in self._lines(data):
                if TCLAB_NAME in line:
                    self._markers_due, self._replies, self._banner = max(self._markers_due - 1, 0), [], line
                elif not self._markers_due:
                    self._replies.append(line)
            timeout = deadline - time.monotonic()
        return True

    def _lines(self, data: bytes) -> Iterator[bytes]:
        *lines, rest = (self._unfinished + data).split(b"\n")
        self._unfinished = rest[-_LONGEST_LINE:]
        return filter(None, map(bytes.strip, lines))

    def send(self, k: int, u: list[float]) -> None:
        heaters = [round(min(value, 100.0), 2) if value > 0 else 0.0 for value in u]
        if self._stopped or (self._awaited and max(self._awaited[1]) < 1):
            self._was_heating = False
        self._awaited, self._stopped = (k, heaters), False
        self._ask(self._dialect.read + _SET % tuple(heaters))

    def receive(self, timeout: float) -> Sample | None:
        if self._awaited is None:
            if self._port.read(timeout):
                self._in_order, self._markers_due = False, 0
            return None
        dialect = self._dialect
        if not self._collect(dialect.replies, timeout):
            return None
        (k, wanted), self._awaited = self._awaited, None
        values = _numbers(self._replies[: dialect.replies])
        # Firmware before 1.4 keeps whole percents.
        if not values or any(abs(got - asked) >= 1 for got, asked in zip(values[-2:], wanted, strict=True)):
            self.counters["damaged_samples"] += 1
            self._was_heating = self._was_heating and max(wanted) >= 1
            return None
        y, u = values[dialect.temperatures], values[-2:]
        if self._was_heating and dialect.heaters_before and not any(values[dialect.heaters_before]):
            self.stop()
            raise LinkError(
                f"the TCLab on {self._port.path} restarted: its heaters went off unasked. "
                "Check its USB cable and power."
            )
        self._in_order = len(self._replies) == dialect.replies and not self._stopped
        self._was_heating = any(u)
        return k, y, u, k

    def stop(self) -> None:
        if not self._connected:
            return
        self._port.write_urgently(_HEATERS_OFF)
        self._in_order, self._stopped = False, True

    def confirm_stop(self) -> SafeInput:
        connected, self._connected = self._connected, False
        with contextlib.suppress(LinkError):
            if connected and self._heaters_go_off():
                return SafeInput.CONFIRMED
        return SafeInput.UNCONFIRMED

    def _heaters_go_off(self) -> bool:
        """Waits for two zeros between two replies to X, which no tick or earlier stop can look like."""
        last: deque[bytes] = deque(maxlen=4)
        ask_at = time.monotonic()
        deadline = ask_at + CONFIRM_PATIENCE
        while (now := time.monotonic()) < deadline:
            if now >= ask_at:
                self._port.write_urgently(_HEATERS_OFF + self._dialect.show_off + b"X\n")
                ask_at = now + _ASK_AGAIN
            for line in self._lines(self._port.read(min(ask_at, deadline) - now)):
                last.append(line)
                if last[0] in _OFF_REPLIES and line in _OFF_REPLIES and _numbers([*last][1:-1]) == [0, 0]:
                    return True
        return False

    def close(self) -> None:
        self.confirm_stop()  # or a Leonardo would never read the stop
        self._port.close()


def _numbers(lines: list[bytes]) -> list[float]:
    """One finite number from each line, or none at all."""
    try:
        values = [float(line) for line in lines]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []
