"""The check: a gain is judged against every model that the data cannot rule out."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from controller.learning.auto import excitation
from controller.learning.auto.ensemble import Ensemble, Feedback, no_feedback, state_space_feedback
from controller.learning.auto.holder import InputLaw
from controller.learning.auto.numerics import guarded
from controller.learning.auto.regression import Regression, Terms, find_memory, regress
from controller.learning.auto.samples import Units, liveliest
from controller.learning.record import Record
from protocol.errors import BadInput
from protocol.gain import Gain

PASS_SHARE = 0.95
FEWEST_MODELS = 60


@dataclass(frozen=True)
class Verdict:
    grade: Literal["firm", "provisional", "refused"]
    reason: str
    evidence: dict[str, Any]


class Judge:
    """Judges gains by one record. `holder` is the controller that was in force, where that is known.

    Raises NeedMoreData if the record is too thin to judge by.
    """

    def __init__(self, record: Record, holder: Gain | None = None) -> None:
        self._shape = m, p = record.u.shape[1], record.y.shape[1]
        self._samples = len(record)
        excitation.require_movement(record)
        with guarded():
            self.units = Units.of(record)
            self.scaled = self.units.scale(record)
            excitation.require_independent_inputs(self.scaled)
            self.memory = memory = find_memory(liveliest(self.scaled))
            depths = [memory.window + delay for delay in memory.delays] + [memory.window] * p
            plain = regress(self.scaled, Terms.window(depths))
            law = InputLaw(plain)
            excitation.require_news(law)
            excitation.require_response(plain)
            self.closed_loop = bool(holder.K.any()) if holder else law.closed_loop
            self._holder = self._feedback(holder) if holder else None
            self._plain = self._ensemble(plain)
            self._slow: Ensemble | None = self._plain
            if not memory.exact:
                poles = np.exp(-1 / np.geomspace(8, np.clip(len(record) / 20, 16, 100), 3))
                slow = regress(self.scaled, Terms.window(depths, tuple(poles)))
                self._slow = self._ensemble(slow) if slow.freedom > 2 * (m + p) + 10 else None

    def _feedback(self, gain: Gain) -> Feedback:
        if (gain.inputs, gain.outputs) != self._shape:
            raise BadInput(
                f"the gain is for {gain.inputs} input(s) and {gain.outputs} output(s), and the data have "
                f"{self._shape[0]} and {self._shape[1]}"
            )
        return state_space_feedback(*self.units.feedback(gain))

    def _ensemble(self, fit: Regression) -> Ensemble:
        """The posterior, less the models that would have run away under the controller in force."""
        ensemble = Ensemble(fit, 8) if self.memory.exact else Ensemble(fit)
        if self.memory.exact:
            return ensemble
        holder = self._holder or (InputLaw(fit).feedback() if self.closed_loop else no_feedback(*self._shape))
        held = ensemble.stabilised_by(holder, 1 + 1 / self._samples)
        if held.sum() >= FEWEST_MODELS:
            ensemble.keep(held)
        return ensemble

    def assess(self, gain: Gain) -> Verdict:
        """Firm if the gain stabilises nearly all models of both kinds; provisional if of one kind only."""
        try:
            with np.errstate(all="ignore"):
                return self.assess_feedback(self._feedback(gain))
        except np.linalg.LinAlgError:
            return Verdict("refused", "the gain's numbers are too large to judge", {})

    def assess_feedback(self, feedback: Feedback) -> Verdict:
        """The same for a controller in scaled units."""
        plain = slow = float(self._plain.stabilised_by(feedback).mean())
        if self._slow is not self._plain:
            slow = float(self._slow.stabilised_by(feedback).mean()) if self._slow else 0.0
        evidence = {"plain_share": plain, "slow_share": slow, "required_share": PASS_SHARE}
        shares = (
            f"it stabilises {plain:.0%} of the models that fit the data, and {slow:.0%} of those that allow "
            "for a slow hidden mode"
        )
        if min(plain, slow) >= PASS_SHARE:
            return Verdict("firm", shares, evidence)
        if max(plain, slow) >= PASS_SHARE:
            return Verdict("provisional", f"the loop may be unstable: {shares}", evidence)
        outlook = "would be unstable" if max(plain, slow) <= 1 - PASS_SHARE else "may well be unstable"
        return Verdict("refused", f"the loop {outlook}: {shares}", evidence)
