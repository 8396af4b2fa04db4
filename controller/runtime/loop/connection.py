"""Opening and ending the link, and telling the supervisor how each went."""

from controller.runtime.ipc.channel import Channel
from controller.runtime.loop.parting import Parting
from drivers.link import Link, LinkError, PlantInfo, SafeInput


class Connection:
    """Only while `is_open` may the loop use the link."""

    def __init__(self, link: Link, channel: Channel, left_running: bool) -> None:
        """`left_running`: a loop that was lost may have left the plant with any input."""
        self._link, self._channel = link, channel
        self.is_open = False
        self._parting = Parting(link, is_open=False) if left_running else None
        self._told: SafeInput | None = None

    def open(self, patience: float) -> PlantInfo | None:
        self.finish()
        try:
            plant = self._link.open(patience)
        except LinkError as error:
            self._link.close()
            self._tell(error.safe_input)
            if self._told is SafeInput.UNCONFIRMED and not self._link.has_watchdog:
                self._parting = Parting(self._link, is_open=False)
            self._channel.send(LinkError(str(error)))
            return None
        self.is_open, self._told = True, None
        self._channel.send(plant)
        return plant

    def stop(self) -> None:
        if self.is_open:
            self._link.stop()

    def end(self, failed: bool = False) -> None:
        """Returns at once. `tell` passes the outcome on."""
        if self.is_open:
            self._link.stop()
            self.is_open, self._parting = False, Parting(self._link, is_open=True, failed=failed)

    def finish(self) -> None:
        """End the link, and wait for the outcome."""
        self.end()
        if self._parting:
            self._parting.finish()
            self.tell()
            self._parting = None

    def tell(self) -> None:
        self._tell(self._parting.outcome if self._parting else None)

    def _tell(self, outcome: SafeInput | None) -> None:
        if outcome and outcome is not self._told:
            self._told = outcome
            self._channel.send(outcome)
