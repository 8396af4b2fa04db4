"""One level of a survey: a gentle gain from the model so far, the way there, a test signal and a band."""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan
from controller.design.crossing import crossing_time
from controller.design.levels.tuning import Goal, tuned
from controller.design.nominal import nominal_loop
from controller.learning.survey import kept, probes
from controller.learning.survey.brief import ROUTE, Brief, Progress, Stage
from controller.learning.survey.conclusion import pairs, period_advice, stable_share
from controller.learning.survey.estimate import FIRST_TERMS, Detail, Estimate, estimate
from controller.learning.survey.free_outputs import whole_plant
from controller.learning.survey.reach import require_spare_inputs, shortfall
from controller.learning.survey.readings import Readings
from controller.linalg import replay
from controller.model.gain import Gain
from controller.model.range_model import Term
from protocol.arrays import Array

GENTLE = Goal(peak=1.6, thorough=False)  # a gain margin of 2.7
ASSUMED_NOISE, NOISE_AFTER_TRIP = 0.003, 2.5  # of the range, at least; and its factor for each trip
LEAST_STRIDE = 0.3  # spans beyond the outputs seen so far; or as far again as they reach, if that is more
ARRIVED = 0.15  # spans from the level
MOST_TRIES, MOST_PULSES = 3, 4
SURE_LEVELS = 2  # once so many are done, a free output's model is believed
MOST_GROWTH = 2  # times the record: the longest stage on the way to the range
GROWTH_IN_DOUBT = 0.25  # the same, while the range seems out of reach
SURE_ENOUGH = 0.8  # the share of plausible models that the first gain must hold
LEAST_DWELL, LEAST_READINGS, DWELL_CROSSINGS, RAMP_CROSSINGS = 60, 12, 2.0, 2.5
SWING, SWING_ROOM, INPUT_SWING = 0.03, 0.08, 0.12  # RMS: of the range, of the way to a limit, of the input
SLEW_SHARE = 0.5  # of a rate limit, for each part of ξ
OUTRUN = 2.0  # times as fast as an actuator seems to be: an input that kept to that could not show it again
BAND, BAND_ROOM = 0.4, 0.5  # beyond the way to the level: of the range, and of the way on to a limit
LEAST_ROOM = 0.1  # of the range: a level keeps this far from a limit
_STAGGER = 0.08  # of the range, between outputs
_MARGIN = 0.15  # of the range, around the way to the level, for which its gain is designed
_GENTLER = 2  # times as slow a ramp and as small a ξ, once an output that is not held has neared its limit
_LEAST_NEED = 0.05  # of the range
_FADE = 0.3
_RECENT = 3000  # rows: enough for the next level's gain


def paired_outputs(first: Array, progress: Progress) -> tuple[int, ...]:
    """A spare input goes where it is needed: to an output whose range lies its way from `first`."""
    moves = np.array([answer.moves for answer in progress.answers])
    needed = _LEAST_NEED + np.clip(0.5 - np.sign(moves) * first, 0, 1) if len(moves) > len(first) else 1.0
    return pairs(np.abs(moves) * needed)


def waypoint_of(y: Array, brief: Brief, level: int) -> Array:
    """In spans. Neighbouring outputs are set a little apart, so that the model must tell them apart."""
    units, apart = brief.units, _STAGGER * (-1.0) ** (np.arange(y.shape[1]) + level) * (y.shape[1] > 1)
    share = np.clip(ROUTE[level] - 0.5 + apart * (level < len(ROUTE) - 1), -0.5, 0.5)
    low, high = units.of_output(brief.bounds[:, brief.limits.roles.held])
    return np.clip(np.where(y[0] > 0, -share, share), low + LEAST_ROOM, high - LEAST_ROOM)


def level_stage(readings: Readings, brief: Brief, progress: Progress) -> Stage:
    y, units = readings.y, brief.units
    here, waypoint = y[-1], waypoint_of(y, brief, progress.level)
    stride = np.maximum(LEAST_STRIDE, np.ptp(y, axis=0))
    target = np.clip(waypoint, y.min(axis=0) - stride, y.max(axis=0) + stride)
    target = waypoint if np.abs(waypoint - target).max() <= ARRIVED else target
    zone = np.array([np.minimum(here, target) - _MARGIN, np.maximum(here, target) + _MARGIN])
    # A bend that was seen over a short stretch, or that has just led nowhere, is no guide to the next level.
    bends = np.ptp(y, axis=0).min() > LEAST_STRIDE and not progress.tries
    terms = tuple(term for term in FIRST_TERMS if bends or term is not Term.CURVATURE)
    detail = Detail(terms=terms, last=progress.fit, final=False)
    recent = readings.within(slice(-_RECENT, None))
    found = estimate(recent, units, paired_outputs(readings.y[0], progress), zone, _FADE, detail)
    require_spare_inputs(found, brief)
    progress = replace(progress, shortfall=shortfall(found, readings, brief, progress.shortfall))
    plant = whole_plant(found, zone, recent, brief)
    # A clean sensor would invite a gain that stirs up what the model has not seen yet.
    # Stairs, if taken for noise, would invite one that hardly looks at the reading.
    held = np.eye(len(plant.C))[plant.roles.held]
    noise = plant.sensors.noise * (readings.stair_blur @ held == 0)
    noise = np.maximum(noise, ASSUMED_NOISE * units.span @ held)
    plant = replace(plant, sensors=replace(plant.sensors, noise=noise * NOISE_AFTER_TRIP**progress.trips))
    plant = replace(plant, play=None, travel=None if plant.travel is None else plant.travel / OUTRUN)
    in_use = progress.tuning if progress.fit else None
    tuning = tuned(plant, replace(GENTLE, limits=brief.goal.limits), in_use)
    first, ends = progress.target is None, units.centre + units.span * np.array([here, target])
    there, goal = np.array_equal(target, waypoint), kept.furthest_kept(plant, ends[0], ends[1], brief)
    if not np.array_equal(goal, ends[1]):
        tries = MOST_TRIES if progress.level >= SURE_LEVELS else progress.tries  # one is then enough
        progress, target, ends[1] = replace(progress, tries=tries), units.of_output(goal), goal
    gain, gentleness = tuning.gain(ends[1]), 1 if progress.near_limit is None else _GENTLER
    if first and progress.pulses < MOST_PULSES * brief.inputs and stable_share(plant, gain) < SURE_ENOUGH:
        return probes.pulse(readings, brief, progress)
    crossing = crossing_time(plant, brief.limits)
    ramp = int(RAMP_CROSSINGS * crossing * (np.abs(target - here) / (zone[1] - zone[0])).max())
    ramp *= gentleness
    if plant.roles.free:  # whose limits slow a large move more than they do the settling after it
        unkept = replace(brief.limits, keep_min=np.zeros(0), keep_max=np.zeros(0))
        crossing = np.sqrt(crossing * crossing_time(plant, unkept))
    dwell = max(LEAST_DWELL, LEAST_READINGS * readings.beat) + DWELL_CROSSINGS * crossing
    # On the way the model is at its poorest, and may think the plant far slower than it is.
    ticks = ramp + int(dwell) if there else min(ramp + int(dwell / 2), MOST_GROWTH * len(y))
    if progress.shortfall:
        ticks = min(ticks, int(GROWTH_IN_DOUBT * len(y)))
    hold = int(max(1, crossing / 12, readings.beat))
    xi = _dither(gain, brief, len(y), ticks, hold) / gentleness
    low, high = _band(found, progress, brief, *ends)
    free, gives_way = np.full(len(here), np.inf), kept.bears_a_cut(plant, ends, brief, int(dwell))
    progress = replace(
        progress, stage="level", target=target, fit=found.fit, tuning=gain.tuning, gives_way=gives_way
    )
    place = ", ".join(f"{value:.4g}" for value in gain.setpoint)
    what = f"surveying level {progress.level + 1} of {len(ROUTE)}" if there else "on the way to the range"
    script = ScriptPlan(xi, low, high, free, free, repeats=True, gives_way=gives_way)
    gain = replace(gain, keep=kept.stage_keep(plant, ends, readings.whole, brief))
    advice = period_advice(plant, brief.period)
    if progress.near_limit is not None:
        advice = (
            f"{brief.limits.names.output(progress.near_limit)} came near its keep limit, so the survey "
            "backed off, and may leave out a part of the working range."
        )
    return Stage(script, progress, f"{what}, at {place}", gain, ramp, ends[0], advice)


def _dither(gain: Gain, brief: Brief, salt: int, ticks: int, hold: int) -> Array:
    """A fast and a slow binary signal, each as large as the outputs and the input can bear."""
    roles, units, m = gain.roles, brief.units, gain.inputs
    loop, held = nominal_loop(gain, roles.fed_back), np.isin(roles.fed_back, roles.held)
    swing = np.minimum(SWING * units.span, SWING_ROOM * brief.room(gain.setpoint).min(axis=0)) / np.sqrt(m)
    peak = kept.DITHER_ROOM * kept.room(gain.y0, brief).min(axis=0)[roles.free] / (2 * m)
    xi = np.zeros((ticks, m))
    for number, length in enumerate((hold, 6 * hold)):
        for i, signal in enumerate(probes.binary(brief, 2 * salt + number, ticks, length, m).T):
            x = replay(loop.closed, np.outer(signal, loop.B[:, i]) / loop.u_scale[i], np.zeros(gain.states))
            y = x @ loop.C.T * loop.y_scale
            moved = np.r_[_rms(y[:, held]) / swing, np.abs(y[:, ~held]).max(axis=0) / peak]
            used = _rms(signal[:, None] - x[:-1] @ loop.K[i, :, None] * loop.u_scale[i]) / units.u_span[i]
            slewed = 2 / (SLEW_SHARE * length * min(brief.limits.u_step[i], gain.u_step[i]))
            xi[:, i] += signal / max(moved.max(), used[0] / INPUT_SWING, slewed)
    return xi if brief.amplitude is None else xi * brief.amplitude / _rms(xi)


def _rms(rows: Array) -> Array:
    return np.sqrt((rows**2).mean(axis=0))


def _band(found: Estimate, progress: Progress, brief: Brief, here: Array, target: Array) -> Array:
    """2 x p. On the side to which the safe input leads a trip is no help, and the guard is left to judge."""
    units, ends = brief.units, np.array([np.minimum(here, target), np.maximum(here, target)])
    room = np.array([brief.room(ends[0])[0], brief.room(ends[1])[1]])
    band = ends + np.minimum(BAND * units.span, BAND_ROOM * room) * [[-1], [1]]
    pushes, paired = units.one_way, found.model.curves.paired
    for j in () if brief.held else range(len(here)):
        rises = {i: pushes[i] * np.sign(found.model.b[j, i, 0]) for i in np.flatnonzero(np.equal(paired, j))}
        # A wrong model is what the band is for, so the probes must have shown the same direction.
        if len({*rises.values()}) == 1 and all(
            way * progress.answers[i].moves[j] > 0 for i, way in rises.items()
        ):
            band[int(min(rises.values()) < 0), j] = -min(rises.values()) * np.inf
    return band
