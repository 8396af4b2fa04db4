"""A real daemon on a plant that this process plays, so that the plant stands still between commands."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from protocol.plant_messages import Message
from sim_plant.plants import Plant
from sim_plant.rigs import Span, StartPid
from sim_plant.server import PlantServer
from sim_plant.zmq_transport import ZmqTransport
from tests.support.learned import as_saved
from tests.support.processes import Bench

LOOK_EVERY = 20  # ticks between looks at the status
LONGEST_EXPLORATION = 25_000  # ticks
LONGEST_SILENCE = 120.0  # seconds; the loop pauses while the learner works, perhaps on a busy machine
QUIET = 1.0  # seconds without an input, after which the status is asked why
# What `etaloop init` proposes when it is given no working range, as shares of the input's range.
USUAL_AMPLITUDE, USUAL_OFFSET = 0.1, 0.4


class Setback(Exception):
    """Something that would have stopped a user: a fault, a refusal, a rollback or no gain."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(f"{kind}: {reason}")


class Known(Protocol):
    """All that the daemon is told of a plant."""

    @property
    def period(self) -> float: ...
    @property
    def u_limits(self) -> Span: ...
    @property
    def y_limits(self) -> Span: ...
    @property
    def working_range(self) -> Span: ...
    @property
    def start_pid(self) -> StartPid | None: ...
    @property
    def roles(self) -> tuple[str, ...]: ...
    @property
    def keep(self) -> Span | None: ...


def rig_tables(
    known: Known, channels: int, seed: int, with_range: bool, adapt: bool = True
) -> dict[str, Any]:
    """The rig file of a newcomer, who tunes nothing. `channels` counts the inputs."""

    def bounds(name: str, span: Span, count: int) -> dict[str, Any]:
        return dict(zip((f"{name}_min", f"{name}_max"), span.rows(count).tolist(), strict=True))

    u, roles = known.u_limits, known.roles or ("held",) * channels
    tables: dict[str, Any] = {
        "period": known.period,
        "limits": bounds("u", u, channels) | bounds("y", known.y_limits, len(roles)) | {"bad_samples": 2},
        "excitation": {"seed": seed},
        "learning": {},
        "plant": {"timeout": max(LONGEST_SILENCE, 3 * known.period)},
        "realtime": {"priority": 0},
    }
    if with_range:
        tables["regulation"] = bounds("setpoint", known.working_range, roles.count("held"))
    else:
        tables["excitation"]["amplitude"] = USUAL_AMPLITUDE * u.width
        tables["learning"]["u0"] = [0.0 if u.low < 0 < u.high else u.at(USUAL_OFFSET)] * channels
    if known.roles:
        tables["channels"] = {"roles": list(roles)}
    if known.keep:
        tables["regulation"] = tables.get("regulation", {}) | bounds("keep", known.keep, len(roles))
    if known.start_pid:
        tables["learning"] = {"u0": [known.start_pid.u0] * channels, "pid": known.start_pid.table}
    if not adapt:
        tables["learning"]["adapt"] = False
    return tables


class _HeldInput(ZmqTransport):
    """Can wait for the next input without acting on it, so that a command always falls on the same tick."""

    held: Message | None = None

    def receive(self, timeout: float) -> Message | None:
        message, self.held = self.held or super().receive(timeout), None
        return message


class Lockstep:
    """The operator of an armed daemon. Whatever goes wrong is raised as a Setback."""

    def __init__(
        self, bench: Bench, plant: Plant, tables: dict[str, Any], flags: tuple[str, ...] = ("--arm",)
    ) -> None:
        self.ticks, self.may_roll_back = 0, False
        self.updates = 0  # that adaptation had made at the latest look
        self._link = _HeldInput(bench.plant_endpoint)
        bench.closers.append(self._link.close)
        self._server = PlantServer(plant, self._link, "host", None)
        self.daemon = bench.daemon(*flags, "--lockstep", **tables)

    def run(self, ticks: int) -> Message:
        """Let that many periods pass, and return the status."""
        for _ in range(ticks):
            self._await_input()
            self._server.turn()
            self.ticks += 1
        self._await_input()
        return self._sound_status()

    def learn(self) -> None:
        while (status := self.run(LOOK_EVERY))["state"] != "regulating":
            if self.ticks > LONGEST_EXPLORATION:
                raise Setback("no gain", f"still exploring after {self.ticks:,} ticks")
        if status["gain"]["source"] != "learned":
            raise Setback("no gain", status["learning"]["message"])

    def set_setpoint(self, y: list[float]) -> None:
        if not (reply := self.ask("setpoint", y=y))["ok"]:
            raise Setback("refusal", reply["error"])

    def follow(self, t: list[float], y: list[list[float]]) -> int:
        """Start a profile, and return the tick from which its times count."""
        if not (reply := self.ask("profile", t=t, y=y))["ok"]:
            raise Setback("refusal", reply["error"])
        return reply["tick"]

    def _await_input(self, sound: bool = True) -> None:
        began = time.monotonic()
        while True:
            message = self._link.held = self._link.receive(QUIET)
            if message and message["type"] == "input":
                return
            if message:
                self._server.turn()
            elif (silence := time.monotonic() - began) > LONGEST_SILENCE:
                raise Setback("fault", f"no input for {silence:.0f} s")
            elif self.daemon.popen.poll() is not None:
                raise self._died()
            elif sound and self.ticks and silence > QUIET:
                self._sound_status()

    def _sound_status(self) -> Message:
        status = self.ask("status")
        if status.get("adaptation"):
            self.updates = status["adaptation"]["updates"]
        if status["fault"]:
            raise Setback("fault", status["fault"])
        if status["rollback"] and not self.may_roll_back:
            raise Setback("rollback", status["rollback"]["reason"])
        if status["state"] == "idle":
            raise Setback("no gain", (status["learning"] or {}).get("message", "the daemon went idle"))
        return status

    def ask(self, command: str, **fields: Any) -> Message:
        try:
            return self.daemon.ask(command, **fields)
        except AssertionError:
            raise self._died() from None

    def _died(self) -> Setback:
        last_words = self.daemon.output.strip().rpartition("\n")[2]
        return Setback("fault", f"the daemon does not answer. It last said: {last_words}")


@contextmanager
def lockstep(
    plant: Plant, tables: dict[str, Any], keep: Path | None = None, saved_gain: Path | None = None
) -> Iterator[Lockstep]:
    """`keep` gets the rig file, the daemon's output, its log and its gains. A `saved_gain` is resumed."""
    # The path of a socket must be short, so the daemon does not run in `keep` itself.
    with tempfile.TemporaryDirectory(prefix="eta") as folder:
        try:
            with closing(Bench(Path(folder))) as bench:
                if saved_gain:
                    as_saved(bench, saved_gain)
                yield Lockstep(bench, plant, tables)
        except AssertionError as error:
            raise Setback("fault", f"the daemon printed a traceback: {str(error)[-300:]}") from None
        finally:
            if keep:
                shutil.copytree(folder, keep, ignore=shutil.ignore_patterns("*.sock*"), dirs_exist_ok=True)
