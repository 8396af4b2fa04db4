"""From a survey's record to a range model, with the models that the data cannot tell from it."""

from typing import NamedTuple

import numpy as np

from controller.learning.survey.readings import Readings
from controller.learning.survey.regression import OUTLIER, Data, Fit, denominator, huber_size
from controller.learning.survey.search import HIGHEST_ORDER, best_fit
from controller.model.plant import Sensors
from controller.model.range_model import Curves, LoadTerm, RangeModel, Term, Units, fitted_model
from protocol.arrays import Array
from protocol.errors import Refusal

_OF_ACTUATORS = (Term.INPUT_CURVATURE, Term.DEAD_BAND, Term.SATURATION, Term.TRAVEL)
FIRST_TERMS = (Term.CURVATURE, Term.STRENGTH_SLOPE, *_OF_ACTUATORS)
_OF_REVERSING = (Term.FRICTION_ON_MOTION, Term.FRICTION_ON_LEVEL, Term.PLAY)
HIDING_BLUR = 0.015  # spans: such stairs hide the answer to small moves, which would pass for a curve


class Detail(NamedTuple):
    """The most that a model may have, and where its search begins."""

    order: int = HIGHEST_ORDER
    terms: tuple[Term, ...] = (*FIRST_TERMS, Term.INFLECTION, Term.STRENGTH_CURVATURE)
    last: Fit | None = None  # to start from
    final: bool = True  # False on the way, where every doubt about the static curve must stay in sight


class Estimate(NamedTuple):
    model: RangeModel
    fit: Fit
    repeat_error: Array  # of repeating the last sample, measured as the fit's `deviation` is


def nearness(y: Array, zone: Array, fade: float) -> Array:
    """A row counts less as its outputs leave `zone`, and a quarter at `fade` beyond it."""
    outside = np.maximum(np.maximum(zone[0] - y, y - zone[1]), 0).max(axis=1)
    return 1 / (1 + ((outside - outside.min()) / fade) ** 2) ** 2


def estimate(
    readings: Readings, units: Units, paired: tuple[int, ...], zone: Array, fade: float, detail: Detail
) -> Estimate:
    """All in spans. Each row counts by its `nearness`."""
    u, y, weight = readings.u, readings.y, nearness(readings.y, zone, fade)
    first = int((weight > 0.01).argmax())  # a long way from cold is not worth the time
    counted, m, weight = y[weight > 0.25], len(paired), weight * readings.trusted
    # Between a slow sensor's readings the blur is independent, and the line's own error is not.
    independent, loads = float(weight.sum() / np.sqrt(readings.beat)), readings.loads[first:]
    course = readings.course[first:] - readings.course[first]
    data = Data(u[first:], y[first:], course, weight[first:], independent, loads)
    no_terms = np.zeros((m, len(Term) + y.shape[1] + len(LoadTerm) * loads.shape[1]))
    straight = Curves(no_terms, paired, np.array([counted.min(0), counted.max(0)]), y[0])
    reversible = ((units.u_min < units.u_safe) & (units.u_safe < units.u_max)).any()
    terms = detail.terms + (_OF_REVERSING if reversible else ())
    if (readings.stair_blur[readings.interval == 1] > HIDING_BLUR).any():
        smooth = (Term.CURVATURE, Term.INFLECTION) if detail.final else ()
        terms = tuple(term for term in detail.terms if term in smooth)
    try:
        with np.errstate(all="ignore"):
            fit = best_fit(data, straight, terms, detail.order, detail.last, detail.final)
    except np.linalg.LinAlgError:
        fit = None
    if fit is None or fit.information is None or not np.isfinite(fit.parameters).all():
        raise Refusal("no model fits the record. Check that the sensors follow the plant, then learn again.")
    noise = np.sqrt(np.maximum(_noise(fit) ** 2 - readings.stair_blur**2, (readings.stair_blur / 3) ** 2))
    sensors = Sensors(noise, readings.resolution, readings.interval)
    parts = (fit.delay, fit.order, fit.rows, fit.free, fit.information)
    repeat_error = [huber_size(steps, data.weight[1:], OUTLIER) for steps in np.diff(course.T)]
    return Estimate(fitted_model(units, fit.curves, sensors, *parts), fit, np.array(repeat_error))


def _noise(fit: Fit) -> Array:
    """The sensor's share of the error: what is left of the noise's spectrum at high frequencies."""
    (a, _, c), z = fit.polynomials(), np.exp(1j * np.linspace(1, np.pi, 8))
    shares = [
        np.abs(np.polyval(denominator(cj), z) / np.polyval(denominator(aj), z) / (z - 1) ** fit.drift).mean()
        for aj, cj in zip(a, c, strict=True)
    ]
    return fit.deviation * np.minimum(shares, 1.0)
