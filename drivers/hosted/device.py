"""What a hosted driver provides, and the messages between its process and the link.

A request is (number, call, *arguments), where the call is "read", "step" or "stop". A step has its input's
number, and the others count down from `READY`. An answer is (number, why it failed or None, the result).
"""

from abc import ABC, abstractmethod

from drivers.link import LinkSettings

HOST_MODULE = "drivers.hosted.process"
DEVICE_VARIABLE = "ETALOOP_DEVICE"  # in the process's environment: the device's class and settings, pickled
READY = -1  # the number of the process's first message
LOAD_TIME = 10.0  # seconds for a device to get ready
LONGEST_MESSAGE = 2**16  # bytes
YIELD_TIME = 0.5  # seconds for a call to end once it is interrupted, or for the process to leave
_CALL_SHARE = 0.8  # of plant.timeout: an exchange's own failure then comes before the loop's


def exchange_time(settings: LinkSettings) -> float:
    return _CALL_SHARE * settings.timeout


def stop_time(settings: LinkSettings) -> float:
    """An input that does not answer must not use up the others' time."""
    return exchange_time(settings) * len(settings.u_safe)


class Interrupted(BaseException):
    """Raised inside a call that must end now. It is no Exception, so that a retry loop lets it pass."""


class Device(ABC):
    """Its methods run in the device's process. A LinkError from one reaches the user as it is."""

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings

    @abstractmethod
    def open(self) -> None:
        """Get ready, without moving the plant."""

    @abstractmethod
    def read(self) -> list[float]: ...

    @abstractmethod
    def write(self, u: list[float]) -> list[float]:
        """Returns u as it was applied."""

    @abstractmethod
    def explain(self, error: BaseException) -> str:
        """The cause and the remedy of anything else that these raise, and of an interruption."""
