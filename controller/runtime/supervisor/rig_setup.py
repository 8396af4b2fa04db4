"""What the daemon's parts need, worked out from the rig file."""

from dataclasses import replace

import numpy as np

from controller.core.guard.dose import DOSE
from controller.core.guard.plan import GuardPlan
from controller.core.limits import Limits
from controller.core.stepped import Levels
from controller.design.closed_loop import has_feedback
from controller.design.guard_plan import LONGEST_DISTURBANCE, plan_guard
from controller.design.levels.tuning import Goal
from controller.learning.paper import FilterBank, filter_bank
from controller.learning.survey.brief import Brief
from controller.model.gain import Gain, constant_gain
from controller.model.gain_file import load_gain, read_gain_file
from controller.model.rig_record import differences
from controller.runtime.ipc.messages import Angles
from controller.runtime.supervisor.modes.gains import initial
from controller.runtime.supervisor.modes.value import Entry, Modes, RigFacts
from controller.runtime.supervisor.start_pid import outputs_of_pid, start_pid
from drivers.link import PlantInfo
from protocol.arrays import Array, same_period
from protocol.channels import Channels, implied_outputs, travel
from protocol.errors import BadInput, Refusal
from protocol.rig import ON_LEVEL, Rig
from protocol.rig_file import ExcitationTable


def limits_of(rig: Rig, channels: Channels) -> Limits:
    y_min, y_max = travel(channels.y_min, channels.y_max, channels.roles)
    inputs, table = (rig.u_min, rig.u_max, rig.u_safe, rig.u_rate * rig.period), rig.file.regulation
    keep = channels.keep_min, channels.keep_max, (table.keep_min is not None, table.keep_max is not None)
    return Limits(*inputs, y_min, y_max, channels.roles, channels.working_range, *keep, channels.names)


def levels_of(rig: Rig) -> Levels | None:
    step = rig.u_resolution
    if not step.any():
        return None
    top = np.floor((rig.u_max - rig.u_min) / np.where(step > 0, step, np.inf) + ON_LEVEL)
    return Levels(step, top, np.maximum(np.ceil(rig.u_hold / rig.period - ON_LEVEL), 1.0))


def angles_of(channels: Channels, gain: Gain) -> Angles | None:
    """The first reading is taken in the turn nearest to where `gain` would hold it, or else to the range."""
    near = gain.y0.copy()
    if channels.working_range is not None and not has_feedback(gain):
        near[channels.roles.held] = channels.working_range.mean(axis=0)
    return Angles(near, channels.y_min, channels.y_max) if any(channels.roles.wrap) else None


def response_ticks(rig: Rig) -> float | None:
    seconds = rig.file.limits.response_time
    return None if seconds is None else max(seconds / rig.period, 1.0)


def goal_of(rig: Rig, channels: Channels, Qy: Array | None, R: Array | None, speed: float) -> Goal:
    """A weight that is left out is 1 on a channel that is measured in its span, and 0 on a free output."""
    limits, roles, span = limits_of(rig, channels), channels.roles, channels.working_range
    if Qy is None and R is None:
        return Goal(speed, limits=limits)
    if Qy is None:
        Qy = np.zeros((len(roles.names), len(roles.names)))
        Qy[roles.held, roles.held] = 1.0 if span is None else np.ptp(span, axis=0) ** -2.0
    Qy = Qy[np.ix_(roles.fed_back, roles.fed_back)]
    return Goal(weights=(Qy, np.diag((rig.u_max - rig.u_min) ** -2) if R is None else R), limits=limits)


def survey_brief(rig: Rig, modes: Modes, exploration: int, amplitude: Array | None, y: Array) -> Brief:
    """The range of an angle is taken in the turn that `y` has come to."""
    channels, ticks, held = rig.channels(len(y)), response_ticks(rig), modes.rig.limits.roles.held
    assert channels.working_range is not None
    turns = modes.rig.limits.of_held.turns(channels.working_range.mean(axis=0), y[held])
    return Brief(
        modes.rig.limits,
        channels.working_range + turns,
        rig.period,
        goal_of(rig, channels, channels.Qy, channels.R, rig.file.regulation.speed),
        has_feedback(modes.current.gain),
        rig.amplitude if amplitude is None and rig.has_amplitude else amplitude,
        None if ticks == np.inf else ticks,
        ((rig.file.excitation or ExcitationTable()).seed or 0, exploration),
        rig.u0 if rig.file.learning.u0 else None,
        float(levels.hold.max()) if (levels := levels_of(rig)) else 0.0,
    )


def check_plant(rig: Rig, plant: PlantInfo, lockstep: bool, outputs: int | None) -> None:
    """Refuse a plant that is not the rig file's, or not the one that was there before."""
    if outputs is not None and (plant.inputs, plant.outputs) != (rig.inputs, outputs):
        raise Refusal(
            f"the plant came back with other channel counts: {plant.inputs} input(s) and {plant.outputs} "
            f"output(s), in place of {rig.inputs} and {outputs}. Connect the same plant, or restart etaloop."
        )
    if plant.inputs != rig.inputs:
        raise BadInput(
            f"the plant has {plant.inputs} input(s), and limits.u_min in {rig.path} has {rig.inputs}. "
            "Give a limit for each input."
        )
    if rig.method == "auto" and not (rig.has_amplitude or rig.surveys(plant.outputs)):
        raise BadInput(
            f"{rig.path}: a working range needs an input for each held output, and the plant has "
            f"{plant.inputs} input(s) and {plant.outputs} outputs. Give the other outputs their "
            "channels.roles, or give excitation.amplitude, to learn at one operating point."
        )
    if plant.clock == "plant" and lockstep:
        raise BadInput("--lockstep needs a plant on the host's clock, and this one keeps its own")
    if plant.period and not same_period(plant.period, rig.period):
        raise BadInput(
            f"the plant's clock has a period of {plant.period:g} s, and {rig.path} has period = "
            f"{rig.period:g}. Make them equal."
        )


def suited(gain: Gain, rig: Rig, outputs: int) -> Gain:
    """The gain with the rig's roles and wraps. Raises BadInput if it was made for another rig."""
    if (gain.inputs, gain.outputs) != (rig.inputs, outputs):
        raise BadInput(
            f"the gain has the wrong shape: it is for {gain.inputs} input(s) and {gain.outputs} output(s), "
            f"and the plant has {rig.inputs} and {outputs}"
        )
    if gain.period and not same_period(gain.period, rig.period):
        raise BadInput(
            f"the gain is for a period of {gain.period:g} s, and the rig runs at {rig.period:g} s. "
            "Use a gain made for this period."
        )
    roles = rig.channels(outputs).roles
    if differing := "; ".join(differences(gain, rig)):
        raise BadInput(
            f"the gain is for another rig: {differing}. Learn again. If its numbers still mean the same on "
            'this rig, put "rig": {} in the gain file.'
        )
    if gain.roles.names != roles.names and (
        gain.schedule or not gain.roles.all_held or gain.learned_range is not None
    ):
        raise BadInput(
            f"the gain is for the roles {list(gain.roles.names)}, and the rig has {list(roles.names)}. Give "
            "channels.roles the gain's, or learn again."
        )
    for j, role in enumerate(roles.names):
        predicted = gain.C[j].any() and j not in roles.fed_back
        if predicted or (role == "monitor" and gain.G2[:, gain.inputs + j].any()):
            raise BadInput(
                f"the gain feeds {rig.channels(outputs).names.output(j)} back, and its role is {role}. "
                "Change channels.roles, or use a gain made for them."
            )
    return gain if gain.roles == roles else replace(gain, roles=roles)


def was_saved(gain: Gain) -> bool:
    """Whether its y0 is where a rig once ran, and not what somebody wrote for this one."""
    return gain.plant is not None or gain.rig is not None


def start_of(rig: Rig, outputs: int) -> tuple[Entry, FilterBank | None]:
    """What arming begins with, and the paper's internal model if the rig file describes one."""
    learning, model, roles = rig.file.learning, rig.file.internal_model, rig.channels(outputs).roles
    bare = constant_gain(rig.u_safe if rig.surveys(outputs) else rig.u0, outputs, rig.period)
    bare, bank = replace(bare, roles=roles), None
    with rig.blamed():
        if model.order or model.poles:
            bank = filter_bank(rig.inputs, outputs, **model.model_dump())
            bare = replace(bare, G1=bank.G1, G2=bank.G2, K=np.zeros((rig.inputs, len(bank.G1))))
        gain = bare
        if learning.pid:
            gain = suited(start_pid(learning.pid, rig, roles), rig, outputs)
        elif learning.start_gain:
            gain = suited(load_gain(rig.locate(learning.start_gain), bare if bank else None), rig, outputs)
            if learning.u0 and rig.method != "none" and not (gain.u0.any() or gain.schedule):
                gain = replace(gain, u0=rig.u0)
    return Entry(gain, "none" if gain is bare else "start", stored=was_saved(gain)), bank


def first_guard(rig: Rig, modes: Modes) -> GuardPlan | None:
    """What guards a rig that is to be learned, with no response time, until it has a model."""
    if rig.file.limits.response_time is not None or not modes.rig.learns:
        return None
    limits = modes.rig.limits
    dose = np.inf if rig.surveys(len(limits.y_min)) else DOSE  # probes count their own
    return plan_guard(None, limits, LONGEST_DISTURBANCE, dose)


def first_modes(rig: Rig, channels: Channels, start: Entry) -> Modes:
    table, step = rig.file.regulation, channels.setpoint_rate * rig.period
    limits, learns = limits_of(rig, channels), rig.method != "none"
    try:
        return initial(RigFacts(limits, start, learns, channels.setpoint, table.integral, table.blend, step))
    except Refusal as refusal:
        raise Refusal(f"{rig.path}: the start gain cannot run: {refusal}") from None


def check_before_connecting(rig: Rig, lockstep: bool) -> None:
    """Find every mistake that can be found without the plant."""
    if rig.timeout <= rig.period and not lockstep:
        raise BadInput(
            f"{rig.path}: plant.timeout must be longer than the period, {rig.period:g} s; "
            f"found {rig.timeout:g}"
        )
    if not rig.file.learning.start_gain:
        pid, outputs = rig.file.learning.pid, implied_outputs(rig.file)
        start_of(rig, outputs if pid is None or outputs > 1 else outputs_of_pid(pid, rig.inputs))
        return
    path = rig.locate(rig.file.learning.start_gain)
    content = read_gain_file(path)
    # K alone can be checked only once the plant has said how many outputs it has.
    if not (isinstance(content, dict) and content.keys().isdisjoint({"G1", "G2"})):
        start_of(rig, load_gain(path).outputs)
