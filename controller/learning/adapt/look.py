"""One look at the latest samples of a regulating loop, and what should be done about them."""

from dataclasses import replace

import numpy as np

from controller.design.levels.gentle import gentler, holds
from controller.design.levels.tuning import Goal
from controller.learning.adapt import words
from controller.learning.adapt.balance import balances
from controller.learning.adapt.channel import Stretch
from controller.learning.adapt.evidence import Seen
from controller.learning.adapt.job import HOPS, Look, Outcome, window_of
from controller.learning.adapt.output import Output
from controller.learning.survey.conclusion import retuned
from controller.model.change import Change, changed
from protocol.errors import Refusal

ON_TRIAL = 3  # windows: until an update has a gentle fallback, and until a gentle gain gives way again
CALM = 10  # windows with no swing, after which setbacks are forgotten
MOST_SETBACKS = 3  # after which nothing more is put in until it is calm
SPARE_PACE = 1.3  # of the new model: the gain before must hold that too, to be the fallback


@np.errstate(all="ignore")
def look(job: Look) -> Outcome:
    try:
        return _looked(job)
    except (ArithmeticError, ValueError):  # an operator's gain may bring any numbers as its model
        job.memory.looked = job.samples.end
        return Outcome(job.memory, job.samples.end + window_of(job.model), words.UNUSABLE)


def _looked(job: Look) -> Outcome:
    memory, samples, rows = job.memory, job.samples, window_of(job.model)
    outputs, hop = [Output(job, i) for i in range(len(memory.evidence))], rows // HOPS
    outcome, channels = Outcome(memory, 0), [output.channel for output in outputs]
    for end in range(max(memory.looked, samples.start) + hop, samples.end + 1, hop):
        _follow_moves(job, outputs, window := samples.ending(end, rows))
        for output, balance in zip(outputs, balances(channels, job.limits, window, hop), strict=True):
            output.sensor.follow(window, balance, outcome)
        if outcome.fault:
            return outcome
        memory.looked, memory.setbacks = end, memory.setbacks * (end < memory.uneasy + CALM * rows)
    outcome.due = memory.looked + hop
    if job.gentle and samples.end < memory.rolled_back + rows:  # a swing cannot wait for its turn
        outcome.due = min(outcome.due, samples.end + hop // HOPS)
        if memory.looked < samples.end and len(samples.u) >= hop:
            _follow_moves(job, outputs, samples.ending(samples.end, rows))
    _decide(job, outputs, outcome)
    return outcome


def _follow_moves(job: Look, outputs: list[Output], window: Stretch) -> None:
    memory, swings = job.memory, [output.follow_move(window) for output in outputs]
    memory.swinging, memory.uneasy = (memory.swinging + 1, window.end) if any(swings) else (0, memory.uneasy)


def _decide(job: Look, outputs: list[Output], outcome: Outcome) -> None:
    memory, barred, running = job.memory, job.barred, [output.change for output in outputs]
    if is_fixed := (job.model.surveyed or outputs[0].channel.plant).doubt is None:  # nothing to check by
        barred = words.FIXED
    elif memory.setbacks > MOST_SETBACKS:
        barred = barred or words.KEEPS_SWINGING
    verdicts = [output.verdict() for output in outputs]
    changes, notes = [one.change for one in verdicts], [one.note for one in verdicts]
    is_surer = any(one.is_surer and one.fitted in changes for one in memory.evidence)
    if not barred and (is_surer or (changes != memory.tried and (changes != running or _may_return(job)))):
        memory.tried, outcome.is_update = changes, is_surer or changes != running
        _redesign(job, changes, outcome)
        held_back = not outcome.gain or outcome.gain.evidence.get("level_check", {}).get("held_back", False)
        for evidence in memory.evidence:
            evidence.hindrance = held_back * float(np.linalg.norm(evidence.doubt))
    if outcome.gain:
        running, notes, memory.has_learned = changes, [], outcome.is_update
    elif barred or job.gentle:
        notes = [barred or words.GENTLE]
    else:
        outcome.swings = memory.swinging > 1 and (memory.has_learned or not memory.setbacks)
    if job.needs_gentle and not is_fixed and not outcome.gain and job.samples.end >= memory.on_trial_until:
        outcome.gentle = [gentler(job.model)]
    for one, change in zip(verdicts, running, strict=True):
        if one.finding and not outcome.gain:
            outcome.finding = one.finding + f" {barred or words.NOT_FIRM}" * (one.change != change)
    outcome.message = words.summary(list(map(Output.learned, outputs, running)), notes)


def _may_return(job: Look) -> bool:
    """From a gentle gain, with no change found: once in any case, and whenever a move bears the model out."""
    memory, back = job.memory, job.memory.rolled_back
    if not job.gentle or any(one.seen is Seen.CHANGED for one in memory.evidence):
        return False
    same = [one.moves[-1].stretch for one in memory.evidence if one.seen is Seen.SAME]
    has_waited = job.samples.end > back + window_of(job.model) * (1 if same else ON_TRIAL)
    return any(move.start > back for move in same) or (memory.setbacks == 1 and has_waited)


def _redesign(job: Look, changes: list[Change], outcome: Outcome) -> None:
    """With the tuner and the check that a survey ends with."""
    model, numbers, surveyed = job.model, np.array(changes), job.model.surveyed or job.model.plant
    assert surveyed
    base = replace(model, plant=surveyed, surveyed=None, change=None)
    if (numbers != Change()).any():
        doubt = np.zeros((len(changes), 2, *numbers.shape))
        for i, evidence in enumerate(job.memory.evidence):
            doubt[i, :, i, :2] = evidence.doubt
        plant = changed(surveyed, numbers, doubt.reshape(-1, numbers.size))
        base = replace(model, plant=plant, surveyed=surveyed, change=numbers)
    weights = None if model.Qy is None or model.R is None else (model.Qy, model.R)
    try:
        goal = Goal(model.speed or 1.0, weights, limits=job.limits)
        outcome.gain = retuned(base, goal) if outcome.is_update else model
    except Refusal:
        return
    plants = (changed(surveyed, numbers * Change(pace, delay=1.0)) for pace in (1.0, SPARE_PACE))
    outcome.outgrown = not all(holds(job.gentle or model, plant) for plant in plants)
    outcome.gentle = [gentler(outcome.gain)] if outcome.outgrown else []
    job.memory.on_trial_until = job.samples.end + ON_TRIAL * window_of(model)
