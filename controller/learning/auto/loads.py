"""Learning with roles. A measured load is an input that the gain may not move, and a monitor is left out."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.learning.auto.judge import Judge
from controller.learning.firm import Verdict
from controller.learning.left_out import varied_enough
from controller.learning.record import Record
from controller.learning.response import responds
from controller.model.gain import Gain
from protocol.errors import BadInput, Refusal
from protocol.roles import Roles

# Of a load's spread. Without it a smooth load leaves the fit free to answer a step of it in any way.
_BLUR = 0.005
_SEED = 271_828  # unlike any that a simulated test signal is drawn with


class FedBackView:
    """A record as the fit and the check see it. Raises NeedMoreData if it is too thin to judge by."""

    def __init__(
        self,
        record: Record,
        roles: Roles,
        experiment_controller: Gain | None = None,
        *,
        stable: bool = False,
        open_loop: bool = False,
    ) -> None:
        self.record, self.experiment_controller = record, experiment_controller
        self.roles, self.inputs = roles.sized(record.y.shape[1]), record.u.shape[1]

        def judged() -> Judge:
            loads = record.y[:, self.loads]
            if self.loads:
                loads = loads + _BLUR * loads.std(axis=0) * np.random.default_rng(_SEED).standard_normal(
                    loads.shape
                )
            seen = Record(np.hstack([record.u, loads]), record.y[:, self.roles.fed_back], record.breaks)
            in_force = experiment_controller and self.inward(experiment_controller)
            return Judge(seen, in_force, stable=stable, open_loop=open_loop, loads=len(self.loads))

        self.loads = [j for j in self.roles.loads if varied_enough(record.y[:, j])]
        with suppress(Refusal):  # a load may move too little, or only along with an input
            while self.loads:
                self.judge = judge = judged()
                felt = [j for i, j in enumerate(self.loads, self.inputs) if responds(judge.regression, [i])]
                if felt == self.loads:
                    return
                self.loads = felt
        self.loads = []
        self.judge = judged()

    @property
    def channels(self) -> list[int]:
        """Where each channel that the judge sees lies in the rig's col(u, y)."""
        return [*range(self.inputs), *(self.inputs + j for j in self.loads + self.roles.fed_back)]

    def assess(self, gain: Gain) -> Verdict:
        return self.judge.assess(self.inward(gain))

    def inward(self, gain: Gain) -> Gain:
        """The linear law of a gain for the rig, on the judge's channels."""
        if (gain.inputs, gain.outputs) != (self.inputs, len(self.roles.names)):
            raise BadInput(
                f"the gain is for {gain.inputs} input(s) and {gain.outputs} output(s), and the data have "
                f"{self.inputs} and {len(self.roles.names)}"
            )
        kept, K = self.roles.fed_back, np.pad(gain.K, ((0, len(self.loads)), (0, 0)))
        part = Gain(gain.G1, gain.G2[:, self.channels], K, np.r_[gain.u0, gain.y0[self.loads]], gain.y0[kept])
        return replace(part, plant=gain.plant, C=gain.C[kept]) if gain.plant else part
