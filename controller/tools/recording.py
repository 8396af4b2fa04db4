"""Following a daemon's trace for an exact number of ticks."""

import time
from numbers import Real

import numpy as np

from controller.analysis.response import Response, response_of
from controller.client import SILENCE, Connection
from controller.runtime.ipc.messages import FOREVER
from protocol.arrays import Array, brief
from protocol.control_messages import MAX_TRACE, Message
from protocol.errors import BadInput, EtaloopError, Refusal

_ENDINGS = {  # by the kind of event
    "fault": "the rig faulted",
    "idle": "the rig was stopped",
    "manual": "the rig was put in manual",
    "exploring": "the rig began to learn again",
    "setpoint": "another setpoint was given",
    "watch": "the monitor took the gain out",
}


class Interrupted(Refusal):
    """A step or a record did not reach its end. `cause` says why, and `response` has the rows so far."""

    cause: str
    response: Response


class Fault(Interrupted):
    """The rig faulted during a step or a record."""


def trace_rows(trace: Message, status: Message, start: int) -> Array:
    """col(u, y, setpoint) for each tick from `start` to the last of `trace`, with NaN where it has none."""
    outputs = len(status["outputs"])
    rows = np.full((max([start - 1, *trace["k"]]) + 1 - start, len(status["inputs"]) + 2 * outputs), np.nan)
    for k, u, y, setpoint in zip(trace["k"], trace["u"], trace["y"], trace["setpoint"], strict=True):
        if k >= start:
            rows[k - start] = u + y + (setpoint or [None] * outputs)
    return rows


def record(daemon: Connection, seconds: float, goal: Array | None = None, force: bool = False) -> Response:
    """From the tick that the setpoint `goal` affects, or without one from the next."""
    trace, status = daemon.ask("trace", after=FOREVER), daemon.ask("status")
    period = status["period"]
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0.5 < seconds / period < FOREVER:
        raise BadInput(
            f"seconds must be one number, of at least a period, {period:g}; found {brief(seconds)}"
        )
    ticks = round(seconds / period)
    earlier = trace["events"]  # the last may be a command that has yet to reach the plant
    start = max([status["tick"] + 1, *(event["k"] for event in earlier[-1:])])
    if goal is not None and not status["fault"]:
        start = daemon.ask("setpoint", y=goal.tolist(), force=force)["tick"]
    parts, reached, end = [trace_rows(trace, status, start)], start, start + ticks
    kind, cause = (Fault, f"the rig is in a fault: {status['fault']}") if status["fault"] else (None, "")
    try:
        for _ in () if cause else daemon.watch(status):
            cursor, was_complete = trace["cursor"], reached >= end  # a row may come one reply before its news
            trace = daemon.ask("trace", SILENCE, after=cursor, samples=MAX_TRACE * (not was_complete))
            if trace["cursor"] > cursor + MAX_TRACE:
                raise Refusal("rows were lost, since this program fell too far behind the daemon")
            parts.append(trace_rows(trace, status, reached))
            reached += len(parts[-1])
            for event in (one for one in trace["events"] if one["kind"] in _ENDINGS and one not in earlier):
                if event["k"] < end and (event["kind"] != "setpoint" or event["k"] > start):
                    end, kind = event["k"], Fault if event["kind"] == "fault" else None
                    cause = f"{_ENDINGS[event['kind']]} at tick {end}: {event['text'] or ''}".rstrip(": ")
            if was_complete or (cause and not trace["more"]):
                break
            time.sleep(0 if trace["more"] or reached >= end else 0.02)
    except EtaloopError as error:
        cause = cause or str(error)
    response = response_of(status, start, np.vstack(parts)[: max(end - start, 0)], goal)
    if cause:
        interrupted = (kind or Interrupted)(f"after {len(response.t)} of {ticks} ticks, {cause}")
        interrupted.cause, interrupted.response = cause, response
        raise interrupted
    return response
