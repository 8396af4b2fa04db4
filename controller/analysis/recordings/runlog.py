"""A run log as a table, with the ticks that say something about the plant."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.table import MAX_ROWS, Channel, Request, Table
from controller.analysis.recordings.times import Stated
from controller.analysis.run_log import read_run
from controller.model.gain_file import gain_from_dict
from protocol.arrays import Array, matrix
from protocol.errors import BadInput, NeedMoreData


class Log(Table):
    """Its columns are the inputs, the outputs and their setpoints. "u" and "y" stand for all of a kind."""

    def __init__(self, path: Path, request: Request) -> None:
        if request.of_profile:
            raise BadInput("it is a run log. Give a table of times and setpoints.")
        self._run = run = read_run(path, progress=request.progress)
        names = [channel.name for channel in run.inputs + run.outputs]
        super().__init__(names + [f"{channel.name} setpoint" for channel in run.outputs])
        self.vectors = {"u": list(range(len(run.inputs))), "y": list(range(len(run.inputs), len(names)))}
        self.breaks = np.flatnonzero(~run.follows).tolist()
        self._excited, self._controller = self._informative()
        if run.cut_off:
            self.notes.append("The log has no proper end; it is read as far as it goes.")

    def read(self, needed: list[int], optional: Sequence[int] = ()) -> list[Channel]:
        run = self._run
        columns, stated = [*run.u.T, *run.y.T, *run.setpoint.T], [Stated(run.period, "the log")]
        self.used = self._excited & np.all([np.isfinite(columns[index]) for index in needed], axis=0)
        if self.used.sum() > MAX_ROWS:
            self.used[: np.flatnonzero(self.used)[-MAX_ROWS]] = False
            self.notes.append(f"Only the last {MAX_ROWS:,} are used, which is the limit.")
        # No used row is bad, so there is nothing to complain of.
        return [Channel(self.label(index), columns[index], str, (), stated) for index in [*needed, *optional]]

    def settings(self, inputs: list[int], outputs: list[int]) -> dict[str, Any]:
        u, y = self.vectors.values()
        whole = self._controller and (inputs, outputs) == (u, y)
        return {
            "Qy": self._weight("Qy", outputs, y),
            "R": self._weight("R", inputs, u),
            "roles": self._run.roles.of([*map(y.index, outputs)]) if set(outputs) <= set(y) else None,
            "experiment_controller": gain_from_dict(self._controller) if whole else None,
        }

    def _weight(self, key: str, chosen: list[int], own: list[int]) -> Array | None:
        if self._run.header.get(key) is None or not set(chosen) <= set(own):
            return None
        rows = [own.index(index) for index in chosen]
        return matrix(key, self._run.header[key], len(own), len(own))[np.ix_(rows, rows)]

    def _informative(self) -> tuple[NDArray[np.bool_], Any]:
        """The excited ticks under one controller, and that controller.

        Without excitation u is a function of past y, which tells nothing new. Explorations under different
        controllers are not pooled: the check must know what held the plant, which may have changed.
        """
        run = self._run
        armed = ~run.in_state("idle", "fault")
        if not armed.any():
            raise NeedMoreData(
                "this run was never armed, so its input never moved. Arm the rig, and let it explore."
            )
        kinds = {
            "had excitation": armed & (run.in_state("exploring") | np.nan_to_num(run.xi).any(axis=1)),
            "were in manual; none had excitation": run.in_state("manual"),
            "were armed; none had excitation": armed,
        }
        kind, candidates = next(each for each in kinds.items() if each[1].any())
        gains: dict[str, Any] = {"": None}  # the first with each law
        in_force = np.zeros(len(run), np.int32)
        changes = run.on("/gain")
        for event, stop in zip(changes, [later.row for later in changes[1:]] + [len(run)], strict=False):
            gain = event.message.get("gain") or {}
            gains.setdefault(law := str([gain.get(key) for key in ("G1", "G2", "K")]), gain)
            in_force[event.row : stop] = list(gains).index(law)
        in_force[run.in_state("manual")] = 0
        best = int(np.bincount(in_force[candidates]).argmax())
        keep = candidates & (in_force == best)
        self.notes.append(f"Of the log's {len(run):,} ticks, {candidates.sum():,} {kind}.")
        if keep.sum() < candidates.sum():
            self.notes.append(f"Of those, the {keep.sum():,} under the controller that ran longest are used.")
        return keep, list(gains.values())[best]
