"""The check: a gain is judged against every model that the data cannot rule out."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from controller.learning import excitation
from controller.learning.auto.ensemble import Ensemble, Feedback, state_space_feedback
from controller.learning.cleaning import clean
from controller.learning.cleaning.sensors import thinned
from controller.learning.firm import FIRM_SHARE, Verdict, verdict
from controller.learning.left_out import varied_enough
from controller.learning.record import Record
from controller.learning.regression import Regression, Terms, find_memory, regress
from controller.learning.response import responds, unresponsive_outputs
from controller.linalg import spectral_radius
from controller.model.gain import Gain, constant_gain
from protocol.arrays import Array
from protocol.errors import BadInput, NeedMoreData, Refusal
from protocol.roles import Roles

# Shares of the slow models that a gain must stabilise. Their flat prior overstates hidden modes, so the share
# depends on how much cause there is to suspect one.
SHARE_WITHOUT_SUSPICION = 2 / 3
SHARE_IF_UNSTABLE = 0.9  # the plant's instability explains the feedback, but also blurs its slow modes
SHARE_UNDER_SUSPICION = 0.99
SHORT_RECORD = 150  # noisy samples; fewer are themselves cause for suspicion
FEWEST_MODELS = 60
FEEDBACK_CHANCE = 1e-4
LOAD_BLUR = 0.005  # of its spread. Without it a smooth load leaves the fit free to answer a step in any way
_BLUR_SEED = 271_828  # unlike any that a simulated test signal is drawn with
_START_DIFFERS = Verdict(
    "provisional",
    "the dead time is in doubt",
    "The start of this record disagrees with the rest, as when the dead time outlasts a step of the inputs' "
    "pattern. Hold each level several times as long, or use random steps.",
)
_HALVES_DIFFER = Verdict(
    "provisional",
    "it does not hold most models of one half of the record",
    "The halves of this record disagree, as when a plant is nonlinear or has changed. Record again, for "
    "longer, near one operating point and with a random signal on every input.",
)


class Judge:
    """Judges a rig's gains by one record. `experiment_controller` was in force, where that is known.

    `stable` is the user's word that the plant does not run away by itself, and `open_loop` that no controller
    set the inputs. A measured load counts as an input that no gain moves, and a monitor is left out.

    Raises NeedMoreData if the record is too thin to judge by.
    """

    def __init__(
        self,
        record: Record,
        experiment_controller: Gain | None = None,
        roles: Roles | None = None,
        *,
        stable: bool = False,
        open_loop: bool = False,
    ) -> None:
        self.record, self.experiment_controller = record, experiment_controller
        self.roles, self.inputs = (roles or Roles()).sized(record.y.shape[1]), record.u.shape[1]
        self.loads = [j for j in self.roles.loads if varied_enough(record.y[:, j])]
        with suppress(Refusal):  # a load may move too little, or only along with an input
            while self.loads:
                self._study(stable, open_loop)
                felt = [j for i, j in enumerate(self.loads, self.inputs) if responds(self.regression, [i])]
                if felt == self.loads:
                    return
                self.loads = felt
        self.loads = []
        self._study(stable, open_loop)

    def _study(self, stable: bool, open_loop: bool) -> None:
        """From here on the channels are col(the inputs, `loads`) and the fed-back outputs."""
        u, y, loads = self.record.u, self.record.y[:, self.roles.fed_back], self.record.y[:, self.loads]
        if self.loads:
            blur = np.random.default_rng(_BLUR_SEED).standard_normal(loads.shape)
            loads = loads + LOAD_BLUR * loads.std(axis=0) * blur
        record = Record(np.hstack([u, loads]), y, self.record.breaks)
        excitation.require_movement(record)
        with excitation.guarded():
            self.cleaned = cleaned = clean(record)
            (self.centre, self.spread), self.scaled = cleaned.record.scaling(), cleaned.record.scaled()
            self.u_spread, self.y_spread = self.spread[: self.inputs], self.spread[-y.shape[1] :]
            excitation.require_independent_inputs(self.scaled, self.inputs)
            # The check speaks of what was measured: behind a slow sensor, a row for each reading.
            self.seen = thinned(self.scaled, cleaned.readings)
            try:
                self._regress(open_loop)
            except NeedMoreData as error:
                if cleaned.interval == 1:
                    raise
                raise NeedMoreData(
                    f"an output gives a new reading only every {cleaned.interval} samples, which leaves "
                    f"{len(self.seen):,} rows. On those, {error}"
                ) from None
            self._find_feedback(open_loop)
            # The user's word does not count against data that plainly show the plant running away.
            self.stable = stable and self._calm(Ensemble(self.regression)).sum() >= FEWEST_MODELS
            self._plain = Ensemble(self.regression, 8) if self.memory.exact else self._held(self.regression)

    def _regress(self, open_loop: bool) -> None:
        # A fixed pattern could also be a loop's own oscillation, so it takes the user's word to use one.
        self.pattern = pattern = excitation.pattern_bounds(self.seen.liveliest()) if open_loop else None
        self.memory = memory = find_memory(self.seen.liveliest(), pattern)
        self._depths = [memory.window + delay for delay in memory.delays + (0,) * len(self.y_spread)]
        self.regression = plain = regress(self.seen, Terms.window(self._depths))
        excitation.require_news(plain)
        self.unresponsive = unresponsive_outputs(plain, self.seen)
        self._start_differs = bool(pattern and excitation.start_differs(self.seen, plain, pattern))

    def _find_feedback(self, open_loop: bool) -> None:
        idle = constant_gain(np.zeros(self.inputs), len(self.roles.names))
        self._no_feedback, self._in_force = (
            state_space_feedback(*self.controller(gain), self.cleaned.interval)
            for gain in (idle, self.experiment_controller or idle)
        )
        if self.experiment_controller:
            self.closed_loop = bool(self.experiment_controller.K.any())
            self.feedback = "known" if self.closed_loop else "none"
            return
        moved, of = replace(self.scaled, u=self.scaled.u[:, : self.inputs]), self.regression.columns
        chance = self.regression.chance(of.u[: self.inputs], np.r_[of.past_y, of.y], of.past_u)
        believed = open_loop and excitation.may_be_open_loop(self.regression, moved.u)
        self.closed_loop = not believed and chance < FEEDBACK_CHANCE
        suspected = self.closed_loop or (not believed and excitation.may_be_feedback(moved))
        self.feedback = "suspected" if suspected else "none"

    def controller(self, gain: Gain) -> tuple[Array, Array, Array]:
        """(A, B, C) of a gain's linear law, as a system from the scaled outputs to the scaled inputs."""
        m, p = self.inputs, len(self.roles.names)
        if (gain.inputs, gain.outputs) != (m, p):
            raise BadInput(
                f"the gain is for {gain.inputs} input(s) and {gain.outputs} output(s), and the data have "
                f"{m} and {p}"
            )
        A, B = gain.G1 - gain.G2[:, :m] @ gain.K, gain.G2[:, m:][:, self.roles.fed_back] * self.y_spread
        return A, B, np.pad(-gain.K / self.u_spread[:, None], ((0, len(self.loads)), (0, 0)))

    def _calm(self, ensemble: Ensemble) -> np.ndarray:
        """With no feedback, an integrator or a very slow drift would not have run away in the time."""
        return ensemble.stabilised_by(self._no_feedback, 1 + 1 / len(self.seen))

    def _held(self, fit: Regression) -> Ensemble:
        """The posterior, less the models that would have run away under the controller in force."""
        ensemble = Ensemble(fit)
        if self.feedback != "suspected":
            held = ensemble.stabilised_by(self._in_force) if self.closed_loop else self._calm(ensemble)
            if held.sum() >= FEWEST_MODELS:
                ensemble.theta = ensemble.theta[held]
        return ensemble

    def _with_low_passes(self, fastest: float, slowest: float, count: int) -> Ensemble | None:
        """Models that can express what the window cannot; None if the record is too short to fit them."""
        poles = np.exp(-1 / np.geomspace(fastest, max(slowest, 16), count))
        fit = regress(self.seen, Terms.window(self._depths, tuple(poles)))
        return self._held(fit) if fit.freedom > 2 * len(self.spread) + 10 else None

    @cached_property
    def _slow(self) -> Ensemble | None:
        return self._with_low_passes(8, min(len(self.seen) / 20, 100), 3)

    @cached_property
    def _very_slow(self) -> Ensemble | None:
        return self._with_low_passes(4, min(len(self.seen) / 5, 400), 4)

    @cached_property
    def _unlike_halves(self) -> list[Ensemble]:
        """The models of each half of the record, if the halves clearly differ."""
        whole, rows = self.regression, len(self.seen)
        halves = [regress(self.seen.rows(*span), whole.terms) for span in ((0, rows // 2), (rows // 2, rows))]
        enough = not self.memory.exact and min(half.freedom for half in halves) >= len(whole.terms) + 20
        return [self._held(half) for half in halves] if enough and whole.differs_from(*halves) else []

    def assess(self, gain: Gain) -> Verdict:
        """By the record alone."""
        try:
            with np.errstate(all="ignore"):
                controller, kept = self.controller(gain), self.roles.fed_back
                believed = gain.G1 + gain.G2[:, self.inputs :][:, kept] @ gain.C[kept]
                return self.check(controller, believed if gain.plant else None)[0]
        except np.linalg.LinAlgError:
            return Verdict("refused", "the gain's numbers are too large to judge")

    def check(
        self,
        controller: tuple[Array, Array, Array],
        believed: Array | None,
        least: float = 0.0,
        errors: tuple[ArrayLike, ArrayLike] = ((), ()),
        doubts: Iterable[Verdict] = (),
    ) -> tuple[Verdict, dict[str, float]]:
        """The verdict on (A, B, C) from scaled y to scaled u, and the shares behind it.

        It was designed for a plant whose A is `believed`, and must hold at least `least` of the slow models.
        """
        feedback = state_space_feedback(*controller, self.cleaned.interval)
        plain = slow = _share(self._plain, feedback)
        needed = FIRM_SHARE
        if not self.memory.exact:
            slow, needed = _share(self._slow, feedback), max(least, self._needed_share(controller, believed))
            if slow >= needed == SHARE_UNDER_SUSPICION and self.feedback == "suspected":
                slow = min(slow, _share(self._very_slow, feedback))
        found = verdict(plain, *errors, doubts=chain(doubts, self._doubts(feedback, slow, needed)))
        if found.grade == "refused" and slow >= FIRM_SHARE:
            found = replace(found, grade="provisional")
        wanted = max(2 * len(self.scaled), SHORT_RECORD * self.cleaned.interval)
        advice = found.advice or (
            f"Record at least {wanted:,} samples, with a larger amplitude and with slow steps added to every "
            "input, so that slow modes show."
        )
        shares = {"plain_share": plain, "plain_needed": FIRM_SHARE, "slow_share": slow, "slow_needed": needed}
        return replace(found, advice=advice), shares

    def _doubts(self, feedback: Feedback, slow: float, needed: float) -> Iterator[Verdict]:
        if self._start_differs:
            yield _START_DIFFERS
        if any(_share(half, feedback) < 0.5 for half in self._unlike_halves):
            yield _HALVES_DIFFER
        if slow < needed:
            models = f"the models that allow for a slow hidden mode ({needed:.0%} are needed)"
            yield Verdict("provisional", f"it stabilises {slow:.1%} of {models}")

    def _needed_share(self, controller: tuple[Array, Array, Array], believed: Array | None) -> float:
        """Feedback on a plant that looks stable may be hiding the very mode that it was there to hold."""
        maybe_feedback, settles = self.feedback != "none", max(1 - 2 / len(self.seen), 0.97)
        if len(self.seen) < SHORT_RECORD or self._slow is None:
            return SHARE_UNDER_SUSPICION
        if maybe_feedback and not self.stable:
            # A mode that is unstable or integrates, in the model and in the data, explains the feedback.
            expected = believed is None or spectral_radius(believed) ** self.cleaned.interval > settles
            if not (expected and self._slow.stabilised_by(self._no_feedback, settles).mean() < 0.75):
                return SHARE_UNDER_SUSPICION
        # Integral action stakes all on the sign of the static gain, and a foreign gain has no fit behind it.
        if believed is None or np.abs(np.linalg.eigvals(controller[0]) - 1).min() < 1e-6:
            return FIRM_SHARE
        if self.stable:
            return 0.0
        return SHARE_IF_UNSTABLE if maybe_feedback else SHARE_WITHOUT_SUSPICION


def _share(ensemble: Ensemble | None, feedback: Feedback) -> float:
    return float(ensemble.stabilised_by(feedback).mean()) if ensemble else 0.0
