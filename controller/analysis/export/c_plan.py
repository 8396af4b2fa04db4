"""Which features the C code of a gain has on a rig. The templates ask for them by these names."""

from dataclasses import dataclass

import numpy as np

from controller.core.guard.plan import GuardModel, GuardPlan
from controller.core.limits import Limits
from controller.core.stepped import Levels
from controller.design.closed_loop import has_feedback
from controller.design.guard_plan import plan_guard
from controller.design.setpoint import with_integral_action
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from protocol.channels import Channels
from protocol.errors import Refusal


@dataclass(frozen=True, eq=False)
class Plan:
    gain: Gain
    form: Gain  # the gain with integral action, if it can have that; its first states are the gain's
    refusal: str | None  # why it can hold no setpoint
    limits: Limits
    channels: Channels
    levels: Levels | None
    guard: GuardPlan | None

    @property
    def holds(self) -> bool:
        return self.refusal is None

    @property
    def added(self) -> int:
        """The states of the integral action that comes in with the first setpoint."""
        return self.form.states - self.gain.states

    @property
    def scheduled(self) -> bool:
        return self.gain.schedule is not None

    @property
    def ramps(self) -> bool:
        return self.holds and bool(self.gain.period and np.isfinite(self.channels.setpoint_rate).any())

    @property
    def wraps(self) -> bool:
        return any(self.limits.roles.wrap)

    @property
    def goes_round(self) -> bool:
        """Whether each setpoint may be led on for turn after turn, if it is an angle with no limits."""
        held = self.limits.of_held
        endless = (np.array(held.roles.wrap) > 0) & np.isinf(held.y_min)
        return self.holds and bool(endless.any()) and self.gain.inputs >= len(endless)

    @property
    def routed(self) -> bool:
        """Whether the way to a setpoint depends on where it begins."""
        return self.ramps or (self.holds and any(self.limits.of_held.roles.wrap))

    @property
    def waits(self) -> bool:
        """Whether the input is the safe one until the first reading.

        From η = 0, a surveyed gain's observer would take a cold plant for a huge load, and overshoot.
        """
        predictor = self.gain.plant
        surveyed = self.scheduled or (predictor is not None and predictor.learned_range is not None)
        return surveyed or (self.routed and not self.added)

    @property
    def settles(self) -> bool:
        """Whether η can be worked out from the first reading."""
        return self.gain.plant is not None and (self.waits or self.holds)

    @property
    def model(self) -> GuardModel | None:
        return self.guard.model if self.guard else None

    @property
    def notes_start(self) -> bool:
        return self.waits or self.settles

    @property
    def rounds(self) -> bool:
        return self.wraps or self.levels is not None


def plan_of(
    gain: Gain, limits: Limits, channels: Channels, levels: Levels | None, response_ticks: float | None
) -> Plan:
    if not has_feedback(gain):
        return Plan(gain, gain, "the gain has no feedback.", limits, channels, levels, None)
    try:
        with refusing_wild_numbers():
            form, refusal = with_integral_action(gain), None
    except Refusal as error:
        form, refusal = gain, str(error)
    model_source = gain if spectral_radius(gain.G1) < 1 else None
    return Plan(
        gain, form, refusal, limits, channels, levels, plan_guard(model_source, limits, response_ticks)
    )
