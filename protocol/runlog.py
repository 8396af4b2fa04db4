"""Writing a run log: the rig file, every tick and every event, as JSON messages in an MCAP file."""

import json
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from pydantic_core import SchemaSerializer, core_schema

from protocol.arrays import plain
from protocol.mcap_file import McapWriter
from protocol.runlog_schemas import FORMAT, SCHEMAS, with_outline

Values = Sequence[float]
# time_ns, k, state, follows, lateness_us, turnaround_us, u, y, xi, setpoint
TickRow = tuple[int, int, str, bool, float | None, float | None, Values, Values, Values, Values | None]

# It writes the shortest digits that give each float back exactly.
_to_json = SchemaSerializer(core_schema.any_schema(), {"ser_json_inf_nan": "null"}).to_json


class RunLogWriter(McapWriter):
    """Writes to a new, empty file, which the caller closes. A crash loses only what follows a `flush`."""

    def __init__(
        self,
        file: BinaryIO,
        rig_text: str,
        header: dict[str, Any],
        time_ns: int | None = None,
        index_folder: Path | None = None,
    ) -> None:
        super().__init__(file, {topic: with_outline(each) for topic, each in SCHEMAS.items()}, index_folder)
        self.event("/run", time_ns or time.time_ns(), {**header, "format": FORMAT, "rig_text": rig_text})
        self.flush()

    def ticks(self, rows: Iterable[TickRow]) -> None:
        rows = list(rows)
        messages = [
            _to_json(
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
                },
                fallback=plain,
            )
            for _, k, state, follows, lateness, turnaround, u, y, xi, setpoint in rows
        ]
        self.add("/tick", [row[0] for row in rows], messages)

    def event(self, topic: str, time_ns: int, message: dict[str, Any]) -> None:
        self.add(topic, [time_ns], [json.dumps(plain(message), separators=(",", ":")).encode()])
