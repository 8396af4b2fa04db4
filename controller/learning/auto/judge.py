"""The check: a gain is judged against every model that the data cannot rule out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from controller.design.closed_loop import plant_model
from controller.learning.auto import excitation
from controller.learning.auto.cleaning import clean
from controller.learning.auto.ensemble import Ensemble, Feedback, no_feedback, state_space_feedback
from controller.learning.auto.feedback_tests import may_be_feedback, moves_in_steps, p_value_of_no_feedback
from controller.learning.auto.numerics import guarded
from controller.learning.auto.regression import Regression, Terms, find_memory, regress
from controller.learning.auto.response import responds, unresponsive_outputs
from controller.learning.auto.samples import Units, liveliest
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import BadInput

# Shares of the plausible models that a gain must stabilise. The slow models' flat prior overstates hidden
# modes, so their share depends on how much cause there is to suspect one.
USUAL_SHARE = 0.95
SHARE_WITHOUT_SUSPICION = 2 / 3
SHARE_IF_UNSTABLE = 0.9  # the plant's instability explains the feedback, but also blurs its slow modes
SHARE_UNDER_SUSPICION = 0.99
SHORT_RECORD = 150  # noisy samples; fewer are themselves cause for suspicion
FEWEST_MODELS = 60
FEEDBACK_CHANCE = 1e-4
PLAIN_FEEDBACK_CHANCE = 1e-9  # such evidence outweighs the user's word


@dataclass(frozen=True)
class Verdict:
    grade: Literal["firm", "provisional", "refused"]
    reason: str
    evidence: dict[str, Any]


class Judge:
    """Judges gains by one record. `experiment_controller` was in force, where that is known.

    `stable` is the user's word that the plant does not run away by itself, and `open_loop` that no controller
    set the inputs. The last `loads` inputs are measured loads, which no controller moves.

    Raises NeedMoreData if the record is too thin to judge by.
    """

    def __init__(
        self,
        record: Record,
        experiment_controller: Gain | None = None,
        *,
        stable: bool = False,
        open_loop: bool = False,
        loads: int = 0,
    ) -> None:
        self._shape = record.u.shape[1], record.y.shape[1]
        self._driven = self._shape[0] - loads
        excitation.require_movement(record)
        with guarded():
            self.cleaned = cleaned = clean(record, self._driven)
            self.units = Units.of(cleaned.record)
            self.scaled = self.units.scale(cleaned.record)
            # The check speaks of what was measured: behind a slow sensor, a row for each reading.
            self.seen = self.units.scale(cleaned.seen)
            with cleaned.explaining():
                self._regress(experiment_controller, stable, open_loop)

    def _regress(self, experiment_controller: Gain | None, stable: bool, open_loop: bool) -> None:
        # A fixed pattern could also be a loop's own oscillation, so it takes the user's word to use one.
        self.pattern = excitation.pattern_bounds(liveliest(self.seen)) if open_loop else None
        self.memory = memory = find_memory(liveliest(self.seen), self.pattern)
        self._depths = [memory.window + delay for delay in memory.delays + (0,) * self._shape[1]]
        self._whole = plain = regress(self.seen, Terms.window(self._depths))
        excitation.require_news(plain)
        self.unresponsive = unresponsive_outputs(plain, self.seen)
        self.start_differs = bool(self.pattern and excitation.start_differs(self.seen, plain, self.pattern))
        self._experiment_controller: Feedback | None = None
        if experiment_controller:
            self.closed_loop = bool(experiment_controller.K.any())
            self._maybe_feedback = self.closed_loop
            self.feedback = "known" if self.closed_loop else "none"
            self._experiment_controller = self._feedback(self._scaled(experiment_controller))
        else:
            driven = replace(self.scaled, u=self.scaled.u[:, : self._driven])
            chance = p_value_of_no_feedback(plain, self._driven)
            believed = open_loop and (chance > PLAIN_FEEDBACK_CHANCE or moves_in_steps(driven.u))
            self.closed_loop = not believed and chance < FEEDBACK_CHANCE
            self._maybe_feedback = self.closed_loop or (not believed and may_be_feedback(driven))
            self.feedback = "suspected" if self._maybe_feedback else "none"
            if not self._maybe_feedback:
                self._experiment_controller = no_feedback(*self._shape)
        self.stable = stable and self._may_be_stable(plain)
        self._plain = Ensemble(plain, 8) if memory.exact else self._held(plain)
        self._slow = None if memory.exact else self._with_low_passes(8, min(len(self.seen) / 20, 100), 3)

    def feels(self, channel: int) -> bool:
        """Whether the outputs show any response to this input."""
        return responds(self._whole, [channel])

    def _feedback(self, controller: tuple[Array, Array, Array]) -> Feedback:
        readings = self.cleaned.readings
        return state_space_feedback(*(readings.lifted(*controller) if readings else controller))

    def _scaled(self, gain: Gain) -> tuple[Array, Array, Array]:
        if (gain.inputs, gain.outputs) != self._shape:
            raise BadInput(
                f"the gain is for {gain.inputs} input(s) and {gain.outputs} output(s), and the data have "
                f"{self._shape[0]} and {self._shape[1]}"
            )
        return self.units.feedback(gain)

    def _may_be_stable(self, fit: Regression) -> bool:
        """The user's word does not count against data that plainly show the plant running away."""
        calm = Ensemble(fit).stabilised_by(no_feedback(*self._shape), 1 + 1 / len(self.seen))
        return bool(calm.sum() >= FEWEST_MODELS)

    def _held(self, fit: Regression) -> Ensemble:
        """The posterior, less the models that would have run away under the controller in force."""
        ensemble = Ensemble(fit)
        if self._experiment_controller:
            # With no feedback, an integrator or a very slow drift would not have run away in the time.
            held = ensemble.stabilised_by(
                self._experiment_controller, 1 + (1e-7 if self.closed_loop else 1 / len(self.seen))
            )
            if held.sum() >= FEWEST_MODELS:
                ensemble.keep(held)
        return ensemble

    def _with_low_passes(self, fastest: float, slowest: float, count: int) -> Ensemble | None:
        """Models that can express what the window cannot; None if the record is too short to fit them."""
        poles = np.exp(-1 / np.geomspace(fastest, max(slowest, 16), count))
        fit = regress(self.seen, Terms.window(self._depths, tuple(poles)))
        return self._held(fit) if fit.freedom > 2 * sum(self._shape) + 10 else None

    @cached_property
    def _very_slow(self) -> Ensemble | None:
        return self._with_low_passes(4, min(len(self.seen) / 5, 400), 4)

    @cached_property
    def _unlike_halves(self) -> list[Ensemble]:
        """The models of each half of the record, if Chow's test says that the halves differ."""
        if self.memory.exact:
            return []
        whole, rows = self._whole, len(self.seen)
        halves = [regress(self.seen.rows(*span), whole.terms) for span in ((0, rows // 2), (rows // 2, rows))]
        if min(half.freedom for half in halves) < len(whole.terms) + 20:
            return []
        freedom = sum(half.freedom for half in halves)
        apart = np.vstack([half.noise_root() * np.sqrt(half.freedom) for half in halves])
        together = whole.noise_root() * np.sqrt(whole.freedom)
        ratio = np.diag(together) / np.diag(np.linalg.qr(apart, mode="r"))
        statistic = max(2 * freedom * np.log(np.abs(ratio)).sum(), 0)
        differ = special.chdtrc(whole.outputs * (whole.freedom - freedom), statistic) < 1e-6
        return [self._held(half) for half in halves] if differ else []

    @property
    def halves_differ(self) -> bool:
        return bool(self._unlike_halves)

    @property
    def _settling_radius(self) -> float:
        """A mode beyond this radius does not settle within the record."""
        return max(1 - 2 / len(self.seen), 0.97)

    @cached_property
    def _needs_feedback(self) -> bool:
        """Whether the data show an unstable or integrating mode, which explains why feedback was on."""
        idle = no_feedback(*self._shape)
        return self._slow is not None and self._slow.stabilised_by(idle, self._settling_radius).mean() < 0.75

    def assess(self, gain: Gain) -> Verdict:
        """Firm if the gain passes on the plain and the slow models; provisional if on one kind only."""
        try:
            with np.errstate(all="ignore"):
                believed = plant_model(gain).A if gain.plant else None
                return self.assess_scaled(self._scaled(gain), believed)
        except np.linalg.LinAlgError:
            return Verdict("refused", "the gain's numbers are too large to judge", {})

    def assess_scaled(
        self, controller: tuple[Array, Array, Array], believed: Array | None, least: float = 0.0
    ) -> Verdict:
        """The same for (A, B, C) from scaled y to scaled u, designed for a plant whose A is `believed`.

        The slow models' share must be at least `least`.
        """
        feedback = self._feedback(controller)
        plain = slow = _share(self._plain, feedback)
        needed = USUAL_SHARE
        if not self.memory.exact:
            slow, needed = _share(self._slow, feedback), max(least, self._needed_share(controller, believed))
            if slow >= needed == SHARE_UNDER_SUSPICION and not self._experiment_controller:
                slow = min(slow, _share(self._very_slow, feedback))
        evidence = {
            "plain_share": plain,
            "plain_needed": USUAL_SHARE,
            "slow_share": slow,
            "slow_needed": needed,
        }
        shares = f"it stabilises {plain:.0%} of the models that fit the data"
        if not self.memory.exact:
            shares += f", and {slow:.1%} of those that allow for a slow hidden mode ({needed:.0%} are needed)"
        if plain >= USUAL_SHARE and slow >= needed:
            worse_half = min((_share(half, feedback) for half in self._unlike_halves), default=1.0)
            if worse_half < 0.5:
                reason = (
                    "the loop may be unstable: the two halves of the record disagree, as when a plant is "
                    f"nonlinear or has changed, and it stabilises {worse_half:.0%} of the models of one half"
                )
                return Verdict("provisional", reason, evidence | {"worse_half_share": worse_half})
            if self.start_differs:
                return Verdict("provisional", "the loop may be unstable: the dead time is in doubt", evidence)
            return Verdict("firm", shares, evidence)
        if max(plain, slow) >= USUAL_SHARE:
            return Verdict("provisional", f"the loop may be unstable: {shares}", evidence)
        outlook = "would be unstable" if max(plain, slow) <= 1 - USUAL_SHARE else "may well be unstable"
        return Verdict("refused", f"the loop {outlook}: {shares}", evidence)

    def _needed_share(self, controller: tuple[Array, Array, Array], believed: Array | None) -> float:
        """Feedback on a plant that looks stable may be hiding the very mode that it was there to hold."""
        if len(self.seen) < SHORT_RECORD:
            return SHARE_UNDER_SUSPICION
        if self._maybe_feedback and not self.stable:
            expected = (
                believed is None or spectral_radius(believed) ** self.cleaned.interval > self._settling_radius
            )
            if not (expected and self._needs_feedback):
                return SHARE_UNDER_SUSPICION
        # Integral action stakes all on the sign of the static gain, and a foreign gain has no fit behind it.
        integrates = np.abs(np.linalg.eigvals(controller[0]) - 1).min() < 1e-6
        if integrates or believed is None:
            return USUAL_SHARE
        if self.stable:
            return 0.0
        return SHARE_IF_UNSTABLE if self._maybe_feedback else SHARE_WITHOUT_SUSPICION


def _share(ensemble: Ensemble | None, feedback: Feedback) -> float:
    return float(ensemble.stabilised_by(feedback).mean()) if ensemble else 0.0
