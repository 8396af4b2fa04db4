"""Opening the link, and leaving the plant safe when it ends. The supervisor is told how each went."""

import gc
import threading

from controller.runtime.ipc.channel import Channel
from drivers.link import Link, LinkError, PlantInfo, SafeInput, reach_and_make_safe

RETRY_EVERY = 1.0  # seconds


class Connection:
    """Only while `is_open` may the loop use the link. A thread parts with it, while commands are taken."""

    def __init__(self, link: Link, channel: Channel, left_running: bool) -> None:
        """`left_running`: a loop that was lost may have left the plant with any input."""
        self._link, self._channel = link, channel
        self.is_open = False
        self._outcome: SafeInput | None = None  # None until the first try has ended
        self._told: SafeInput | None = None
        self._parting: threading.Thread | None = None
        self._finishing = threading.Event()
        if left_running:
            self._begin_parting()

    def open(self, patience: float) -> PlantInfo | None:
        self.finish()
        try:
            plant = self._link.open(patience)
        except LinkError as error:
            self._link.close()
            self._outcome = error.safe_input or self._outcome
            self.tell()
            if self._outcome is SafeInput.UNCONFIRMED and not self._link.has_watchdog:
                self._begin_parting()
            self._channel.send(LinkError(str(error)))
            return None
        self.is_open, self._outcome, self._told = True, None, None
        self._channel.send(plant)
        return plant

    def stop(self) -> None:
        if self.is_open:
            self._link.stop()

    def end(self, failed: bool = False) -> None:
        """Returns at once. `tell` passes the outcome on."""
        if self.is_open:
            self._link.stop()
            self._begin_parting(failed)

    def finish(self) -> None:
        """End the link, wait for the try that is under way, and start no other."""
        self.end()
        if self._parting:
            self._finishing.set()
            self._parting.join()
            self.tell()

    def tell(self) -> None:
        if (outcome := self._outcome) is not self._told:
            self._told = outcome
            self._channel.send(outcome)

    def _begin_parting(self, failed: bool = False) -> None:
        self._parting = threading.Thread(target=self._part, args=(self.is_open, failed), daemon=True)
        self.is_open = False
        self._finishing.clear()
        self._parting.start()

    def _part(self, is_open: bool, failed: bool) -> None:
        """A plant with no watchdog keeps its last input, so it is tried until it confirms the safe one."""
        link, outcome = self._link, None
        if is_open:
            outcome = link.confirm_stop()
            link.close()
        if outcome is SafeInput.SENT and failed:
            outcome = SafeInput.UNCONFIRMED
        # The link may have hung unnoticed. A plant that cannot confirm a stop can still answer a greeting.
        if outcome is None or (outcome is SafeInput.SENT and not link.settings.lockstep):
            outcome = reach_and_make_safe(link)
        self._outcome = outcome
        while self._outcome is SafeInput.UNCONFIRMED and not link.has_watchdog:
            if self._finishing.wait(RETRY_EVERY):
                break
            self._outcome = reach_and_make_safe(link)
            gc.collect()  # which is off in this process, and no tick runs now
