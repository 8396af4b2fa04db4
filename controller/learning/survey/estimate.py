"""From a survey's record to a range model, with the models that the data cannot tell from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from controller.design.levels.model import Curves, LoadTerm, RangeModel, Sensors, Term, Units
from controller.learning.survey.readings import Readings
from controller.learning.survey.regression import Data, Fit, denominator
from controller.learning.survey.search import DELAYS, HIGHEST_ORDER, best_fit
from protocol.arrays import Array, plain
from protocol.errors import Refusal

DOUBT = 2.0  # times the standard errors, since no model of a real plant is quite right
FIRST_TERMS = (Term.CURVATURE, Term.STRENGTH_SLOPE, Term.INPUT_CURVATURE, Term.DEAD_BAND)
_FRICTION = (Term.FRICTION_ON_MOTION, Term.FRICTION_ON_LEVEL)


class Detail(NamedTuple):
    """The most that a model may have, and where its search begins."""

    order: int = HIGHEST_ORDER
    terms: tuple[Term, ...] = (*FIRST_TERMS, Term.INFLECTION, Term.STRENGTH_CURVATURE)
    last: Fit | None = None  # to start from


@dataclass(frozen=True, eq=False)
class Estimate:
    model: RangeModel
    fit: Fit

    def plausible(self, count: int) -> Iterator[RangeModel]:
        """Draws from the parameters' covariance."""
        fit, model = self.fit, self.model
        assert fit.information is not None
        scale = np.sqrt(np.diag(fit.information)) + 1e-150
        sizes, axes = np.linalg.eigh(fit.information / scale / scale[:, None])
        root = axes / np.sqrt(np.maximum(sizes, 1e-12)) / scale[:, None]
        for draw in np.random.default_rng(0).standard_normal((count, len(scale))):
            yield _as_model(
                fit.with_parameters(fit.parameters + DOUBT * root @ draw), model.units, model.sensors
            )

    def to_plain(self) -> dict[str, Any]:
        """For a gain's evidence, so that it can be tuned anew when the record is long gone."""
        parts = {"fit": self.fit, "curves": self.fit.curves, "units": self.model.units}
        content = {name: vars(part) for name, part in (parts | {"sensors": self.model.sensors}).items()}
        return dict(plain(content | {"fit": vars(self.fit) | {"curves": None}}))

    @classmethod
    def from_plain(cls, content: Any) -> "Estimate":
        """Raises KeyError, TypeError or ValueError if the content is damaged."""
        fit, curves, units, sensors = (
            {key: np.array(value, dtype=float) for key, value in dict(content[name]).items()}
            for name in ("fit", "curves", "units", "sensors")
        )
        paired, free = curves["paired"].astype(int).tolist(), fit["free"].astype(int).tolist()
        if not (0 <= fit["delay"] <= DELAYS[-1] and 1 <= fit["order"] <= HIGHEST_ORDER):
            raise ValueError("its order or its delay is out of range")
        whole = Fit(
            Curves(curves["terms"], tuple(paired), curves["extent"], curves["resting"]),
            tuple((i, term) for i, term in free),
            int(fit["delay"]),
            fit["rows"],
            int(fit["order"]),
            fit["deviation"],
            fit["information"],
        )
        return cls(_as_model(whole, Units(**units), Sensors(**sensors)), whole)


def estimate(
    readings: Readings, units: Units, paired: tuple[int, ...], zone: Array, fade: float, detail: Detail
) -> Estimate:
    """All in spans. A row counts less as its outputs leave `zone`, and a quarter at `fade` beyond it."""
    u, y = readings.u, readings.y
    outside = np.maximum(np.maximum(zone[0] - y, y - zone[1]), 0).max(axis=1)
    weight = 1 / (1 + (np.maximum(outside - outside.min(), 0) / fade) ** 2) ** 2
    first = int((weight > 0.01).argmax())  # a long way from cold is not worth the time
    counted, m, weight = y[weight > 0.25], len(paired), weight * readings.trusted
    # Between a slow sensor's readings the blur is independent, and the line's own error is not.
    independent, loads = float(weight.sum() / np.sqrt(readings.beat)), readings.loads[first:]
    data = Data(u[first:], y[first:], weight[first:], independent, loads)
    no_terms = np.zeros((m, len(Term) + m + len(LoadTerm) * loads.shape[1]))
    straight = Curves(no_terms, paired, np.array([counted.min(0), counted.max(0)]), y[0])
    reversible = ((units.u_min < units.u_safe) & (units.u_safe < units.u_max)).any()
    terms = detail.terms + (_FRICTION if reversible else ())
    try:
        with np.errstate(all="ignore"):
            fit = best_fit(data, straight, terms, detail.order, detail.last)
    except np.linalg.LinAlgError:
        fit = None
    if fit is None or fit.information is None or not np.isfinite(fit.parameters).all():
        raise Refusal("no model fits the record. Check that the sensors follow the plant, then learn again.")
    return Estimate(_as_model(fit, units, Sensors(_noise(fit), readings.resolution, readings.interval)), fit)


def _as_model(fit: Fit, units: Units, sensors: Sensors) -> RangeModel:
    a, b, _ = fit.polynomials()
    return RangeModel(units, fit.curves, a, b, fit.delay, sensors)


def _noise(fit: Fit) -> Array:
    """The sensor's share of the error: what is left of the noise's spectrum at high frequencies."""
    (a, _, c), z = fit.polynomials(), np.exp(1j * np.linspace(1, np.pi, 8))
    drift = fit.noise_order - fit.order
    shares = [
        np.abs(np.polyval(denominator(cj), z) / np.polyval(denominator(aj), z) / (z - 1) ** drift).mean()
        for aj, cj in zip(a, c, strict=True)
    ]
    return np.asarray(fit.deviation * np.minimum(shares, 1.0))
