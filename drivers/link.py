"""The one interface that the loop has to a plant."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar, Literal

from pydantic import ConfigDict

from protocol.errors import EtaloopError
from protocol.rig import Rig
from protocol.rig_file import PlantTable

# (k, y, u as applied, the number of that input). A bare tuple, since one is built on every tick.
# The loop, not the driver, checks that y and u are finite lists of the right length.
Sample = tuple[int, Any, Any, int]

CONFIRM_PATIENCE = 5.0  # seconds to reach a plant, and again to hear from it


class LinkError(EtaloopError):
    """The link cannot be opened or has failed. The loop latches the message as its fault."""

    def __init__(self, cause: str, safe_input: "SafeInput | None" = None) -> None:
        """`safe_input` is given by an `open` that has tried it before giving up."""
        super().__init__(cause)
        self.safe_input = safe_input


class SafeInput(StrEnum):
    """What is known of the safe input once a link has ended."""

    CONFIRMED = "confirmed"  # the plant has said that it applied it
    SENT = "sent"  # over a sound link, to a plant that has no way to say so
    UNCONFIRMED = "unconfirmed"

    @property
    def phrase(self) -> str:
        """To follow "with"."""
        return _PHRASES[self]

    def after(self, cause: str) -> str:
        return f"{cause.rstrip('.')}. The link is closed, with {self.phrase}."


_PHRASES = {
    SafeInput.CONFIRMED: "the safe input applied",
    SafeInput.SENT: "the safe input sent, which this plant has no way to confirm",
    SafeInput.UNCONFIRMED: "the safe input NOT confirmed: check that the plant is safe",
}


class DriverKeys(PlantTable):
    """The keys of `[plant]` as one driver takes them."""

    model_config = ConfigDict(extra="forbid")

    @abstractmethod
    def resolve(self, rig: Rig) -> tuple[str, Any]:
        """The `address` and the `options` of the link's settings. Raises BadInput."""


@dataclass(frozen=True)
class LinkSettings:
    driver: str
    address: str  # names the plant, to the user and to a second daemon
    period: float
    timeout: float  # seconds of silence after which either side goes safe
    u_safe: tuple[float, ...]
    options: Any = None  # the driver's own
    lockstep: bool = False  # no deadline to meet, so any round trip will do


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

    keys: ClassVar[type[DriverKeys]]
    lossy = True  # a frame may vanish with nothing broken
    has_watchdog = True  # the plant goes safe by itself when the host falls silent

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.counters: dict[str, int] = {}  # the driver's own, such as damaged frames; shown in the status

    @property
    def parting_time(self) -> float:
        """The longest that `confirm_stop` or `make_safe` may take."""
        return 2 * CONFIRM_PATIENCE

    @abstractmethod
    def open(self, patience: float) -> PlantInfo:
        """Connect and shake hands without moving the plant, giving up after `patience` seconds.

        Raises LinkError. Whether or not it does, `close` must follow; then it may be called again.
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
    def confirm_stop(self) -> SafeInput:
        """Stop, and wait for the plant's word. Only `close` follows. Never raises."""

    @abstractmethod
    def close(self) -> None:
        """Release the link, after letting a pending `stop` out. Never raises; may be called twice."""

    def make_safe(self) -> SafeInput:
        """Open a closed link just long enough to give the plant its safe input. Raises LinkError."""
        try:
            self.open(CONFIRM_PATIENCE)
            return self.confirm_stop()
        finally:
            self.close()


def reach_and_make_safe(link: Link) -> SafeInput:
    try:
        return link.make_safe()
    except LinkError:
        return SafeInput.UNCONFIRMED
