"""`set_gain` and `tune`: a gain that the operator gives or asks for goes in only after its check."""

from dataclasses import replace
from typing import Any

from controller.design.closed_loop import loop_matrix
from controller.design.period import missing_period
from controller.design.preview import preview
from controller.linalg import spectral_radius
from controller.model.gain import Gain, at_level, same_law
from controller.model.gain_file import gain_from_dict
from controller.runtime.ipc.jobs import Assess, Failed, Learn, Tune
from controller.runtime.supervisor.control.requests import blend, flag
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.modes import commands
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.value import ARMED, EXPERIMENTING, Check, Entry, Modes
from controller.runtime.supervisor.rig_setup import goal_of, suited, was_saved
from controller.runtime.supervisor.run import Run
from protocol.arrays import plain, vector, weight
from protocol.control_messages import Message
from protocol.errors import BadInput, Refusal
from protocol.rig_file import SPEEDS

_FORCE = "To use it all the same, add force (`set-gain --force`)."


def swapped(run: Run, tick: int) -> Message:
    return {"tick": tick, "armed": run.modes.state in ARMED}


async def set_gain(run: Run, fitting: Fitting, request: Message) -> Message:
    force, ticks, modes = flag(request, "force"), blend(request), run.modes
    base, check, reply = _read(run, request.get("gain")), Check.FORCED, {}
    if not force:
        if base.grade == "provisional":
            raise Refusal(f"the gain is provisional: its loop may be unstable. {_FORCE}")
        gain = commands.set_gain(modes, Entry(base, "operator")).modes.current.gain  # as it would run
        if same_law(base, modes.current.gain) or same_law(base, modes.current.entry.base):
            check = modes.current.entry.check
        else:
            reply = await _graded(run, fitting, gain)
            check = Check.PASSED if reply.get("grade") else _checked_on_model(run.modes.model or base, gain)
    entry = Entry(base, "operator", check, stored=run.modes.state not in ARMED and was_saved(base))
    if reply:
        reply |= swapped(run, run.handle(commands.set_checked_gain, entry, ticks, modes.changes))
    else:
        reply = swapped(run, run.handle(commands.set_gain, entry, ticks))
    if warning := missing_period(base, run.rig.period):
        run.journal.say(f"warning: {warning}")
        reply["warnings"] = [warning]
    return reply


def _read(run: Run, content: Any) -> Gain:
    """A K alone belongs to the running internal model, with or without its integral action."""
    current = run.modes.current
    try:
        gain = gain_from_dict(content, current.entry.base)
    except BadInput:
        if current.form is current.entry.base:
            raise
        gain = gain_from_dict(content, current.gain)
    if gain.period is None and "G1" not in content:
        gain = replace(gain, period=current.entry.base.period)
    return suited(gain, run.rig, current.gain.outputs)


async def _graded(run: Run, fitting: Fitting, gain: Gain) -> Message:
    """The learner's part of the reply: nothing with no record, and a grade of None with too short a one."""
    if (experiment := fitting.recorded) is None:
        return {}
    key, stable = (experiment.number, experiment.samples), run.rig.file.learning.stable
    answer = await fitting.learner.ask(Assess(experiment.record(), experiment.controller, key, gain, stable))
    if isinstance(answer, Failed):
        raise Refusal(f"the gain could not be checked: {answer.message}. Try again.")
    if isinstance(answer, Refusal):
        return {"grade": None}
    if answer.grade != "firm":
        verdict = "provisional" if answer.grade == "provisional" else "destabilising"
        raise Refusal(f"by the data so far the gain is {verdict}: {answer.reason}. {_FORCE}")
    return {"grade": answer.grade}


@refusing_wild_numbers()
def _checked_on_model(model: Gain, gain: Gain) -> Check:
    """With no record at hand, a gain that was learned earlier still carries what the data said."""
    if model.plant is None:
        return Check.UNCHECKED
    for y in model.plant.levels:
        if (radius := spectral_radius(loop_matrix(*model.plant.at(y), at_level(gain, y)))) >= 1:
            where = f" at the level {y.round(6).tolist()}" if len(model.plant.levels) > 1 else ""
            raise Refusal(
                f"the gain is destabilising on the learned model of the plant{where} "
                f"(spectral radius {radius:.4g}). {_FORCE}"
            )
    return Check.PASSED


async def tune(run: Run, fitting: Fitting, request: Message) -> Message:
    """A new gain for another speed or other weights, from what has been learned already."""
    only_preview, since = flag(request, "preview"), run.modes.changes
    answer = await fitting.learner.ask(_tuning_job(run, fitting, request))
    if (gain := answer.gain) is None:
        raise Refusal(f"the running gain stays: {answer.message}")
    reply = {"grade": gain.grade, "speed": gain.evidence.get("speed")}
    if only_preview:
        return reply | _previews(run.modes, gain)
    tick = run.handle(commands.set_checked_gain, Entry(gain, "learned"), run.modes.rig.blend, since)
    return reply | swapped(run, tick)


def _tuning_job(run: Run, fitting: Fitting, request: Message) -> Tune | Learn:
    modes, given = run.modes, {key for key in ("speed", "Qy", "R") if request.get(key) is not None}
    if not given or ("speed" in given and len(given) > 1):
        raise BadInput("tune takes either speed, or the weights Qy and R")
    speed = float(vector("speed", request["speed"], 1)[0]) if "speed" in given else 1.0
    if not SPEEDS[0] <= speed <= SPEEDS[1]:
        raise BadInput(f"speed must be from {SPEEDS[0]:g} to {SPEEDS[1]:g}; found {speed:g}")
    Qy = run.channels.roles.output_weight("Qy", request["Qy"]) if "Qy" in given else None
    R = weight("R", request["R"], run.rig.inputs, definite=True) if "R" in given else None
    if modes.state in EXPERIMENTING:
        raise Refusal("cannot tune while exploring. Wait for the gain, or send `accept`.")
    if modes.model and modes.model.plant and modes.model.plant.doubt is not None:
        return Tune(modes.model, goal_of(run.rig, run.channels, Qy, R, speed))
    if (experiment := fitting.recorded) is None:
        raise Refusal("there are no data at hand to tune from. Learn first, with `arm` or `relearn`.")
    job = fitting.job_for(experiment, experiment.record(), last_fit=True)
    if "speed" not in given:
        Qy, R = job.Qy if Qy is None else Qy, job.R if R is None else R
    return replace(
        job, method="auto", Qy=Qy, R=R, speed=speed, goal=goal_of(run.rig, run.channels, Qy, R, speed)
    )


@refusing_wild_numbers()
def _previews(modes: Modes, gain: Gain) -> Message:
    running = modes.current.gain if modes.current.gain.plant else None
    tuned, now = preview([gain, running] if running else [gain, gain], modes.held, modes.rig.limits)
    return {"preview": plain(tuned), "running": plain(now) if running else None}
