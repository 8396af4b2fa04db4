"""The stages before there is a model: listen, push each input until an output answers, then pulse it.

Each push ends by itself once an output has moved a little, so the plant is safe however late the next comes.
Until one has, its sensor may be dead, so each input gets a bounded dose and then waits at its safe value.
"""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan, silence
from controller.learning.survey import dose, kept
from controller.learning.survey.brief import Answer, Brief, Progress, Stage, SurveyRecord
from controller.learning.survey.reach import shortfall_at_full_input
from controller.learning.survey.readings import Readings, cleaned, filled
from controller.learning.survey.search import DELAYS
from controller.learning.survey.signs_of_life import LISTENING, NOISE_MARGIN, first_noise, follows, has_moved
from protocol.arrays import Array
from protocol.errors import Unanswered

RESTING_READINGS = 3  # of a slow sensor, after each probe
FIRST_PUSH, GROWTH, TICKS_PER_PUSH = 1 / 64, 1.5, 7  # the push is a share of the input's span
KEPT_FIRST_PUSH = 1 / 512  # with a kept output: a stalled motor may reach its limit at a fortieth
PULSE_DOSES = 3  # the most for one pulse
PATIENCE = 2 * DELAYS[-1]  # ticks for which an answer is waited for: the longest dead time, and a lag
MOST_RESUMES = 3  # of a push that was cut short by what proved to be no answer
ANSWER, PULSE_ANSWER = 0.05, 0.25  # of the working range
SAFE_ROOM = 0.3  # of the way to a limit
COASTING = 0.3  # of its fastest pace: an output that keeps this up is still answering
PULSE_LEVELS = (0.6, 1.4)  # times the push that was answered
_SLOWEST_STIR = 3  # doses: the longest that a small push, or a start gain at its limit, is kept up
_SLOWING = 3
_ROWS_TO_TELL = 120
_NEARLY = 0.8  # of a band, which was measured from another reading
_WAITING, _SETTLING = "waiting for an output to answer", "waiting for the rig to settle"


def binary(brief: Brief, salt: int, ticks: int, hold: int, columns: int = 1) -> Array:
    """±1, in runs of one to three times `hold` ticks, so that its mean stays near 0."""
    runs = hold * np.random.default_rng((*brief.seed, salt)).integers(1, 4, (columns, ticks // hold + 1))
    signs = (-1.0) ** np.arange(runs.shape[1])
    return np.array([np.repeat(signs * (-1) ** (salt + i), row)[:ticks] for i, row in enumerate(runs)]).T


def wait(record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | None:
    """None once the rig has settled."""
    readings = cleaned(record, brief.units, brief.limits.roles)
    ticks, progress = len(readings.y) // 4 + LISTENING, replace(progress, origin=len(readings.y))
    if brief.held and not progress.alive:
        pushing = dose.pushed_by_the_gain(readings.u[: progress.probe_ended or None], brief)
        moved = has_moved(readings.as_read, readings.beat, drifts=progress.probe_ended > 0)
        if moved.sum() < min(len(pushing), len(moved)):
            return _within_the_dose(readings.u, brief, progress, ticks, pushing, moved)
        progress = replace(progress, alive=bool(pushing))
        if progress.probe_ended:  # the start gain has been overruled, and must now be given its time
            return quiet(brief, replace(progress, alive=True, probe_ended=0), PATIENCE, _SETTLING)
    whole = readings.whole
    if kept.outside(whole, brief) and (len(whole) < PATIENCE or kept.is_coming_in(whole, brief)):
        return quiet(brief, progress, ticks, "waiting for an output to come inside its keep limits")
    if not _is_on_its_way(readings, brief):
        return None
    if brief.held:
        progress = replace(progress, shortfall=shortfall_at_full_input(readings, brief, progress.shortfall))
    return quiet(brief, progress, ticks, _SETTLING)


def _within_the_dose(
    u: Array, brief: Brief, progress: Progress, ticks: int, pushing: list[int], moved: np.ndarray
) -> Stage:
    """A start gain's own push counts too. After it, an answer is waited for at the safe input."""
    if progress.probe_ended:
        raise _no_answer(brief, min(pushing, key=lambda i: moved[i % len(moved)]), moved)
    spent = max(np.abs(u[:, i]).sum() / dose.full_input(brief, i) for i in pushing)
    if (left := int(dose.allowed(brief) - spent) - dose.UNRECORDED) > 0:
        return quiet(brief, progress, min(ticks, left), _WAITING)
    xi = np.tile(dose.cut(brief) * brief.units.u_span, (PATIENCE, 1))
    script = replace(silence(0, len(moved)), xi=xi)
    return Stage(script, replace(progress, probe_ended=len(u)), _WAITING)


def next_probe(readings: Readings, record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | None:
    """None once each input has been answered and pulsed."""
    y, m = readings.y, brief.inputs
    if progress.stage in ("push", "pulse"):
        began = progress.probe_began if progress.tries else record.began
        pushed = progress.pushed + record.ended - record.began if progress.stage == "push" else 0
        progress = replace(progress, probe_began=began, probe_ended=record.ended, pushed=pushed)
        progress = replace(progress, stage=f"after {progress.stage}")
        rest = max(LISTENING, RESTING_READINGS * readings.beat)
        return quiet(brief, progress, rest, "watching the answer die away")
    if progress.stage.startswith("after"):
        rested = len(y) - progress.probe_ended
        kept.require_no_further_out(readings.whole, brief, progress.probe_began)
        # The answer came within the probe, so what lags behind it cannot be much longer.
        if rested < progress.probe_ended - progress.probe_began and not brief.held and _coasts(y, progress):
            return quiet(brief, progress, rested // 2 + 1, "watching the answer die away")
        if progress.stage == "after pulse":
            _require_answer_to_pulse(readings, brief, progress)
        elif again := _push_again(readings, brief, progress):
            return again
        else:
            answers = (*progress.answers, _answer(readings, brief, progress))
            progress = replace(progress, answers=answers, reversed=False, pushed=0, tries=0, cap=np.inf)
    if len(progress.answers) < m:
        return _push(y, brief, replace(progress, shortfall=None))
    return pulse(readings, brief, progress) if progress.pulses < m else None


def _push_again(readings: Readings, brief: Brief, progress: Progress) -> Stage | None:
    """With what is left of the dose. None if the push has been answered."""
    y, i, as_read = readings.y, len(progress.answers), readings.as_read
    # A dead sensor picks up crosstalk too, so the move must show both with that and without.
    both = np.array([as_read, as_read - readings.u @ readings.crosstalk])
    left = len(_pushes(brief, progress)) + PATIENCE - progress.pushed
    drifts = not (brief.held and left > 0)  # a reading that follows a start gain is alive too
    since = max(progress.probe_began - LISTENING, 0)
    moved = np.all([has_moved(one[since:], readings.beat, drifts) for one in both], axis=0)
    if progress.cap < np.inf and len(y) - since >= _ROWS_TO_TELL:  # a kept output allows no clearer move
        u, trusted = readings.u[since:, [i]], readings.trusted[since:]
        moved |= [np.ptp(one) > 0 and follows(u, one, trusted) for one in map(filled, both[1, since:].T)]
    if moved.any():
        if i + 1 < brief.inputs:
            return None
        # A neighbour's sensor may answer for one that is dead, so in the end each must have moved.
        moved |= np.all([has_moved(one, readings.beat) for one in both], axis=0)
        moved[[answer.output for answer in progress.answers]] = True
        if moved.all():
            return None
    # One jump towards the range may be a slow sensor's first reading. One away from it is a room that cools.
    nearer = np.abs(y[-1]).sum() < np.abs(y[progress.probe_began]).sum()
    if left > 0 and nearer and not brief.held and len(y) - progress.probe_ended < DELAYS[-1]:
        return quiet(brief, progress, LISTENING, _WAITING)
    if left > 0 and progress.tries < MOST_RESUMES:
        seen = np.ptp(y[progress.probe_began :], axis=0).max()
        if (so_far := _answer(readings, brief, progress)).room_used >= kept.PUSH_ROOM * _NEARLY:
            growth = min(kept.PROBE_ROOM / so_far.room_used, GROWTH)
            progress = replace(progress, cap=abs(so_far.push) * growth)
        return _push(y, brief, replace(progress, tries=progress.tries + 1), max(ANSWER, 2 * seen))
    if not brief.held and not progress.reversed and len(dose.ways(brief, i)) > 1:
        return _push(y, brief, replace(progress, reversed=True, pushed=0, tries=0, cap=np.inf))
    raise _no_answer(brief, i, moved)


def _no_answer(brief: Brief, i: int, moved: np.ndarray) -> Unanswered:
    within = "" if brief.held or brief.bearable is None else ", which was kept within learning.u0"
    pushed = "the inputs" if moved.any() else brief.limits.names.input(i)
    return Unanswered(
        f"{brief.sensor_name(np.flatnonzero(~moved))} showed no answer to a push of {pushed}{within}. Check "
        "that the sensor works and is in place, and then that the actuator has power. The plant may have "
        "moved unseen, so let it come to rest. Only once you have seen the reading follow the plant, a very "
        "slow one may be given a limits.response_time."
    )


def _require_answer_to_pulse(readings: Readings, brief: Brief, progress: Progress) -> None:
    """There is no model yet to guard the sensor, and one must not be fitted to a dead reading."""
    i = (progress.pulses - 1) % len(progress.answers)
    j = progress.answers[i].output
    since = readings.as_read[(progress.probe_began + progress.probe_ended) // 2 :, j]
    if len(np.unique(since[np.isfinite(since)])) < 2:
        raise Unanswered(
            f"{brief.sensor_name([j])} seems frozen: it answered {brief.limits.names.input(i)} at first, and "
            f"has now not changed for {len(since)} ticks. Check the sensor, and then the actuator."
        )


def quiet(brief: Brief, progress: Progress, ticks: int, message: str) -> Stage:
    return Stage(silence(ticks, brief.inputs, len(brief.limits.roles.held)), progress, message)


def _is_on_its_way(readings: Readings, brief: Brief) -> bool:
    """A rig's own move would pass for an answer, and a saturated start gain would clip a probe away."""
    y, half = readings.y, max(len(readings.y) // 8, LISTENING // 2)
    moved = np.abs(y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0))
    clipped = brief.held and np.isclose(readings.u[-half:, None], brief.units.u_ends).all(axis=0).any()
    may_move = len(y) < _SLOWEST_STIR * dose.allowed(brief) or (moved > first_noise(y)).any()
    return bool((moved > ANSWER).any() or (clipped and may_move))


def _pushes(brief: Brief, progress: Progress) -> Array:
    """Under a start gain the push is ξ's size, and half the span is as much as can get through."""
    i = len(progress.answers)
    full = np.clip(0.5 if brief.held else dose.ways(brief, i)[progress.reversed], -progress.cap, progress.cap)
    if not brief.held and brief.bearable is not None:
        bearable = abs(brief.units.of_input(brief.bearable)[i])
        full = np.clip(full, -bearable, bearable) if bearable > FIRST_PUSH else full
    hold = max(TICKS_PER_PUSH, int((brief.response_time or 0) / 4))
    hold *= _slowing(brief)
    first = KEPT_FIRST_PUSH if kept.watched(brief) else FIRST_PUSH / 4 if brief.held else FIRST_PUSH
    sizes = first * GROWTH ** np.arange(np.log(abs(full) / first) / np.log(GROWTH))
    pushes = np.r_[np.repeat(sizes, hold), np.full(int(_SLOWEST_STIR * dose.allowed(brief)), abs(full))]
    ways = 1 if brief.held else len(dose.ways(brief, i))
    pushes = dose.within(dose.allowed(brief) / ways, pushes, brief, i)
    if not brief.held:
        return np.sign(full) * pushes
    signs = binary(brief, i, len(pushes), TICKS_PER_PUSH // 2 * _slowing(brief))[:, 0]
    # Quick switching does not stir a slow plant. The cut that follows will, or else one long push each way.
    at_full = 0 if dose.cut(brief)[i] else np.count_nonzero(pushes == full)
    signs[len(signs) - at_full :] = np.where(np.arange(at_full) < at_full / 2, 1, -1)
    return pushes * signs


def _slowing(brief: Brief) -> int:
    """Under a start gain a kept output answers at the loop's pace, and a quick push would outgrow it."""
    return _SLOWING if brief.held and kept.watched(brief) else 1


def _push(y: Array, brief: Brief, progress: Progress, answer: float = ANSWER) -> Stage:
    i = len(progress.answers)
    pushes = np.r_[_pushes(brief, progress), np.full(PATIENCE, dose.cut(brief)[i])]
    script = _script(y, brief, i, pushes[progress.pushed :], answer)
    return Stage(script, replace(progress, stage="push"), f"growing input {i + 1} until an output answers")


def pulse(readings: Readings, brief: Brief, progress: Progress) -> Stage:
    """Switch one input about the push that it answered, towards the working range if it can go both ways."""
    y = readings.y
    i = progress.pulses % brief.inputs
    answer = progress.answers[i]
    lag = answer.ticks * _slowing(brief)
    ticks = 4 * max(LISTENING, lag, RESTING_READINGS * readings.beat)
    switch = binary(brief, 10 + progress.pulses, ticks, max(2, lag // 8, readings.beat))[:, 0]
    if brief.held:
        pushes = abs(answer.push) * switch / 2
    else:
        j, reach = answer.output, dose.ways(brief, i)
        away = answer.moves[j] * y[-1, j] > 0 and len(reach) > 1
        full = next(end for end in reach if (end * answer.push < 0) == away)
        repeats = progress.pulses // brief.inputs  # each because the one before showed too little
        growth = min(PULSE_LEVELS[1] * GROWTH**repeats, kept.PROBE_ROOM / max(answer.room_used, 1e-9))
        high = min(abs(answer.push) * growth, abs(full))
        pushes = np.sign(full) * np.where(switch > 0, high, high * PULSE_LEVELS[0] / PULSE_LEVELS[1])
    pushes = dose.within(PULSE_DOSES * dose.allowed(brief), pushes, brief, i)
    progress = replace(progress, stage="pulse", pulses=progress.pulses + 1)
    return Stage(_script(y, brief, i, pushes, PULSE_ANSWER), progress, f"pulsing input {i + 1}")


def _script(y: Array, brief: Brief, i: int, pushes: Array, answer: float) -> ScriptPlan:
    """The band allows for the drift that the outputs have of their own, as a room has when it cools."""
    units, half = brief.units, LISTENING // 4
    here = units.centre + units.span * y[-1]
    drift = (y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0)) / half
    drift = np.where(np.abs(drift) > first_noise(y) / 2, drift, 0.0) * len(pushes)
    least = NOISE_MARGIN * first_noise(y)
    fall, rise = (max(answer, least.max()) + np.clip([-drift, drift], 0, 1)) * units.span
    below, above = np.maximum(SAFE_ROOM * brief.room(here), least * units.span)
    xi = np.outer(pushes, np.eye(brief.inputs)[i]) * units.u_span
    return ScriptPlan(xi, here - below, here + above, rise, fall)


def _moves(y: Array, progress: Progress) -> Array:
    """The outputs since the probe began, less the drift that they had then."""
    began, half = progress.probe_began, LISTENING // 2
    drift = (y[began - half : began].mean(axis=0) - y[began - 2 * half : began - half].mean(axis=0)) / half
    return y[began:] - y[began] - np.outer(np.arange(len(y) - began), drift)


def _coasts(y: Array, progress: Progress) -> bool:
    """Whether the output that the probe moved most is still going the way that it was pushed."""
    moves, cut = _moves(y, progress), progress.probe_ended - progress.probe_began
    window = max((len(moves) - cut) // 2, 1)
    j = int(np.abs(moves[cut - 1]).argmax())
    # A drift seldom stays as it was, so the pace must show both with it and without.
    both = np.array([moves[:, j], y[progress.probe_began :, j]]) * np.sign(moves[cut - 1, j])
    paces = both[:, window:] - both[:, :-window]
    return bool(paces.size and (paces[:, -1] > COASTING * np.maximum(paces.max(axis=1), 0)).all())


def _answer(readings: Readings, brief: Brief, progress: Progress) -> Answer:
    y, pushes = readings.y, _pushes(brief, progress)
    used = kept.room_used(readings.whole[progress.probe_began :], brief, kept.watched(brief))
    waited, cut = max(progress.pushed - len(pushes), 0), progress.probe_ended - progress.probe_began
    moves = _moves(y, progress)[cut - 1]
    if waited >= PATIENCE:  # it was too faint to end the push, and may have died away since
        since = y[progress.probe_began :] - y[progress.probe_began]
        moves = since[np.abs(since).max(axis=1).argmax()]
    push = pushes[progress.pushed - waited - 1]
    lag = waited if progress.cap == np.inf else 0  # a capped push runs out, however quick the plant
    return Answer(float(push), tuple(moves.tolist()), len(y) - progress.probe_ended + lag, used)
