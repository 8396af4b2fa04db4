"""What the daemon's parts need, worked out from the rig file."""

from dataclasses import dataclass, replace

import numpy as np

from controller.core.excitation import ExcitationPlan
from controller.core.limits import Limits
from controller.design.closed_loop import has_feedback
from controller.design.levels.tuning import Goal
from controller.design.pid import pid_gain
from controller.learning.paper import FilterBank, filter_bank
from controller.learning.survey.brief import Brief
from controller.runtime.ipc.messages import RealtimePlan
from controller.runtime.supervisor.modes.decide import initial
from controller.runtime.supervisor.modes.value import Entry, Modes, RigFacts
from drivers.link import PlantInfo
from protocol.arrays import Array
from protocol.errors import BadInput, Refusal
from protocol.gain import Gain, constant_gain, load_gain, read_gain_file, same_period
from protocol.rig import PAPER_METHODS, Channels, Rig, per_channel
from protocol.rig_file import ExcitationTable

MAX_BUDGET = 400_000  # samples: the most that the learner is measured with
SURVEY_BUDGET = 60_000


def realtime_plan(rig: Rig, lockstep: bool) -> RealtimePlan:
    table = rig.file.realtime
    # It costs power, and only a fast loop feels the time that a processor takes to wake.
    stay_awake = rig.period < 0.005 if table.stay_awake is None else table.stay_awake
    plan = RealtimePlan(**table.model_dump() | {"stay_awake": stay_awake})
    # A loop that never sleeps would, at real-time priority, starve everything else.
    return replace(plan, priority=0, lock_memory=False, stay_awake=False) if lockstep else plan


def limits_of(rig: Rig, channels: Channels) -> Limits:
    return Limits(rig.u_min, rig.u_max, rig.u_safe, rig.u_rate * rig.period, channels.y_min, channels.y_max)


def response_ticks(rig: Rig) -> float | None:
    seconds = rig.file.limits.response_time
    return None if seconds is None else max(seconds / rig.period, 1.0)


def excitation_plan(rig: Rig, exploration: int, amplitude: Array | None = None) -> ExcitationPlan:
    table = rig.file.excitation or ExcitationTable()
    if amplitude is None and not rig.has_amplitude:
        raise Refusal("learning needs a test signal. Add excitation.amplitude to the rig file, and restart.")
    # The square of a binary signal is constant, which starves the paper's quadratic regression.
    signal = table.signal or ("sinusoids" if rig.method in PAPER_METHODS else "binary")
    size = rig.amplitude if amplitude is None else amplitude
    return ExcitationPlan(signal, size, (table.seed or 0, exploration), table.hold, table.sinusoids)


def goal_of(rig: Rig, Qy: Array | None, R: Array | None, speed: float) -> Goal:
    """A weight that is left out is 1, on a channel that is measured in its span."""
    channels = rig.channels(rig.inputs)
    step = limits_of(rig, channels).u_step / (rig.u_max - rig.u_min)
    if Qy is None and R is None:
        return Goal(speed, input_step=step)
    span = channels.working_range
    Qy = (
        np.diag(1.0 / np.ptp(span, axis=0) ** 2 if span is not None else np.ones(rig.inputs))
        if Qy is None
        else Qy
    )
    return Goal(weights=(Qy, np.diag((rig.u_max - rig.u_min) ** -2) if R is None else R), input_step=step)


def survey_brief(rig: Rig, modes: Modes, exploration: int, amplitude: Array | None) -> Brief:
    channels, ticks = rig.channels(rig.inputs), response_ticks(rig)
    assert channels.working_range is not None
    return Brief(
        modes.rig.limits,
        channels.working_range,
        rig.period,
        goal_of(rig, channels.Qy, channels.R, rig.file.regulation.speed),
        has_feedback(modes.current.gain),
        rig.amplitude if amplitude is None and rig.has_amplitude else amplitude,
        None if ticks == np.inf else ticks,
        ((rig.file.excitation or ExcitationTable()).seed or 0, exploration),
        rig.u0 if rig.file.learning.u0 else None,
    )


def survey_budget(rig: Rig) -> int:
    """A survey ends by itself, so by default only a rig that never arrives anywhere spends this."""
    return SURVEY_BUDGET if rig.file.learning.budget is None else budget_samples(rig)


def budget_samples(rig: Rig) -> int:
    """By default two hours, but at least 2,000 samples and at most 20,000."""
    seconds = rig.file.learning.budget
    if seconds is None:
        return int(np.clip(7200 / rig.period, 2000, 20_000))
    return int(np.clip(round(seconds / rig.period), 1, MAX_BUDGET))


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
            f"{rig.path}: a working range is surveyed only with as many inputs as outputs, and the plant has "
            f"{plant.inputs} and {plant.outputs}. Give excitation.amplitude, to learn at one operating point."
        )
    if plant.clock == "plant" and lockstep:
        raise BadInput("--lockstep needs a plant on the host's clock, and this one keeps its own")
    if plant.period and not same_period(plant.period, rig.period):
        raise BadInput(
            f"the plant's clock has a period of {plant.period:g} s, and {rig.path} has period = "
            f"{rig.period:g}. Make them equal."
        )


def check_gain(gain: Gain, rig: Rig, outputs: int) -> None:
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


@dataclass(frozen=True, eq=False)
class Start:
    """What arming begins with."""

    gain: Gain
    given: bool  # False: no feedback, just the input to explore around
    bank: FilterBank | None  # the paper's internal model, where the rig file describes one
    eta: Array


def start_of(rig: Rig, outputs: int) -> Start:
    learning, model = rig.file.learning, rig.file.internal_model
    bare, bank = constant_gain(rig.u_safe if rig.surveys(outputs) else rig.u0, outputs, rig.period), None
    with rig.blamed():
        if model.order or model.poles:
            bank = filter_bank(rig.inputs, outputs, **model.model_dump())
            bare = replace(bare, G1=bank.G1, G2=bank.G2, K=np.zeros((rig.inputs, len(bank.G1))))
        gain = bare
        if pid := learning.pid:
            kp, ki, kd = (
                per_channel(f"learning.pid.{k}", getattr(pid, k), rig.inputs) for k in ("kp", "ki", "kd")
            )
            y0 = per_channel("learning.pid.setpoint", pid.setpoint, outputs)
            gain = pid_gain(
                kp, ki, kd, period=rig.period, u0=rig.u0, y0=y0, derivative_filter=pid.derivative_filter
            )
        elif learning.start_gain:
            gain = load_gain(rig.locate(learning.start_gain), bare if bank else None)
            check_gain(gain, rig, outputs)
            if learning.u0 and rig.method != "none" and not (gain.u0.any() or gain.schedule):
                gain = replace(gain, u0=rig.u0)
    eta = bank.eta0 if bank and gain.G1 is bank.G1 else np.zeros(gain.states)
    return Start(gain, gain is not bare, bank, eta)


def first_modes(rig: Rig, channels: Channels, start: Start) -> Modes:
    entry, table = Entry(start.gain, "start" if start.given else "none"), rig.file.regulation
    limits, learns = limits_of(rig, channels), rig.method != "none"
    try:
        return initial(RigFacts(limits, entry, learns, channels.setpoint, table.integral, table.blend))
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
        start_of(rig, rig.inputs if rig.file.learning.pid else 1)
        return
    path = rig.locate(rig.file.learning.start_gain)
    content = read_gain_file(path)
    # K alone can be checked only once the plant has said how many outputs it has.
    if not (isinstance(content, dict) and content.keys().isdisjoint({"G1", "G2"})):
        start_of(rig, load_gain(path).outputs)
