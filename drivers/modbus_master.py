"""Asking a Modbus device over RTU or TCP, and telling its reply from an echo or a late reply.

A read's reply names no address, RTU numbers nothing, and a gateway may put a new number on a late reply.
But a device answers in order. So each reply goes to the oldest unanswered request that it fits, and
counts only if that is a try of the request in hand.

The reply to a single write is a copy of it, as is the echo of an adapter that hears itself. So a read
first shows whether the line echoes, and if it does, the first copy of each request is dropped.
"""

import select
import socket
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from time import monotonic
from typing import Literal
from urllib.parse import urlsplit

from drivers.link import LinkError
from drivers.serial_port import SerialPort
from protocol.platforms import import_extra

_framers, _pdu = (
    import_extra(f"pymodbus.{part}", "modbus", 'driver = "modbus"') for part in ("framer", "pdu")
)

TableName = Literal["holding", "input", "coil"]

READS: dict[TableName, int] = {"holding": 3, "input": 4, "coil": 1}
ERROR_BIT = 0x80
BUSY, LOST_BY_GATEWAY = 6, 11  # exceptions that count as silence

# The serial line specification parts frames by 3.5 characters of 11 bits, and by 1.75 ms above 19200 baud.
_GAP_BITS = 3.5 * 11
_LEAST_GAP = 0.00175  # seconds
_LONGEST_FRAME = 260  # bytes
_LONGEST_GLITCH = 3  # bytes that a bus makes up as it turns round; more may be a damaged echo
_MOST_ECHOES_DUE = 64  # on a line that has stalled
_GAPS_IN_A_REPLY = 4  # the longest that etaloop asks for


class RtuLine:
    def __init__(self, path: str, baud: int, parity: str, stop_bits: int) -> None:
        self.framer = _framers.FramerRTU(_pdu.DecodePDU(is_server=False))
        self.gap = max(_GAP_BITS / baud, _LEAST_GAP)
        port = SerialPort(path, parity=parity[0].upper(), stopbits=stop_bits)
        port.open(baud, patience=0)
        self.read, self.write = port.read, port.write


class TcpLine:
    """Devices drop connections that lie idle, so a frame that finds none makes a new one."""

    gap = 0.0

    def __init__(self, endpoint: str, patience: float) -> None:
        self.framer = _framers.FramerSocket(_pdu.DecodePDU(is_server=False))
        parts = urlsplit(endpoint)
        self._address, self._patience = (parts.hostname, parts.port or 0), patience
        self._socket: socket.socket | None = None
        if not self.write(b""):
            raise LinkError(f"cannot connect to {endpoint}. Check its power and cable, and plant.endpoint.")

    def write(self, data: bytes) -> bool:
        try:
            self._socket = self._socket or socket.create_connection(self._address, self._patience)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._socket.sendall(data)
        except OSError:
            self._drop()
        return self._socket is not None

    def read(self, timeout: float) -> bytes:
        """What has arrived, as soon as there is any; nothing after `timeout` seconds."""
        if not select.select([self._socket] if self._socket else [], [], [], timeout)[0]:
            return b""
        try:
            if self._socket and (data := self._socket.recv(4096)):
                return data
        except OSError:
            pass
        self._drop()
        return b""

    def _drop(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


@dataclass(eq=False)
class _Sent:
    request: bytes
    number: int  # always 0 on RTU
    frame: bytes

    @property
    def is_like_reply(self) -> bool:
        return _start_of_reply(self.request) == self.request


def _start_of_reply(request: bytes) -> bytes:
    """A write's reply repeats its address, and its value or count."""
    return request[:1] if request[0] in READS.values() else request[:5]


def _fits(reply: bytes, request: bytes) -> bool:
    return reply.startswith(_start_of_reply(request)) or reply[0] == request[0] | ERROR_BIT


class Master:
    """Requests and replies begin at the function code."""

    def __init__(
        self, line: RtuLine | TcpLine, device_id: int, wait: float, tries: int, markers: list[bytes]
    ) -> None:
        """A request gets `tries` tries, `wait` seconds apart. `markers` are reads, the best first."""
        self._line, self._device_id, self._wait, self._tries = line, device_id, wait, tries
        self._markers = markers
        self.echoes: bool | None = None
        self._number = 0  # of the last frame sent
        self._unanswered: list[_Sent] = []
        self._unechoed: deque[_Sent] = deque(maxlen=_MOST_ECHOES_DUE)
        self._heard = b""
        self._stray = 0  # bytes since the last frame was sent that belong to no frame

    def ask(self, request: bytes) -> bytes:
        """The reply, which may be an exception. Empty if none has come."""
        rivals = (_start_of_reply(sent.request) for sent in self._unanswered)
        if self.echoes is None or _start_of_reply(request) in rivals:
            self._mark(request[0])
        return self._exchange(request, self._tries)

    def has_begun_to_echo(self) -> bool:
        """A line may do so once its far end is open."""
        if self.echoes:
            return False
        self._mark()
        return bool(self.echoes)

    def _mark(self, *next_function: int) -> None:
        """Read with a function that is not in doubt. Any reply, a refusal too, ends all that came before."""
        in_doubt = {*next_function, *(sent.request[0] for sent in self._unanswered)}
        self._exchange(min(self._markers, key=lambda marker: marker[0] in in_doubt), tries=1)
        if self.echoes is None and self._stray <= _LONGEST_GLITCH:
            self.echoes = False

    def _exchange(self, request: bytes, tries: int) -> bytes:
        for _, reply in self._listen(0.0):
            self._strike_off(reply)
        own: list[_Sent] = []
        excuse = b""
        for _ in range(tries):
            end = monotonic() + self._wait
            own.append(self._send(request))
            for number, reply in self._listen(end - monotonic()):
                exception = reply[1] if reply[0] & ERROR_BIT else None
                is_own = self._strike_off(reply) in own and any(number == sent.number for sent in own)
                if exception in (BUSY, LOST_BY_GATEWAY):
                    excuse = reply
                elif is_own:
                    return reply
        return excuse

    def _strike_off(self, reply: bytes) -> _Sent | None:
        """The oldest request that `reply` fits. Those before it will get none."""
        if reply[0] & ERROR_BIT and reply[1] == LOST_BY_GATEWAY:  # the device's own reply may yet come
            return None
        for i, sent in enumerate(self._unanswered):
            if _fits(reply, sent.request):
                del self._unanswered[: i + 1]
                return sent
        return None

    def _send(self, request: bytes) -> _Sent:
        if self._stray > _LONGEST_GLITCH:  # the echo came, damaged
            self._unechoed.clear()
        self._number = self._line.framer.next_transaction_id(self._number)
        sent = _Sent(request, self._number, self._line.framer.encode(request, self._device_id, self._number))
        self._unanswered.append(sent)
        self._unechoed.append(sent)
        self._stray = 0
        self._line.write(sent.frame)
        return sent

    def _listen(self, seconds: float) -> Iterator[tuple[int, bytes]]:
        """Each reply with its number, for `seconds` and then until the line is quiet for a frame to start."""
        gap, end = self._line.gap, monotonic() + seconds
        while data := self._line.read(max(end - monotonic(), gap)):
            self._heard, self._stray = self._heard[-_LONGEST_FRAME:] + data, self._stray + len(data)
            yield from self._replies_heard()
            if monotonic() > end + _GAPS_IN_A_REPLY * gap:
                return

    def _replies_heard(self) -> Iterator[tuple[int, bytes]]:
        """The framer would skip noise and echoes alike, so a frame counts only where it starts."""
        framer, start = self._line.framer, 0
        while rest := self._heard[start:]:
            _, _, number, reply = framer.decode(rest)
            frame = framer.encode(reply, self._device_id, number)
            due = [sent for sent in self._unechoed if self.echoes is not False or not sent.is_like_reply]
            if echo := next((sent for sent in due if rest.startswith(sent.frame)), None):
                self.echoes = self.echoes if echo.is_like_reply else True
                while self._unechoed.popleft() is not echo:
                    pass
                frame = echo.frame
            elif len(reply) < 2 or not rest.startswith(frame):
                start += 1
                continue
            elif self.echoes is not False and any(sent.frame.startswith(rest) for sent in due):
                return  # the start of an echo can have a sound checksum
            self._heard, self._stray, start = rest[len(frame) :], self._stray - len(frame), 0
            if not echo:
                yield number, reply
