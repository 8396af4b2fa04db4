"""The daemon that the fixture gives: it is put back after each test, and can say what went wrong in one."""

import math
import re
import signal
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from os import W_OK, access
from pathlib import Path
from typing import Any

import pytest

from controller import api
from controller.analysis.response import response_of
from controller.analysis.run_log import Channel
from controller.client import held_outputs
from controller.runtime.ipc.child import die_with_parent
from controller.tools.recording import trace_rows
from protocol.children import start_child
from protocol.control_messages import MAX_TRACE
from protocol.platforms import require_linux


@contextmanager
def _plainly() -> Iterator[None]:
    """An EtaloopError explains itself, and needs no traceback."""
    try:
        yield
    except api.EtaloopError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None


class RigUnderTest(api.Daemon):
    @_plainly()
    def __init__(self, path: Path, plant: str, lockstep: bool) -> None:
        require_linux("--etaloop-rig", "Run the tests on the machine that runs the daemon.")
        tie = partial(die_with_parent, signal.SIGTERM)
        arguments = ["controller.testing.keeper", str(path), plant] + ["--lockstep"] * lockstep
        self._keeper = start_child(*arguments, stdout=subprocess.PIPE, preexec_fn=tie)
        self._may_arm = True  # not after a stop that no test gave, which may have been for an emergency
        self._spoiled: str | None = None
        self._setpoint: list[float] | None = None  # at which each test starts

    @_plainly()
    def connect(self) -> None:
        assert self._keeper.stdout
        if not re.match(r"\w+://", line := self._keeper.stdout.readline().decode()):
            raise api.EtaloopError(line + self._keeper.stdout.read().decode())
        super().__init__(line.strip())

    @_plainly()
    def close(self) -> None:
        self._keeper.terminate()
        if (complaint := self._keeper.communicate()[0]) and self._keeper.returncode:
            raise api.EtaloopError(complaint.decode())

    def stop(self) -> None:
        self._may_arm = True
        super().stop()

    def arm(self, *, resume: bool = False) -> int:
        self._may_arm = False
        return super().arm(resume=resume)

    def manual(self, u: Any = None) -> int:
        self._may_arm = True
        return super().manual(u)

    def _record(self, *arguments: Any) -> api.Response:
        try:
            self._responses.append(super()._record(*arguments))
        except api.Interrupted as interrupted:
            self._responses.append(interrupted.response)
            raise
        return self._responses[-1]

    def trouble(self, error: BaseException | None = None) -> str | None:
        """What is wrong with the rig itself. `error` is what the test raised."""
        try:
            status = self.status()
        except api.EtaloopError as absence:
            return str(absence)
        if fault := status["fault"] or (isinstance(error, api.Fault) and error.cause):
            return f"The rig faulted: {fault}\nCheck the rig. If the fault stays, use `etaloop ctl reset`."
        if status["state"] in ("idle", "manual") and not self._may_arm:
            return f"The rig is {status['state']}, and no test asked for that, so it is not armed again."
        return self._spoiled

    @_plainly()
    def begin_test(self) -> None:
        if trouble := self.trouble():
            raise api.Refusal(trouble)
        if (status := self.status())["state"] in ("idle", "manual") and not status["not_armed"]:
            self.arm(resume=not status["learns"] or status["gain"]["source"] not in ("none", "start"))
        self._status, self._gain = self.wait("regulating", math.inf), self.get_gain()
        self._may_arm, self._responses = False, list[api.Response]()
        self._events = self.trace(0, after=0)["events"]
        self._setpoint = self._setpoint or self._status["setpoint"] or self._gain.setpoint.tolist()
        self._return_to_setpoint()

    @_plainly()
    def end_test(self) -> None:
        """Put the gain back at once, since a daemon saves it for the next start."""
        if self.status()["state"] in ("exploring", "learning"):
            self.stop()
        kinds = [event["kind"] for event in self.trace(0, after=0)["events"] if event not in self._events]
        swaps = kinds.count("operator") + kinds.count("learned")
        if "watch" in kinds and not swaps:
            self._spoiled = f"The monitor has taken the rig's gain out: {self.status()['rollback']}"
            return
        first = self._status["gain"]["id"]
        while swaps and (status := self.status())["gain"]["id"] != first and status["earlier"]:
            self.rollback()  # unlike `set_gain`, this leaves no trace of the test's gain among the fallbacks
            swaps -= 1
        if self.status()["gain"]["id"] != first and ("adapted" not in kinds or "rollback" in kinds):
            self.set_gain(self._gain)
        self._return_to_setpoint()

    def _return_to_setpoint(self) -> None:
        status = self.status()
        is_busy = status["profile"] or (status["sweep"] or {}).get("state") == "running"
        if status["state"] == "regulating" and (is_busy or status["setpoint"] not in (None, self._setpoint)):
            self.setpoint(self._setpoint or [], force=True)  # it has been held before

    def evidence(self, test: str) -> str:
        """The log's path, and that of a plot: of the test's steps and records, or else the latest ticks."""
        status, responses = self._status, [response for response in self._responses if len(response.t)]
        with suppress(api.EtaloopError):
            status = self.status()
            if not responses and (trace := self.trace(MAX_TRACE))["k"]:
                responses = [response_of(status, trace["k"][0], trace_rows(trace, status, trace["k"][0]))]
        log, channels = Path(status["log"]["path"] or "none"), status["outputs"] + status["inputs"]
        folder = log.parent if log.exists() and access(log.parent, W_OK) else Path(tempfile.mkdtemp())
        path = folder / f"{log.stem}-{self._status['tick']}-{re.sub(r'[^A-Za-z0-9]+', '_', test)[:80]}.png"
        with warnings.catch_warnings(action="ignore"):  # an old matplotlib's are none of the user's
            from controller.analysis.report import plots
        with plots.report_style():
            figure, axes = plots.channel_panels([Channel(**one) for one in channels], "the plant's time (s)")
            for one in responses:
                t = one.t + one.tick * status["period"]
                for row, values in zip(axes[:, 0], [*one.y.T, *one.u.T], strict=True):
                    plots.trace(row, t, values, plots.BLUE)
                for channel, values in zip(held_outputs(status), one.reference.T, strict=True):
                    plots.trace(axes[channels.index(channel), 0], t, values, plots.AMBER)
            figure.savefig(path)
        return f"run log: {log}\nplot: {path}"
