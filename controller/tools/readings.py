"""A plant's readings before it has a rig file. It is sent its safe input, and nothing else."""

import math
import threading
import time
from contextlib import closing

from controller.runtime.supervisor.plant_claim import claim_address
from drivers.link import CONFIRM_PATIENCE, Link, LinkError, LinkSettings, SafeInput
from drivers.registry import make_link
from protocol.control_messages import NOT_STOPPED, Message
from protocol.errors import EtaloopError

_ASK_EVERY = 0.5  # seconds
_UNWATCHED = 10.0  # seconds without a look, after which the plant is left to other programs
_FIRST_READING = 8.0  # seconds to wait for it, in which a board may have to boot


class Readings:
    def __init__(self, settings: LinkSettings) -> None:
        self._settings, self._looked, self._ending = settings, time.monotonic(), False
        self._y: list[float | None] = []
        self._trouble: str | None = None
        self._safe_input: SafeInput | None = None
        self._has_news = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def look(self) -> Message:
        self._looked, live = time.monotonic(), self._thread.is_alive()
        return {"live": live, "y": self._y * live, "u": self._settings.u_safe, "trouble": self._trouble}

    def is_live_with(self, settings: LinkSettings) -> bool:
        return self._thread.is_alive() and settings == self._settings

    def latest(self) -> list[float | None]:
        """Empty if no reading comes soon."""
        self._has_news.wait(_FIRST_READING)
        return self._y

    def end(self) -> SafeInput | None:
        """How the plant was left, if it was reached."""
        self._ending = True
        self._thread.join()
        return self._safe_input

    def _run(self) -> None:
        try:
            with claim_address(self._settings.address), closing(make_link(self._settings)) as link:
                link.open(CONFIRM_PATIENCE)
                try:
                    self._read(link)
                finally:
                    self._safe_input = link.confirm_stop()
                    self._trouble = NOT_STOPPED if self._safe_input is SafeInput.UNCONFIRMED else None
        except EtaloopError as error:
            self._trouble = f"{error} {self._trouble or ''}".strip()
        self._has_news.set()

    def _read(self, link: Link) -> None:
        k, heard = 0, time.monotonic()
        while not self._ending and (asked := time.monotonic()) < self._looked + _UNWATCHED:
            if asked > heard + self._settings.timeout:
                raise LinkError("the plant has stopped answering.")
            link.send(k, list(self._settings.u_safe))
            k += 1
            while (left := asked + _ASK_EVERY - time.monotonic()) > 0:
                if (sample := link.receive(left)) and isinstance(y := sample[1], list | tuple):
                    k, heard = max(k, sample[0] + 1), time.monotonic()
                    self._y = [v if type(v) in (int, float) and math.isfinite(v) else None for v in y]
                    self._has_news.set()
