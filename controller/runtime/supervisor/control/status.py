"""What `status` says of a run. See docs/protocols.md."""

import math
from collections.abc import Iterator

import numpy as np

from controller.design.closed_loop import has_feedback
from controller.design.governor import plan_governor
from controller.design.period import missing_period
from controller.design.setpoint import is_unlearned
from controller.runtime.supervisor.driving.running_profile import cut_short_text
from controller.runtime.supervisor.modes.gains import doubt_of
from controller.runtime.supervisor.modes.value import Modes
from controller.runtime.supervisor.run import Run
from protocol.arrays import Array, plain
from protocol.control_messages import Message, State

UNGUARDED = (
    "the rig is unguarded: with no model of it, a sensor that fails within the limits goes unseen. "
    "Set limits.response_time to the seconds in which full input must move the output."
)
UNGOVERNED = (
    "regulation.keep_min and keep_max are not kept, since that takes a gain with a model that holds a "
    "setpoint. The fault limits still apply. Let etaloop learn a gain, with regulation.integral on."
)
_SWITCHING_TICKS = 2000  # over which the switching rate is taken
_BULKY = ("response", "convergence", "model")  # evidence that is left to `get_gain`
_OF_THE_HEADER = ("clock", "lockstep", "inputs", "outputs", "limits", "roles", "wrap")


def status_of(run: Run) -> Message:
    run.follow_reference()
    run.follow_sweep()
    modes, journal, report = run.modes, run.journal, run.loop.report
    gain, recorder = modes.current.gain, journal.recorder
    status = {key: journal.header[key] for key in _OF_THE_HEADER} | {
        "state": modes.state.value,
        "tick": max(journal.k, 0),
        "fault": modes.fault,
        "u": journal.u,
        "y": journal.y,
        "not_armed": modes.not_armed,
        "learns": modes.rig.learns,
        "speed": run.rig.file.regulation.speed,
        "manual": modes.manual and modes.manual.gain.u0,
        "earlier": modes.earlier[-1].source if modes.earlier else None,
        "working_range": run.channels.working_range,
        "setpoint": modes.held,
        "reference": journal.reference,
        "ramp": run.ramp,
        "rate_limit": np.broadcast_to(modes.step / run.rig.period, len(modes.rig.limits.roles.held)),
        "profile": run.profile and run.profile.status(journal.k) | {"warnings": run.strays},
        "sweep": run.sweep and run.sweep.status(journal.k),
        "limiting": journal.limiting.now if modes.state is State.REGULATING else None,
        "health": run.findings,
        "adaptation": {"updates": run.adaptation.updates, "message": run.adaptation.message},
        "switches_per_hour": _switches_per_hour(run),
        "learning": _learning(run),
        "gain": {
            "id": modes.current.id,
            "source": modes.current.entry.source,
            "tick": run.gain_tick,
            "grade": gain.grade,
            "states": gain.states,
            "is_first": modes.current.entry is modes.first,
            "partial_range": _partial_range(modes),
            "evidence": {key: value for key, value in gain.evidence.items() if key not in _BULKY},
        },
        "fallback": modes.fallback and modes.fallback.entry.source,
        "dropped": modes.dropped and modes.dropped.source,
        "rollback": modes.rollback and modes.rollback._asdict(),
        "guard": guard_of(run),
        "timing": journal.timing(report) | {"realtime": vars(report.scheduling)},
        "link": report.counters,
        "log": {
            "path": recorder.path and str(recorder.path),
            "dropped": recorder.dropped,
            "problem": recorder.problem,
        },
        "warnings": list(filter(None, _troubles(run))),
    }
    return dict(plain(status))


def guard_of(run: Run) -> str:
    """Where the guard against a failed sensor takes its time from."""
    if (seconds := run.rig.file.limits.response_time) is not None:
        return "off" if seconds == math.inf else "response_time"
    return "model" if run.modes.as_run.model else "default" if run.modes.rig.learns else "none"


def _partial_range(modes: Modes) -> Array | None:
    """What the gain has been learned over, if that leaves out some of the working range."""
    gain, limits = modes.current.gain, modes.rig.limits
    learned, wanted = gain.learned_range, limits.working_range
    if learned is None or wanted is None or not is_unlearned(gain, wanted).any():
        return None
    return learned + limits.of_held.turns(learned.mean(axis=0), wanted.mean(axis=0))


def _is_ungoverned(modes: Modes) -> bool:
    limits = modes.rig.limits
    asked = np.isfinite([limits.keep_min, limits.keep_max])[list(limits.keep_written)]
    kept = asked[:, limits.roles.fed_back].any()
    return bool(kept) and not (modes.current.holds and plan_governor(modes.current.form, limits))


def _learning(run: Run) -> Message | None:
    if run.experiment is None:
        return None
    learning, scale = run.experiment.status(), run.loop.report.excitation_scale
    if run.exploring and scale < 0.5:
        learning["message"] += (
            f" ξ is down to {scale:.0%}, because an output is near its limit: "
            "lower excitation.amplitude, or move learning.u0."
        )
    return learning | {"excitation_scale": scale}


def _switches_per_hour(run: Run) -> list[float | None] | None:
    """For each input that has levels."""
    if not run.rig.u_resolution.any():
        return None
    u = run.recent.since(run.recent.end - _SWITCHING_TICKS)["u"]
    rates = (u[1:] != u[:-1]).sum(axis=0) * 3600 / (max(len(u) - 1, 1) * run.rig.period)
    return [rate if step else None for rate, step in zip(rates, run.rig.u_resolution, strict=True)]


def _troubles(run: Run) -> Iterator[str | None]:
    """What an operator should know, though the loop runs on."""
    modes, gain, outputs = run.modes, run.modes.current.gain, run.channels.outputs
    yield from (modes.not_armed, *run.journal.warnings, run.caveat, doubt_of(modes))
    if modes.cut_short is not None:
        yield cut_short_text(modes)
    yield from run.strays
    yield from (run.journal.recorder.problem, run.memory.files.problem)
    if modes.state is State.REGULATING and not has_feedback(gain):
        yield "the gain has no feedback, so the input is constant and nothing is regulated."
    elif modes.state is State.REGULATING and modes.setpoint is not None and not modes.current.holds:
        yield f"the gain has no integral action, so the setpoint {modes.setpoint.tolist()} is not held."
    if modes.state is State.REGULATING and _is_ungoverned(modes):
        yield UNGOVERNED
    if (late := run.loop.report.counters.get("late_inputs", 0)) > 10 + run.ring.read_to / 20:
        yield f"{late} inputs came late for the plant's clock, which adds delay. Use a longer period."
    if advice := run.exploring.advice if run.exploring else gain.evidence.get("period_advice"):
        yield str(advice)
    if isinstance(unused := gain.evidence.get("unused_loads"), dict):
        for j in gain.roles.loads:
            if why := unused.get(str(j + 1)):
                yield f"the load {outputs[j]['name']} is not fed forward: {why}"
    if isinstance(unresponsive := gain.evidence.get("unresponsive"), list):
        for number, output in enumerate(outputs, 1):
            if number in unresponsive:
                yield f"the inputs explain next to nothing of {output['name']}. Check its sensor."
    yield missing_period(modes.current.entry.base, run.rig.period)
    if gain.evidence.get("scheduled") and not gain.schedule:
        yield "an edit has cost the gain its schedule, so it suits only the level that it was saved at."
    if run.rig.may_survey and not run.rig.surveys(len(outputs)):
        yield "the working range is not surveyed, since that needs an input for each held output."
    if guard_of(run) == "none":
        yield UNGUARDED
