"""What the page asks for while it sets a rig up: `init`, and then `run`."""

import math
import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from controller.tools.launcher import SIMULATED, Launcher, simulated
from controller.tools.new_rig import find_at_endpoint, find_on_port, new_rig, usual_answers
from controller.tools.readings import Readings
from controller.ui.follower import Follower
from drivers.link import LinkSettings, PlantInfo, SafeInput
from drivers.port_list import list_ports
from protocol.channels import implied_outputs
from protocol.control_messages import NOT_STOPPED, Message
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.files import write_atomically
from protocol.rig import Rig, load_rig
from protocol.rig_file import Numbers, PathText, Texts
from protocol.schema import Table, validate

_SILENCE = 3.0  # seconds, beyond three periods, in which a reading must come


class _Place(Table):
    place: PathText


class _Safe(_Place):
    period: float = Field(ge=1e-5, le=3600)
    u_safe: Numbers


class _Form(_Safe):
    """None leaves a channel without that limit."""

    inputs: Texts
    outputs: Texts
    roles: Texts
    u_min: Numbers
    u_max: Numbers
    setpoint_min: Numbers
    setpoint_max: Numbers
    y_min: list[float | None]
    y_max: list[float | None]
    keep_min: list[float | None]
    keep_max: list[float | None]
    replace: bool = False


class PageSetup:
    def __init__(self, path: Path, follower: Follower) -> None:
        self._path, self._follower, self._launcher = path, follower, Launcher()
        self._busy, self._starting = threading.Lock(), False
        self._found: dict[str, tuple[str, dict[str, Any], PlantInfo]] = {}  # a place's address and keys
        self._readings: Readings | None = None

    @property
    def is_wanted(self) -> bool:
        """A daemon that has fallen silent may still drive the rig, so its page and its Stop must stay."""
        is_over = self._launcher.ending is not None or self._follower.pid is None
        return self._starting or (is_over and not self._follower.has_daemon)

    @property
    def ended(self) -> Message | None:
        return self._launcher.end_of(self._follower.pid) if self.is_wanted else None

    def answer(self, step: str, fields: Message) -> Message:
        if step == "look":
            readings = self._readings if fields.get("place") in [*self._found] else None  # not another tab's
            return {"wanted": self.is_wanted, "readings": readings and readings.look()}
        steps = {"offer": self._offer, "find": self._find, "read": self._read, "review": self._review}
        steps |= {"write": self._write, "start": self._start, "stop": self._stop}
        if step not in steps:
            raise BadInput("setting up has no such step")
        with self._busy:
            if self.is_wanted:
                return steps[step](fields)
        if step == "stop":  # a daemon has started since the page last looked
            return self._follower.connection.stop()
        raise Refusal("a daemon runs already. Reload this page.")

    def close(self) -> None:
        """Raises EtaloopError if the plant may not have its safe input."""
        self._busy.acquire()  # for good, so that nothing starts after this
        self._stop({})

    def _stop(self, _: Message) -> Message:
        """Let go of the plant, and end what the page has started."""
        safe_input = self._readings.end() if self._readings else None
        if not self._launcher.end() or safe_input is SafeInput.UNCONFIRMED:
            raise EtaloopError(NOT_STOPPED)
        return {"safe_input": safe_input}

    def _offer(self, _: Message) -> Message:
        offer: Message = {"file": str(self._path), "ports": list_ports(), "ending": self._launcher.ending}
        offer["simulated"] = {place: f"{rig.name}: {rig.summary}" for place, rig in SIMULATED.items()}
        try:
            return offer | (_described(load_rig(self._path)) if os.path.lexists(self._path) else {})
        except EtaloopError as error:
            return offer | {"flaw": str(error)}

    def _find(self, fields: Message) -> Message:
        """No input is sent, since nobody has said yet which one is safe."""
        chosen = place = validate(_Place, fields).place
        self._found.clear()
        try:
            self._stop({})
        finally:
            self._readings = None  # a plant that is gone must not bar the choice of another
        if played := SIMULATED.get(place):
            place = self._launcher.play(played, played.period, self._path.absolute().parent)
        if "://" not in place:
            address, (keys, plant) = os.path.abspath(place), find_on_port(place, None, self._path)
        elif is_local(address := resolve_endpoint("an endpoint", place, Path.cwd())):
            keys, plant = find_at_endpoint(address, 0.01, [], False, self._path)
        else:
            raise BadInput(f"{place} is on another machine. Set such a plant up with `etaloop init`.")
        self._found[chosen], usual = (address, keys, plant), usual_answers(plant, keys["driver"] == "tclab")
        if played:
            usual |= {"period": [played.period], "u_safe": [0.0] * plant.inputs}
            names = {"inputs": played.input_names, "outputs": played.output_names, "roles": played.roles}
            usual |= {key: words for key, words in names.items() if words}
            for stem, rows in played.bounds.items():
                low, high = ([v if math.isfinite(v) else None for v in row] for row in rows.tolist())
                usual |= {f"{stem}_min": low, f"{stem}_max": high}
        return {"usual": usual}

    def _chosen(self, safe: _Safe) -> tuple[str, dict[str, Any], PlantInfo]:
        """What one page calls safe must not go to a plant that another has chosen since."""
        if not (found := self._found.get(safe.place)) or found[2].inputs != len(safe.u_safe):
            raise Refusal("this plant is no longer the chosen one. Press Connect.")
        return found

    def _read(self, fields: Message) -> Message:
        safe = validate(_Safe, fields)
        address, keys, _ = self._chosen(safe)
        timing = safe.period, _SILENCE + 3 * safe.period
        settings = LinkSettings(keys["driver"], address, *timing, tuple(safe.u_safe), keys.get("baud"))
        if not (self._readings and self._readings.is_live_with(settings)):
            self._end_readings()
            if played := SIMULATED.get(safe.place):  # a stop ends it
                self._launcher.play(played, played.period, self._path.absolute().parent)
            self._readings = Readings(settings)
        return {"y": self._readings.latest()}

    def _end_readings(self) -> None:
        """For another link to the same plant, which gives it its safe input again."""
        if self._readings:
            self._readings.end()
        self._readings = None

    def _rig(self, form: _Form) -> Rig:
        _, keys, plant = self._chosen(form)
        answers = dict(form) | {"period": [form.period]}
        for key in ("y_min", "y_max", "keep_min", "keep_max"):
            none, values = math.inf if key.endswith("max") else -math.inf, answers[key]
            answers[key] = [none if v is None else v for v in values] if set(values) - {None} else []
        if not 0 < (held := form.roles.count("held")) <= plant.inputs:
            raise BadInput(f"with {plant.inputs} input(s), {held} outputs cannot be held. Change a role.")
        if plant.period and keys["driver"] == "serial" and not math.isclose(plant.period, form.period):
            raise BadInput(f"the board's own clock sets the period, to {plant.period:g} s")
        try:
            return new_rig(self._path, keys | answers, plant)
        except BadInput as error:
            raise BadInput(str(error).removeprefix(f"{self._path}: ")) from None

    def _review(self, fields: Message) -> Message:
        return _described(self._rig(validate(_Form, fields))) | {"exists": os.path.lexists(self._path)}

    def _write(self, fields: Message) -> Message:
        rig = self._rig(form := validate(_Form, fields))
        if os.path.lexists(self._path) and not form.replace:
            raise Refusal(f"{self._path} exists, and is left as it is. To replace it, tick the box.")
        _set_gains_aside(rig)
        write_atomically(self._path, rig.text.encode())
        return {}

    def _start(self, _: Message) -> Message:
        rig, self._starting = load_rig(self._path), True
        try:
            self._end_readings()
            self._follower.connection = self._launcher.run(rig, self._follower.connection)
        finally:
            self._starting = False
        return {}


def _set_gains_aside(rig: Rig) -> None:
    """An earlier rig of this name may have had the same channels, and be another plant. Its fault stays."""
    from controller.runtime.supervisor.rig_setup import first_modes, start_of
    from controller.runtime.supervisor.saved.rig_memory import RigMemory

    outputs = implied_outputs(rig.file)
    memory = RigMemory(rig, modes := first_modes(rig, rig.channels(outputs), start_of(rig, outputs)[0]))
    if memory.latest.exists():
        memory.forget(replace(modes, latched=memory.fault))
    memory.files.close()


def _described(rig: Rig) -> Message:
    from controller.tools.survey_words import how_far  # the learner's libraries are slow to load

    played = simulated(rig)
    return {
        "text": rig.text,
        "played": played and played.name,
        "moves": how_far(rig, implied_outputs(rig.file)),
    }
