"""Writing a run log: the rig file, every tick and every event, as JSON messages in an MCAP file."""

import json
import time
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

from pydantic_core import to_json

from protocol.gain import plain
from protocol.mcap_file import McapWriter
from protocol.runlog_schemas import FORMAT, SCHEMAS

Values = Sequence[float]
# time_ns, k, state, follows, lateness_us, turnaround_us, u, y, xi, setpoint
TickRow = tuple[int, int, str, bool, float | None, float | None, Values, Values, Values, Values | None]


class RunLogWriter:
    """Writes to a new, empty file, which the caller closes. A crash loses only what follows a `flush`.

    Any method may raise OSError, and the file stays sound: a `ticks` or `event` that raises has taken
    nothing, and a `flush` that raises keeps its messages for the next one.
    """

    def __init__(
        self, file: BinaryIO, rig_text: str, header: dict[str, Any], time_ns: int | None = None
    ) -> None:
        self._mcap = McapWriter(file, SCHEMAS)
        self.event("/run", time_ns or time.time_ns(), {**header, "format": FORMAT, "rig_text": rig_text})
        self.flush()

    def ticks(self, rows: Iterable[TickRow]) -> None:
        rows = list(rows)
        if not rows:
            return
        messages = [
            {
                "k": k,
                "u": u,
                "y": y,
                "state": state,
                "follows": follows,
                "lateness_us": lateness,
                "turnaround_us": turnaround,
                "xi": xi,
                "setpoint": setpoint,
            }
            for _, k, state, follows, lateness, turnaround, u, y, xi, setpoint in rows
        ]
        # One call encodes the batch, with the shortest digits that give each float back exactly.
        # The seam between two messages cannot occur within one: a string's quotes are escaped.
        batch = to_json(messages, inf_nan_mode="null", fallback=plain)
        encoded = batch[1:-1].replace(b'},{"k":', b'}\n{"k":').split(b"\n")
        self._mcap.add("/tick", [row[0] for row in rows], encoded)

    def event(self, topic: str, time_ns: int, message: dict[str, Any]) -> None:
        self._mcap.add(topic, [time_ns], [json.dumps(plain(message), separators=(",", ":")).encode()])

    def flush(self) -> None:
        """Hand everything so far to the operating system."""
        self._mcap.flush()

    def finish(self) -> None:
        """Flush, and mark the log as complete."""
        self._mcap.finish()
