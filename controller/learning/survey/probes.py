"""The stages before there is a model: listen, push each input until an output answers, then pulse it.

Each push ends by itself once an output has moved a little, so the plant is safe however late the next comes.
"""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan, silence
from controller.learning.survey.brief import Answer, Brief, Progress, Stage, SurveyRecord
from controller.learning.survey.readings import Readings
from protocol.arrays import Array
from protocol.errors import Refusal

LISTENING = 16  # ticks
RESTING_READINGS = 3  # of a slow sensor, after each probe
FIRST_PUSH, GROWTH, TICKS_PER_PUSH = 1 / 64, 1.5, 7  # the push is a share of the input's span
LONGEST_FULL_PUSH = 120  # ticks, without limits.response_time: the sensor may be dead
ANSWER, PULSE_ANSWER = 0.05, 0.25  # of the working range
NOISE_MARGIN = 8.0  # standard deviations: the least that counts as an answer
SAFE_ROOM = 0.3  # of the way to a limit
COASTING = 0.3  # of its fastest pace: an output that keeps this up is still answering
PULSE_LEVELS = (0.6, 1.4)  # times the push that was answered


def binary(brief: Brief, salt: int, ticks: int, hold: int, columns: int = 1) -> Array:
    """±1, in runs of one to three times `hold` ticks, so that its mean stays near 0."""
    runs = hold * np.random.default_rng((*brief.seed, salt)).integers(1, 4, (columns, ticks // hold + 1))
    signs = (-1.0) ** np.arange(runs.shape[1])
    return np.array([np.repeat(signs * (-1) ** (salt + i), row)[:ticks] for i, row in enumerate(runs)]).T


def listen(brief: Brief) -> Stage:
    return _quiet(brief, Progress("listen"), LISTENING, "listening to the sensors")


def wait(readings: Readings, brief: Brief, progress: Progress) -> Stage | None:
    """None once the rig has settled."""
    ticks = len(readings.y) // 4 + LISTENING
    if not _is_on_its_way(readings, brief):
        return None
    return _quiet(brief, replace(progress, origin=len(readings.y)), ticks, "waiting for the rig to settle")


def next_probe(readings: Readings, record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | None:
    """None once each input has been answered and pulsed."""
    y, m = readings.y, readings.y.shape[1]
    if progress.stage in ("push", "pulse"):
        progress = replace(progress, probe_began=record.began, probe_ended=record.ended)
        if progress.stage == "push":
            pushes = _pushes(brief, len(progress.answers), progress.reversed)
            if not record.tripped and not _has_moved(y, progress):
                return _other_way(y, brief, progress)
            progress = replace(progress, push=pushes[min(record.ended - record.began, len(pushes)) - 1])
        progress = replace(progress, stage=f"after {progress.stage}")
        rest = max(LISTENING, RESTING_READINGS * readings.beat)
        return _quiet(brief, progress, rest, "watching the answer die away")
    if progress.stage.startswith("after"):
        rested = len(y) - progress.probe_ended
        # The answer came within the probe, so what lags behind it cannot be much longer.
        if rested < progress.probe_ended - progress.probe_began and not brief.held and _coasts(y, progress):
            return _quiet(brief, progress, rested // 2 + 1, "watching the answer die away")
        if progress.stage == "after push":
            progress = replace(progress, answers=(*progress.answers, _answer(y, progress)), reversed=False)
        else:
            _require_answer_to_pulse(record, progress)
    if len(progress.answers) < m:
        return _push(y, brief, progress)
    return pulse(readings, brief, progress) if progress.pulses < m else None


def _require_answer_to_pulse(record: SurveyRecord, progress: Progress) -> None:
    """There is no model yet to guard the sensor, and one must not be fitted to a dead reading."""
    i = (progress.pulses - 1) % len(progress.answers)
    j = progress.answers[i].output
    since = record.y[(progress.probe_began + progress.probe_ended) // 2 :, j]
    if len(np.unique(since[np.isfinite(since)])) < 2:
        raise Refusal(
            f"the sensor of output {j + 1} seems frozen: it answered input {i + 1} at first, and has now not "
            f"changed for {len(since)} ticks. Check the sensor and the actuator. If the sensor is that slow, "
            "use a longer period."
        )


def _quiet(brief: Brief, progress: Progress, ticks: int, message: str) -> Stage:
    return Stage(silence(ticks, len(brief.limits.y_min)), progress, message)


def _is_on_its_way(readings: Readings, brief: Brief) -> bool:
    """A rig's own move would pass for an answer, and a saturated start gain would clip a probe away."""
    y, half = readings.y, max(len(readings.y) // 8, LISTENING // 2)
    moved = np.abs(y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0))
    ends = brief.units.of_input(np.array([brief.limits.u_min, brief.limits.u_max]))
    clipped = brief.held and np.isclose(readings.u[-half:, None], ends).all(axis=0).any()
    may_move = len(y) < _longest_push(brief) or (moved > _noise(y)).any()
    return bool((moved > ANSWER).any() or (clipped and may_move))


def _longest_push(brief: Brief) -> int:
    return int(max(LONGEST_FULL_PUSH, 2 * (brief.response_time or 0)))


def _reach(brief: Brief, i: int) -> list[float]:
    """How far input i can be pushed each way that is worth trying, the further first."""
    units = brief.units
    ends = [float(units.of_input(end)[i]) for end in (units.u_max, units.u_min)]
    return [end for end in sorted(ends, key=lambda end: -abs(end)) if abs(end) > 4 * FIRST_PUSH]


def _pushes(brief: Brief, i: int, other_way: bool) -> Array:
    """Under a start gain the push is ξ's size, and half the span is as much as can get through."""
    full = 0.5 if brief.held else _reach(brief, i)[other_way]
    if not brief.held and brief.bearable is not None:
        bearable = abs(brief.units.of_input(brief.bearable)[i])
        full = np.clip(full, -bearable, bearable) if bearable > FIRST_PUSH else full
    hold = max(TICKS_PER_PUSH, int((brief.response_time or 0) / 4))
    first = FIRST_PUSH / 4 if brief.held else FIRST_PUSH
    sizes = first * GROWTH ** np.arange(np.log(abs(full) / first) / np.log(GROWTH))
    at_full = np.full(_longest_push(brief), abs(full))
    return np.asarray(np.sign(full) * np.r_[np.repeat(sizes, hold), at_full])


def _push(y: Array, brief: Brief, progress: Progress) -> Stage:
    i = len(progress.answers)
    pushes = _pushes(brief, i, progress.reversed)
    if brief.held:
        pushes = pushes * binary(brief, i, len(pushes), TICKS_PER_PUSH // 2)[:, 0]
    script = _script(y, brief, i, pushes, ANSWER)
    progress = replace(progress, stage="push")
    return Stage(script, progress, f"growing input {i + 1} until an output answers")


def _other_way(y: Array, brief: Brief, progress: Progress) -> Stage:
    i = len(progress.answers)
    if not brief.held and not progress.reversed and len(_reach(brief, i)) > 1:
        return _push(y, brief, replace(progress, reversed=True))
    seconds = (progress.probe_ended - progress.probe_began) * brief.period
    most = "its limit" if brief.held or brief.bearable is None else "learning.u0"
    raise Refusal(
        f"no output answered input {i + 1} in {seconds:.3g} s, though it grew to {most}. Check the wiring "
        f"and the power. If the plant is slower than that, the period is far too short: use period = "
        f"{20 * brief.period:.2g} or more, or set limits.response_time."
    )


def pulse(readings: Readings, brief: Brief, progress: Progress) -> Stage:
    """Switch one input about the push that it answered, towards the working range if it can go both ways."""
    y = readings.y
    i = progress.pulses % y.shape[1]
    answer = progress.answers[i]
    ticks = 4 * max(LISTENING, answer.ticks, RESTING_READINGS * readings.beat)
    switch = binary(brief, 10 + progress.pulses, ticks, max(2, answer.ticks // 8, readings.beat))[:, 0]
    if brief.held:
        pushes = abs(answer.push) * switch / 2
    else:
        j, reach = answer.output, _reach(brief, i)
        away = answer.moves[j] * y[-1, j] > 0 and len(reach) > 1
        full = next(end for end in reach if (end * answer.push < 0) == away)
        repeats = progress.pulses // y.shape[1]  # each because the one before showed too little
        high = min(abs(answer.push) * PULSE_LEVELS[1] * GROWTH**repeats, abs(full))
        pushes = np.sign(full) * np.where(switch > 0, high, high * PULSE_LEVELS[0] / PULSE_LEVELS[1])
    progress = replace(progress, stage="pulse", pulses=progress.pulses + 1)
    return Stage(_script(y, brief, i, pushes, PULSE_ANSWER), progress, f"pulsing input {i + 1}")


def _noise(y: Array) -> Array:
    return np.asarray(np.abs(np.diff(y[:LISTENING], 2, axis=0)).mean(axis=0) / 2)


def _script(y: Array, brief: Brief, i: int, pushes: Array, answer: float) -> ScriptPlan:
    """The band allows for the drift that the outputs have of their own, as a room has when it cools."""
    units, half = brief.units, LISTENING // 4
    here = units.centre + units.span * y[-1]
    drift = (y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0)) / half
    drift = np.where(np.abs(drift) > _noise(y) / 2, drift, 0.0) * len(pushes)
    least = NOISE_MARGIN * _noise(y)
    fall, rise = (max(answer, least.max()) + np.clip([-drift, drift], 0, 1)) * units.span
    below, above = np.maximum(SAFE_ROOM * brief.room(here), least * units.span)
    xi = np.outer(pushes, np.eye(y.shape[1])[i]) * units.u_span
    return ScriptPlan(xi, here - below, here + above, rise, fall)


def _has_moved(y: Array, progress: Progress) -> bool:
    return bool((np.ptp(y[progress.probe_began :], axis=0) > NOISE_MARGIN * _noise(y) + ANSWER / 50).any())


def _moves(y: Array, progress: Progress) -> Array:
    """The outputs since the probe began, less the drift that they had then."""
    began, half = progress.probe_began, LISTENING // 2
    drift = (y[began - half : began].mean(axis=0) - y[began - 2 * half : began - half].mean(axis=0)) / half
    return np.asarray(y[began:] - y[began] - np.outer(np.arange(len(y) - began), drift))


def _coasts(y: Array, progress: Progress) -> bool:
    """Whether the output that the probe moved most is still going the way that it was pushed."""
    moves, cut = _moves(y, progress), progress.probe_ended - progress.probe_began
    window = max((len(moves) - cut) // 2, 1)
    j = int(np.abs(moves[cut - 1]).argmax())
    # A drift seldom stays as it was, so the pace must show both with it and without.
    both = np.array([moves[:, j], y[progress.probe_began :, j]]) * np.sign(moves[cut - 1, j])
    paces = both[:, window:] - both[:, :-window]
    return bool(paces.size and (paces[:, -1] > COASTING * np.maximum(paces.max(axis=1), 0)).all())


def _answer(y: Array, progress: Progress) -> Answer:
    moves = _moves(y, progress)[progress.probe_ended - progress.probe_began - 1]
    return Answer(float(progress.push), tuple(moves.tolist()), len(y) - progress.probe_ended)
