"""etaloop from Python. The names in `__all__` are public, and keep working in later releases.

A gain means u = u0 − K·η and η⁺ = G1·η + G2·col(u − u0, y − y0). See docs/python-api.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller import client
from controller.analysis import run_log
from controller.analysis.export.bringing_in import from_control
from controller.analysis.export.linear import to_control, to_frd
from controller.analysis.from_recording import described, gain_from
from controller.analysis.recordings.recording import Recording
from controller.analysis.response import Response
from controller.learning.record import Record
from controller.model import gain_file
from controller.model.gain import Gain
from controller.tools.recording import Fault, Interrupted, record
from protocol.arrays import Array, finite_array, vector
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.rig import load_rig
from protocol.runlog_schemas import STATES

__all__ = [
    "BadInput",
    "Daemon",
    "EtaloopError",
    "Fault",
    "Gain",
    "Interrupted",
    "Refusal",
    "Response",
    "Run",
    "from_control",
    "learn",
    "load_gain",
    "read_run",
    "save_gain",
    "to_control",
    "to_frd",
]

_Path = str | PathLike[str]


def _columns(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise BadInput(f"{name} must be an array of real numbers") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 0 < array.shape[1] <= len(array):
        raise BadInput(
            f"{name} must have a row per sample and a column per channel; found shape {array.shape}"
        )
    for row in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1]:
        raise BadInput(f"{name}[{row}] is not finite. Remove that row, and name the gap in `breaks`.")
    return array


def learn(
    u: ArrayLike,
    y: ArrayLike,
    *,
    Qy: ArrayLike | None = None,
    R: ArrayLike | None = None,
    period: float | None = None,
    breaks: Sequence[int] = (),
    stable: bool = False,
    same_row: bool = False,
    open_loop: bool = False,
    roles: Sequence[str] | None = None,
    wrap: ArrayLike | None = None,
    setpoint: ArrayLike | None = None,
    rig: _Path | None = None,
) -> Gain:
    """Learn and check a gain, as `etaloop learn` does. See docs/recordings.md.

    Row k of `u` (N x m) is the input held from sample k to k + 1, and row k of `y` (N x p) is the output
    at sample k. With a weight, the gain minimises the mean of yᵀ·Qy·y + uᵀ·R·u; each is a number, a
    diagonal or a matrix. `setpoint` has a column for each held output, and `rig` is a rig file.
    `breaks` lists the rows that do not directly follow the one before. `stable` is your word that the plant
    does not run away by itself, so that weather or a warm-up is not taken for a hidden unstable mode.
    `same_row` says that each y was read after its row's u had acted, and `open_loop` that no controller set
    the inputs. `roles` and `wrap` have an entry for each output, as in the rig file's `[channels]`.

    Look at the result's `grade`: with "provisional", the loop may be unstable. Raises Refusal for data
    that cannot answer.
    """
    inputs, outputs = _columns("u", u), _columns("y", y)
    if len(inputs) != len(outputs):
        raise BadInput(f"u has {len(inputs)} rows and y has {len(outputs)}; each needs one per sample")
    if not all(isinstance(row, int | np.integer) and 0 <= row < len(inputs) for row in breaks):
        raise BadInput(f"breaks must be row numbers from 0 to {len(inputs) - 1}")
    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"period must be a number of seconds above 0; found {period}")
    record = Record(inputs, outputs, tuple(sorted({int(row) for row in breaks if row})))
    u_names = tuple(f"u{i + 1}" for i in range(inputs.shape[1]))
    y_names = tuple(f"y{j + 1}" for j in range(outputs.shape[1]))
    its_rig = load_rig(Path(rig)) if rig else None
    wanted = None if setpoint is None else _columns("setpoint", setpoint)
    recording = Recording(record, u_names, y_names, (), setpoint=wanted)
    asked = described(recording, its_rig, Qy, R, period, roles, wrap)
    return gain_from(asked, its_rig, stable=stable, same_row=same_row, open_loop=open_loop)


def load_gain(path: _Path) -> Gain:
    """Read and check a gain file."""
    return gain_file.load_gain(Path(path))


def save_gain(gain: Gain, path: _Path) -> None:
    """Write a gain file, atomically."""
    gain_file.save_gain(gain_file.gain_from_dict(gain_file.gain_to_dict(gain)), Path(path))


@dataclass(frozen=True, eq=False)
class Run:
    """A run log. Each array has a row per tick, and NaN where the log has no number."""

    period: float
    inputs: list[str]  # names
    outputs: list[str]
    k: NDArray[np.int64]
    time: Array  # seconds since the epoch
    state: NDArray[np.str_]
    u: Array  # as applied, ξ included
    y: Array
    xi: Array
    setpoint: Array
    breaks: list[int]  # rows that do not directly follow the one before
    gains: list[tuple[int, Gain]]  # each with the first k whose input used it
    complete: bool  # False if the daemon was killed, or is still running


def read_run(path: _Path) -> Run:
    """Read a run log, also one that a crash has cut off."""
    log = run_log.read_run(Path(path))
    return Run(
        log.period,
        [channel.name for channel in log.inputs],
        [channel.name for channel in log.outputs],
        log.k,
        log.time_ns / 1e9,
        np.array(STATES)[log.state],
        log.u,
        log.y,
        log.xi,
        log.setpoint,
        (np.flatnonzero(~log.follows[1:]) + 1).tolist(),
        [(event.message["k"], gain_file.gain_from_dict(event.message["gain"])) for event in log.on("/gain")],
        not log.cut_off,
    )


def _listed(name: str, value: ArrayLike | None) -> Any:
    return None if value is None else finite_array(name, value).tolist()


class Daemon:
    """A running daemon: the one at `endpoint`, the one that runs `rig`, or else the only one.

    Each call is one request, so the object outlives a restart. A refused command raises Refusal, and a
    daemon that cannot be reached EtaloopError. Commands that change the input return the first tick that
    they affect.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        rig: _Path | None = None,
        secret_key: _Path | None = None,
        daemon_key: _Path | None = None,
    ) -> None:
        paths = (Path(path) if path else None for path in (rig, secret_key, daemon_key))
        self._connection = client.Connection(endpoint, *paths)

    def _tick(self, command: str, **fields: Any) -> int:
        return int(self._connection.ask(command, **fields)["tick"])

    def status(self) -> dict[str, Any]:
        """The status reply, as in docs/protocols.md."""
        return self._connection.ask("status")

    def wait(self, state: str = "regulating", timeout: float = 3600.0) -> dict[str, Any]:
        """The status once it is in `state`. Raises Refusal on a fault, or if learning ends without a gain."""
        if state not in STATES:
            raise BadInput(f"the states are {', '.join(STATES)}; found {state!r}")
        return self._connection.wait(state, timeout)

    def arm(self, *, resume: bool = False) -> int:
        """Start exploring, or with `resume` regulate on the last gain."""
        return self._tick("arm", resume=resume)

    def stop(self) -> None:
        """Apply the safe input, and go idle. Raises EtaloopError unless the plant takes it."""
        self._connection.stop()

    def reset(self) -> None:
        """Clear a fault. Does not arm."""
        self._connection.ask("reset")

    def relearn(self, *, amplitude: ArrayLike | None = None) -> int:
        """Explore again, with `amplitude` as the test signal's RMS if it is given."""
        return self._tick("relearn", amplitude=_listed("amplitude", amplitude))

    def forget(self) -> None:
        """Say that it is a different rig now: drop its gains, its model and its setpoint. Only while idle."""
        self._connection.ask("forget")

    def accept(self) -> int:
        """End the exploration with the gain that the data so far give. Raises Refusal if it is not firm."""
        return self._tick("accept")

    def tune(
        self,
        *,
        speed: float | None = None,
        Qy: ArrayLike | None = None,
        R: ArrayLike | None = None,
        preview: bool = False,
    ) -> dict[str, Any]:
        """Design the gain anew for `speed`, or the weights. Returns the reply, as in docs/protocols.md."""
        fields = {"speed": _listed("speed", speed), "Qy": _listed("Qy", Qy), "R": _listed("R", R)}
        return self._connection.ask("tune", preview=preview, **fields)

    def get_gain(self) -> Gain:
        """The gain as it runs."""
        return gain_file.gain_from_dict(self._connection.ask("get_gain")["gain"])

    def set_gain(self, gain: Gain, *, force: bool = False, blend: int = 0) -> int:
        """Swap a gain in, over `blend` ticks. `force` overrules the stability check."""
        return self._tick("set_gain", gain=gain_file.gain_to_dict(gain), force=force, blend=blend)

    def rollback(self, *, blend: int = 0) -> int:
        """Bring the previous gain back."""
        return self._tick("rollback", blend=blend)

    def restore(self, *, blend: int = 0) -> int:
        """Bring back the gain that the latest rollback dropped."""
        return self._tick("restore", blend=blend)

    def setpoint(
        self, y: ArrayLike, *, blend: int = 0, force: bool = False, rate: ArrayLike | None = None
    ) -> int:
        """Hold the held outputs at `y`, after a straight ramp of `blend` ticks, or at `rate` per second.

        `force` overrules the model.
        """
        return self._tick(
            "setpoint", y=vector("y", y).tolist(), blend=blend, force=force, rate=_listed("rate", rate)
        )

    def profile(self, t: ArrayLike, y: ArrayLike, *, repeat: bool = False, preview: bool = False) -> Any:
        """Follow straight lines through `y`, which has a row for each time in `t`, in seconds from now.

        The status warns of any part that cannot be followed. With `preview` nothing changes, and the result
        is not a tick but the reply, as in docs/protocols.md.
        """
        fields = {"t": _listed("t", t), "y": _listed("y", y), "repeat": repeat, "preview": preview}
        reply = self._connection.ask("profile", **fields)
        return reply if preview else reply["tick"]

    def manual(self, u: ArrayLike | None = None) -> int:
        """Hold the inputs at `u`, or where they are. `arm(resume=True)` goes back to the gain."""
        return self._tick("manual", u=_listed("u", u))

    def trace(self, samples: int = 500, *, after: int | None = None) -> dict[str, Any]:
        """The rows of `k`, `u`, `y` and `setpoint`: the latest, or those that follow the cursor `after`."""
        return self._connection.ask("trace", samples=samples, after=after)

    def step(self, y: ArrayLike, seconds: float, *, force: bool = False) -> Response:
        """Give the setpoint `y`, and record from the tick that it affects. See docs/python-api.md."""
        return self._record(seconds, vector("y", y), force)

    def record(self, seconds: float) -> Response:
        """The next `seconds` of the plant's time. Raises Fault or Interrupted if they are cut short."""
        return self._record(seconds, None, False)

    def _record(self, seconds: float, goal: Array | None, force: bool) -> Response:
        return record(self._connection, seconds, goal, force)

    def sweep(
        self, f_min: float | None = None, f_max: float | None = None, amplitude: ArrayLike | None = None
    ) -> dict[str, Any]:
        """Start measuring the frequency response, from `f_min` to `f_max` Hz. The reply has its `seconds`."""
        fields = {"f_min": f_min, "f_max": f_max, "amplitude": amplitude}
        return self._connection.ask("sweep", **{name: _listed(name, value) for name, value in fields.items()})

    def get_sweep(self, wait: bool = False) -> dict[str, Any]:
        """The latest finished sweep. `wait` awaits the one that was started, or says why it was ended."""
        return self._connection.finished_sweep() if wait else self._connection.ask("get_sweep")
