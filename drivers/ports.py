"""Which serial ports there are, and what is on one."""

from drivers.link import PlantInfo
from drivers.port_list import Port, list_ports
from drivers.serial_port import DEFAULT_BAUD, SerialPort
from drivers.serial_probe import Probe

__all__ = ["Port", "identify", "list_ports"]


def identify(port: str, baud: int | None = None, patience: float = 5.0) -> tuple[str, int, PlantInfo]:
    """The driver, baud rate and channels of the device on `port`. Raises LinkError.

    `baud` is tried first, then the usual rates. No input is sent, but opening its port resets an Uno.
    The period is None if the device takes the rig file's.
    """
    line = SerialPort(port)
    try:
        line.open(baud or DEFAULT_BAUD, patience=0)
        answer = Probe(line).find(("tclab", "serial"), patience)
    finally:
        line.close()
    return answer.driver, answer.baud, answer.info
