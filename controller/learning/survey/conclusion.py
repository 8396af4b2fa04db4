"""The end of a survey: the model of the whole range, its gain, and the check at every level."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.design.closed_loop import plants_held
from controller.design.crossing import crossing_time
from controller.design.levels.tuning import Goal, tuned
from controller.design.simulator import own_limits
from controller.learning.firm import FIRM_SHARE, NO_BETTER, verdict
from controller.learning.survey.brief import Brief
from controller.learning.survey.estimate import Detail, estimate
from controller.learning.survey.free_outputs import whole_plant
from controller.learning.survey.readings import Readings
from controller.learning.survey.signs_of_life import follow_the_inputs
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.range_model import LoadTerm, Term
from protocol.arrays import Array, plain
from protocol.errors import Refusal, Unanswered

SEEN = 0.15  # spans: an end of the range counts as learned if the outputs came this near
FEWEST_TICKS, MOST_TICKS = 2.5, 250  # in which full input may cross half the range
USUAL_TICKS = 30  # the same, at the period that is advised
FIRST_ORDER_LOSS = 1.15  # times the error of the model before: a first order that does worse is no fallback
_MODELS = 40
_FADE = 0.05
_PEAKS = (2.0, 1.6, 1.3)  # to fall back on, if the briskest law is not firm
_OUTDATED = ("Qy", "R", "model", "plant", "response", "margins", "check", "cost", "back_off", "expected")


def pairs(sizes: Array) -> tuple[int, ...]:
    """For each input an output, by how far it moves each. Every output gets one."""
    paired = sizes.argmax(axis=1)
    inputs, outputs = linear_sum_assignment(np.log(sizes + 1e-300), maximize=True)
    paired[inputs] = outputs
    return tuple(paired.tolist())


def concluded(readings: Readings, brief: Brief, paired: tuple[int, ...], detail: Detail) -> Gain:
    """Raises Refusal if no gain is firm."""
    seen = np.array([readings.y.min(axis=0), readings.y.max(axis=0)])
    ends = np.array([[-0.5], [0.5]])
    zone = np.where(np.sign(ends) * (ends - seen) < SEEN, ends, np.clip(seen, -0.5, 0.5))
    if (zone[1] - zone[0] < SEEN).any():
        raise Unanswered(
            f"{brief.sensor_name(np.flatnonzero(zone[1] - zone[0] < SEEN))} hardly got into the working "
            "range. Check that it is in place, and then that the actuator is strong enough for that range."
        )
    if not follow_the_inputs(readings):
        raise Refusal(
            "a reading moves in steps that do not follow the inputs. Check that its sensor is in place. "
            "If it is, have it report smaller changes, or set a larger excitation.amplitude."
        )
    found = estimate(readings, brief.units, paired, zone + ends / 5, _FADE, detail)
    while True:
        if verdict(1.0, found.fit.deviation, found.repeat_error).grade != "firm":
            raise Refusal(f"{NO_BETTER.reason}. Check the sensors, or use a longer period.")
        plant = whole_plant(found, zone, readings, brief)
        try:
            gain = checked_gain(replace(plant, learned_range=plant.zone), brief.goal, brief.period)
            break
        except Refusal:
            # A mode that the data barely show may be what spoils the check. The delay then stands in for it.
            if not (detail := Detail(found.model.order - 1, detail.terms)).order:
                raise
            before, found = found.fit, estimate(readings, brief.units, paired, zone + ends / 5, _FADE, detail)
            if detail.order == 1 and (found.fit.deviation > FIRST_ORDER_LOSS * before.deviation).any():
                raise
    curves = found.model.curves
    facts = {
        "method": "auto",
        "order": found.model.order,
        "dead_time": plant.delay[plant.roles.held].min(axis=0),
        "closed_loop": True,
        "curves": [term.name.lower() for term in list(Term)[1:] if curves.terms[:, term].any()],
        "samples": len(readings.u),
        "spikes": readings.spikes,
        "error_over_repeating": found.fit.deviation / found.repeat_error,
    }
    if not plant.roles.all_held:
        felt = [j for i, j in enumerate(plant.roles.loads) if curves.load_terms[:, i, LoadTerm.GAIN].any()]
        facts["unused_loads"] = readings.outputs.unused_loads(felt)
    return replace(gain, evidence=plain(facts) | gain.evidence)


def retuned(gain: Gain, goal: Goal) -> Gain:
    """For another goal, from the gain's own plant, which must have its `doubt`."""
    assert gain.plant
    try:
        with np.errstate(all="ignore"):
            new = checked_gain(gain.plant, goal, gain.period or 1.0, gain.tuning)
    except (ValueError, IndexError) as error:
        raise Refusal(f"the gain's model of the plant is damaged ({error}). Learn again.") from None
    kept = {key: value for key, value in gain.evidence.items() if not key.startswith(_OUTDATED)}
    new = replace(new, surveyed=gain.surveyed, change=gain.change)
    return replace(new, period=gain.period, evidence=kept | new.evidence)


def checked_gain(plant: Plant, goal: Goal, period: float, in_use: Array | None = None) -> Gain:
    for peak in (goal.peak, *(peak for peak in _PEAKS if peak < goal.peak)):
        tuning = tuned(plant, replace(goal, peak=peak), in_use)
        if (share := stable_share(plant, gain := tuning.gain())) >= FIRM_SHARE:
            break
    else:
        raise Refusal(
            f"no gain is firm: the gentlest holds {share:.0%} of the models that fit the data. "
            "Learn again from larger moves (in a survey, excitation.amplitude), or over a narrower range."
        )
    facts = {
        "scheduled": gain.schedule is not None,
        "speed": None if goal.weights else tuning.speed,
        "tuning": tuning.shape._asdict(),
        "levels": plant.tables.levels[:, plant.roles.held],
        "sensitivity_peaks": tuning.peaks,
        "level_check": {"share": share, "needed": FIRM_SHARE, "held_back": peak < goal.peak},
        "period_advice": period_advice(plant, period),
    }
    if goal.weights:
        fed_back = np.eye(gain.outputs)[plant.roles.fed_back]
        facts |= {"Qy": fed_back.T @ goal.weights[0] @ fed_back, "R": goal.weights[1]}
        gain = replace(gain, Qy=goal.weights[0], R=goal.weights[1])
    else:
        gain = replace(gain, speed=goal.speed)
    return replace(gain, period=period, grade="firm", evidence=plain(facts))


def stable_share(plant: Plant, gain: Gain) -> float:
    return float(plants_held(plant, gain, _MODELS).mean())


def period_advice(plant: Plant, period: float) -> str | None:
    crossing = crossing_time(plant, own_limits(plant))
    if crossing > MOST_TICKS:
        return (
            f"the period is far too short for this plant, which takes over {MOST_TICKS} ticks to cross "
            f"half its range. It learns and runs better with period = {period * crossing / USUAL_TICKS:.2g}."
        )
    if crossing - plant.delay.max() < FEWEST_TICKS:
        return (
            "the period is too long for this plant, which crosses half its range within two ticks. "
            f"If the link allows, use period = {period / 10:.2g}."
        )
    return None
