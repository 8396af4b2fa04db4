"""What carries Modbus frames: a serial port for RTU, or a TCP connection."""

import select
import socket
from urllib.parse import urlsplit

from drivers.link import LinkError
from drivers.serial_port import SerialPort
from protocol.extras import import_extra

_framers, _pdu = (
    import_extra(f"pymodbus.{part}", "modbus", 'driver = "modbus"') for part in ("framer", "pdu")
)

# The serial line specification parts frames by 3.5 characters of 11 bits, and by 1.75 ms above 19200 baud.
_GAP_BITS = 3.5 * 11
_LEAST_GAP = 0.00175  # seconds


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
