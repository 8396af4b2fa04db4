"""The one interface that the loop has to a plant."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

from protocol.errors import EtaloopError
from protocol.sockets import ClientKeys

# (k, y, u as applied, the number of that input). A bare tuple, since one is built on every tick.
# The loop, not the driver, checks that y and u are finite lists of the right length.
Sample = tuple[int, Any, Any, int]


class LinkError(EtaloopError):
    """The link cannot be opened or has failed. The loop latches the message as its fault."""


@dataclass(frozen=True)
class LinkSettings:
    driver: str
    address: str  # a ZeroMQ endpoint or a serial port
    period: float
    timeout: float  # seconds of silence after which either side goes safe
    u_safe: tuple[float, ...]
    baud: int | None = None  # None: the driver's default
    lockstep: bool = False  # no deadline to meet, so any round trip will do
    curve: ClientKeys | None = None


@dataclass(frozen=True)
class PlantInfo:
    """What the plant said in the handshake."""

    inputs: int
    outputs: int
    clock: Literal["plant", "host"]
    period: float | None = None  # with its own clock


class Link(ABC):
    """A link to one plant, used by one thread. Construction does no I/O.

    The loop numbers the inputs, and deals with lost, repeated and stale samples, bursts and silence.
    """

    lossy = True  # a frame may vanish with nothing broken

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.counters: dict[str, int] = {}  # the driver's own, such as damaged frames; shown in the status

    @abstractmethod
    def open(self, patience: float) -> PlantInfo:
        """Connect and shake hands without moving the plant, giving up after `patience` seconds.

        May be called again after `close`. Raises LinkError.
        """

    @abstractmethod
    def send(self, k: int, u: list[float]) -> None:
        """Send input k. Raises LinkError."""

    @abstractmethod
    def receive(self, timeout: float) -> Sample | None:
        """The next sample, or None after `timeout` seconds; 0 only looks. Raises LinkError."""

    @abstractmethod
    def stop(self) -> None:
        """Have the plant apply its safe input now, as far as the link allows. Never raises.

        A later `send` resumes the exchange.
        """

    @abstractmethod
    def close(self) -> None:
        """Release the link, after letting a pending `stop` out. Never raises; may be called twice."""
