"""Messages between our own processes, over a socket pair. Neither end ever waits for the other."""

import pickle
import select
import socket
import struct
from typing import Any

_LENGTH = struct.Struct("<Q")


class Channel:
    """A message arrives whole or not at all, and the system call orders memory on any processor.

    Pickle is safe here: the pair has no name, so only a parent and its child can reach it.
    """

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._socket = end
        self._poll = select.poll()
        self._poll.register(end, select.POLLIN)
        self._inbox, self._outbox = bytearray(), bytearray()
        self.closed = False  # the other process has gone

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def backlog(self) -> int:
        """Bytes that the other end has had no room for yet."""
        return len(self._outbox)

    def send(self, message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._outbox += _LENGTH.pack(len(data)) + data
        self.flush()

    def flush(self) -> None:
        try:
            while self._outbox:
                del self._outbox[: self._socket.send(self._outbox)]
        except BlockingIOError:
            pass
        except OSError:
            self._outbox.clear()  # `receive` finds the end of the stream, after any last words

    def receive(self, timeout: float = 0.0) -> list[Any]:
        """The messages that have come in, after waiting at most `timeout` for a sign of one."""
        if self._outbox:
            self.flush()
        if self._poll.poll(int(1000 * timeout)):
            self._read()
        return list(iter(self._unpack, None)) if self._inbox else []

    def readable(self) -> bool:
        return bool(self._poll.poll(0))

    def wait(self) -> Any:
        """The next message, however long it takes; None once the other process has gone."""
        while (message := self._unpack()) is None and not self.closed:
            self._poll.poll()
            self._read()
        return message

    def _read(self) -> None:
        try:
            while data := self._socket.recv(1 << 16):
                self._inbox += data
            self.closed = True
        except BlockingIOError:
            pass
        except OSError:
            self.closed = True

    def _unpack(self) -> Any:
        if len(self._inbox) < _LENGTH.size:
            return None
        end = _LENGTH.size + _LENGTH.unpack_from(self._inbox)[0]
        if len(self._inbox) < end:
            return None
        message = pickle.loads(self._inbox[_LENGTH.size : end])
        del self._inbox[:end]
        return message

    def close(self) -> None:
        self._socket.close()
