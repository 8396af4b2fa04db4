"""What outlives a daemon, in the log's folder: the latest gain that works, the model, and a latched fault.

Several rigs may share the folder, so the state file says whose they are. See docs/regulation.md.
"""

import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.design.integral import has_integral_action
from controller.design.setpoint import out_of_range
from controller.model.gain import Gain
from controller.model.gain_file import load_gain, save_gain
from controller.model.rig_record import rig_record
from controller.runtime.supervisor.modes.decision import Saved
from controller.runtime.supervisor.modes.gains import has_model, refusing_wild_numbers
from controller.runtime.supervisor.modes.saving import worth_saving
from controller.runtime.supervisor.modes.value import Entry, Modes
from controller.runtime.supervisor.rig_setup import suited
from controller.runtime.supervisor.saved.kept_files import KeptFiles
from controller.runtime.supervisor.saved.state_file import SUFFIX, claim_state_file, write_state
from protocol.arrays import Array, plain, vector
from protocol.errors import EtaloopError
from protocol.files import numbered_names
from protocol.rig import Rig

_USUAL_FOLDER = "runs"
_SOURCES = ("start", "operator", "gentle")


class Recalled(NamedTuple):
    entry: Entry | None = None  # the saved gain, if it fits the rig
    model: Gain | None = None
    setpoint_stands: bool = False  # the rig file's setpoint has not been edited since
    goal: Array | None = None  # of a ramp or a profile that was under way
    out_of_range: str | None = None  # why the saved setpoint is not the one to go on with
    unused: str | None = None  # why the saved gain is not
    pace: Array | None = None  # of that ramp or profile


class RigMemory:
    def __init__(self, rig: Rig, modes: Modes) -> None:
        """`modes` is as the rig file alone has it."""
        self._rig, self._limits = rig, modes.rig.limits
        folder = rig.locate(rig.file.log.directory or os.environ.get("ETALOOP_LOG_DIR") or _USUAL_FOLDER)
        self._record = rig_record(rig, len(self._limits.y_min))
        # Relative, so that a rig file and its folder can move together.
        self._owner = os.path.relpath(os.path.realpath(rig.path), os.path.realpath(folder))
        self._state_file, self._state = claim_state_file(folder / rig.path.stem, self._owner)
        # When the rig was last said to be a different one. That tells its gains from the old rig's.
        self._forgotten = {key: value for key, value in self._state.items() if key == "forgotten"}
        stem = str(self._state_file).removesuffix(SUFFIX)
        self.latest, self._model_file = Path(f"{stem}-latest-gain.json"), Path(f"{stem}-model.json")
        self.run_stem = folder / f"{rig.path.stem}-{time.strftime('%Y%m%d-%H%M%S')}"
        self._files_setpoint = self._setpoint_of_the_rig_file(modes)
        self._model: Gain | None = None  # the one in its own file
        self._is_unused = False  # the latest gain's file holds one that this daemon did not take
        self.files, self.fault = KeptFiles(), self._state.get("fault")

    def _setpoint_of_the_rig_file(self, modes: Modes) -> list[float] | None:
        start, named = modes.rig.start, self._rig.file.learning.start_gain
        is_latest = named and os.path.realpath(self._rig.locate(named)) == os.path.realpath(self.latest)
        own = None if start.source == "none" or is_latest else start.base.setpoint
        return plain(own if modes.rig.setpoint is None else modes.rig.setpoint)

    # At start-up

    def recall(self) -> Recalled:
        model, named = None, f"the saved gain {self.latest}"
        with suppress(EtaloopError):
            model = self._load(self._model_file)
        if not os.path.isfile(self.latest):
            return Recalled(model=model)
        try:
            with refusing_wild_numbers():
                gain = self._load(self.latest)
                model, record = gain if has_model(gain) else model, gain.rig or {}
            if (goal := record.get("goal")) is not None:
                goal = vector("rig.goal", goal, len(gain.setpoint))
            if (pace := record.get("pace")) is not None:  # 0 stands for no limit
                pace = np.where((pace := vector("rig.pace", pace, len(gain.setpoint))) > 0, pace, np.inf)
        except EtaloopError as error:
            self._is_unused, why = True, str(error).removeprefix(f"{self.latest}: ").rstrip(".")
            return Recalled(unused=f"{named} is not used: {why}.")
        source: Any = record.get("source") if record.get("source") in _SOURCES else "learned"
        entry = Entry(gain, source, stored=True)
        may_be_shared = self.latest.parent != self._rig.locate(_USUAL_FOLDER)
        if self._state["rig"] != self._owner or (gain.rig is None and may_be_shared):
            self._is_unused, why = True, "may be another rig's. If not, `arm --resume` goes on with it."
            return Recalled(entry, unused=f"{named} {why}")
        stands, stale, unused = record.get("setpoint") == self._files_setpoint, None, None
        if stands and has_integral_action(gain) and plain(gain.setpoint) != self._files_setpoint:
            stale = out_of_range(gain, self._limits)
        if self._state.get("dropped") is True:
            unused = "the saved gain had been taken out. `arm --resume` goes on with it all the same."
        return Recalled(entry, model, stands, goal, stale, unused, pace)

    def _load(self, path: Path) -> Gain:
        return suited(load_gain(path), self._rig, len(self._limits.y_min))

    # While running. Only a fault's coming and going waits for the disk, and briefly.

    def stamped(self, gain: Gain) -> Gain:
        return replace(gain, rig=self._record | self._forgotten)

    def _keep_latest(self, latest: Saved) -> None:
        facts = {"source": latest.source, "setpoint": self._files_setpoint, "goal": plain(latest.goal)}
        if latest.pace is not None:
            facts["pace"] = np.nan_to_num(latest.pace, posinf=0).tolist()
        if self._is_unused:
            self._is_unused = False
            self.files.once(partial(self._set_aside, self.latest))
        if latest.model and latest.model is not self._model and not has_model(latest.gain):
            self._model = latest.model
            self.files.keep(self._model_file, partial(save_gain, self.stamped(latest.model)))
        self.files.keep(self.latest, partial(save_gain, self._owned(latest.gain, facts)))

    def _owned(self, gain: Gain, facts: dict[str, Any]) -> Gain:
        return replace(gain, rig=self._record | self._forgotten | facts | {"file": self._owner})

    def keep_copy(self, gain: Gain, k: int) -> None:
        self.files.once(lambda: save_gain(self._owned(gain, {}), self._free_name(f"gain-{k}")))

    def keep(self, modes: Modes, saved: Saved | None = None) -> None:
        if saved:
            self._keep_latest(saved)
        state = self._forgotten | {
            "rig": self._state["rig"] if self._is_unused else self._owner,
            "fault": modes.latched,
            "dropped": bool(modes.rejected) and worth_saving(modes) is None,
        }
        if state != self._state:
            is_urgent, self._state = state["fault"] != self._state.get("fault"), state
            self.files.keep(self._state_file, partial(write_state, state), is_urgent)

    def forget(self, modes: Modes) -> None:
        self._model, self._is_unused, self._state = None, False, {"rig": self._owner}
        self._forgotten = {"forgotten": time.time()}
        for path in (self.latest, self._model_file):
            self.files.keep(path, self._set_aside, waits=True)
        self.keep(modes)

    # On the thread

    def _free_name(self, what: str) -> Path:
        names = numbered_names(f"{self.run_stem}-{what}", ".json")
        return next(path for path in names if not os.path.lexists(path))

    def _set_aside(self, path: Path) -> None:
        if path.is_file():
            path.rename(self._free_name("old-gain"))
