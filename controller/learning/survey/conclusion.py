"""The end of a survey: the model of the whole range, its gain, and the check at every level."""

from dataclasses import replace

import numpy as np

from controller.design.closed_loop import loop_matrix
from controller.design.fed_back import AllOutputs
from controller.design.levels.assembly import assembled, for_all_outputs
from controller.design.levels.model import Term
from controller.design.levels.plants import LEVELS, LevelPlants
from controller.design.levels.rehearsal import crossing_time
from controller.design.levels.tuning import Goal, tuned
from controller.learning.survey.brief import Brief
from controller.learning.survey.estimate import Detail, Estimate, estimate
from controller.learning.survey.readings import Readings
from controller.learning.survey.regression import Fit
from controller.linalg import spectral_radius
from controller.model.gain import Gain, at_level
from protocol.arrays import Array, plain
from protocol.errors import Refusal, Unanswered

FIRM_SHARE = 0.95  # of the plausible models, each at every level
SEEN = 0.15  # spans: an end of the range counts as learned if the outputs came this near
FEWEST_TICKS, MOST_TICKS = 2.5, 250  # in which full input may cross half the range
USUAL_TICKS = 30  # the same, at the period that is advised
LEAST_FALLBACK_ORDER = 2
_MODELS = 40
_FADE = 0.05
_PEAKS = (2.0, 1.6, 1.3)  # to fall back on, if the briskest law is not firm


def concluded(readings: Readings, brief: Brief, paired: tuple[int, ...], last: Fit | None = None) -> Gain:
    """Raises Refusal if no gain is firm."""
    seen = np.array([readings.y.min(axis=0), readings.y.max(axis=0)])
    ends = np.array([[-0.5], [0.5]])
    zone = np.where(np.sign(ends) * (ends - seen) < SEEN, ends, np.clip(seen, -0.5, 0.5))
    if (zone[1] - zone[0] < SEEN).any():
        raise Unanswered(
            f"{brief.sensor_name(np.flatnonzero(zone[1] - zone[0] < SEEN))} hardly got into the working "
            "range. Check that it is in place, and then that the actuator is strong enough for that range."
        )
    detail, facts = Detail(last=last), {"samples": len(readings.u), "spikes": readings.spikes}
    while True:
        found = estimate(readings, brief.units, paired, zone + ends / 5, _FADE, detail)
        try:
            gain = checked_gain(found, zone, brief.goal, brief.period, brief.outputs)
            return replace(gain, evidence=gain.evidence | plain(facts))
        except Refusal:
            # A mode that the data barely show may be what spoils the check. The delay then stands in for it.
            if (detail := Detail(found.model.order - 1)).order < LEAST_FALLBACK_ORDER:
                raise


def retuned(gain: Gain, goal: Goal) -> Gain:
    """For another goal, from the model that a surveyed gain carries."""
    assert gain.predictor
    assert gain.predictor.learned_range is not None
    try:
        found = Estimate.from_plain(gain.evidence["model"])
        zone = found.model.units.of_output(gain.predictor.learned_range)
        with np.errstate(all="ignore"):
            centre = gain.schedule.centre if gain.schedule else gain.y0
            outputs = AllOutputs(gain.roles, centre, gain.predictor.y_spread)
            new = checked_gain(found, zone, goal, gain.period or 1.0, outputs)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise Refusal(
            f"the model in the gain's evidence is missing or damaged ({error}). Learn again."
        ) from None
    kept = {key: gain.evidence[key] for key in ("samples", "spikes") if key in gain.evidence}
    return replace(new, period=gain.period, evidence=new.evidence | kept)


def checked_gain(found: Estimate, zone: Array, goal: Goal, period: float, outputs: AllOutputs | None) -> Gain:
    model, plants = found.model, LevelPlants(found.model, zone)
    learned_range = model.units.centre + model.units.span * zone
    for peak in (goal.peak, *(peak for peak in _PEAKS if peak < goal.peak)):
        tuning = tuned(plants, replace(goal, peak=peak))
        gain = assembled(plants, tuning, learned_range.mean(axis=0), found.fit.deviation)
        if (share := stable_share(found, zone, gain)) >= FIRM_SHARE:
            break
    else:
        raise Refusal(
            f"no gain is firm: the gentlest holds {share:.0%} of the models that fit the data. "
            "Learn again with a larger excitation.amplitude, or over a narrower range."
        )
    assert gain.predictor
    facts = {
        "method": "auto",
        "order": model.order,
        "dead_time": [model.delay] * model.channels,
        "closed_loop": True,
        "curves": [term.name.lower() for term in list(Term)[1:] if model.curves.terms[:, term].any()],
        "scheduled": gain.schedule is not None,
        "speed": None if goal.weights else tuning.speed,
        "tuning": tuning.shape._asdict(),
        "levels": model.units.centre + model.units.span * plants.levels,
        "sensitivity_peaks": tuning.peaks,
        "level_check": {"share": share, "needed": FIRM_SHARE},
        "period_advice": period_advice(plants, period),
        "model": found.to_plain(),
    }
    if goal.weights:
        Qy, R = goal.weights
        facts |= {"Qy": outputs.with_fed_back(outputs.with_fed_back(Qy).T) if outputs else Qy, "R": R}
    predictor = replace(gain.predictor, learned_range=learned_range)
    gain = replace(gain, period=period, grade="firm", predictor=predictor, evidence=plain(facts))
    return for_all_outputs(gain, plants, tuning, outputs)


def stable_share(found: Estimate, zone: Array, gain: Gain) -> float:
    """Of the models that the data cannot rule out: those that the gain holds at every level of the zone."""
    units, levels = found.model.units, np.linspace(zone[0], zone[1], LEVELS)[::2]
    laws = [at_level(gain, units.centre + units.span * y) if gain.schedule else gain for y in levels]
    held = 0
    with np.errstate(all="ignore"):
        for model in found.plausible(_MODELS):
            plants = LevelPlants(model, zone)
            loops = (loop_matrix(*plants.whole(2 * index), law) for index, law in enumerate(laws))
            held += all(spectral_radius(loop) < 1 for loop in loops)
    return held / _MODELS


def period_advice(plants: LevelPlants, period: float) -> str | None:
    crossing = crossing_time(plants)
    if crossing > MOST_TICKS:
        return (
            f"the period is far too short for this plant, which takes over {MOST_TICKS} ticks to cross "
            f"half its range. It learns and runs better with period = {period * crossing / USUAL_TICKS:.2g}."
        )
    if crossing - plants.model.delay < FEWEST_TICKS:
        return (
            "the period is too long for this plant, which crosses half its range within two ticks. "
            f"If the link allows, use period = {period / 10:.2g}."
        )
    return None
