"""Learning with roles. A measured load is an input that the gain may not move, and a monitor is left out."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.design.fed_back import AllOutputs, varied_enough
from controller.design.nominal import nominal_loop
from controller.learning.auto.judge import Judge
from controller.learning.firm import Verdict
from controller.learning.record import Record
from controller.learning.response import responds
from controller.model.gain import Gain, observing
from protocol.arrays import Array
from protocol.errors import BadInput, Refusal
from protocol.roles import Roles

# Of a load's spread. Without it a smooth load leaves the fit free to answer a step of it in any way.
_BLUR = 0.005


class FedBackView:
    """A record as the estimator and the check see it. Raises NeedMoreData if it is too thin to judge by."""

    def __init__(
        self,
        record: Record,
        roles: Roles,
        experiment_controller: Gain | None = None,
        *,
        stable: bool = False,
        open_loop: bool = False,
    ) -> None:
        roles, self.inputs = roles.sized(record.y.shape[1]), record.u.shape[1]
        self._whole, self._experiment_controller = record, experiment_controller
        self._stable, self._open_loop = stable, open_loop
        self.outputs = AllOutputs.of(record.y, roles) if roles.loads or "monitor" in roles.names else None
        self.roles, self._loads = roles, [j for j in roles.loads if varied_enough(record.y[:, j])]
        with suppress(Refusal):  # a load may move too little, or only along with an input
            while self._loads:
                self.judge = self._judge()
                felt = [
                    j for i, j in enumerate(self._loads, self.inputs) if responds(self.judge.regression, [i])
                ]
                if felt == self._loads:
                    return
                self._loads = felt
        self._loads = []
        self.judge = self._judge()

    def _judge(self) -> Judge:
        return Judge(
            self.record,
            self.experiment_controller,
            stable=self._stable,
            open_loop=self._open_loop,
            loads=len(self._loads),
        )

    @property
    def record(self) -> Record:
        whole = self._whole
        if self.outputs is None:
            return whole
        blur = _BLUR * self.outputs.spread * np.random.default_rng(0).standard_normal(whole.y.shape)
        u = np.hstack([whole.u, (whole.y + blur)[:, self._loads]])
        return Record(u, whole.y[:, self.roles.fed_back], whole.breaks)

    @property
    def experiment_controller(self) -> Gain | None:
        return self._experiment_controller and self._inward(self._experiment_controller)

    def assess(self, gain: Gain) -> Verdict:
        return self.judge.assess(self._inward(gain))

    def _inward(self, gain: Gain) -> Gain:
        m, loads, kept = self.inputs, self._loads, self.roles.fed_back
        if (gain.inputs, gain.outputs) != (m, len(self.roles.names)):
            raise BadInput(
                f"the gain is for {gain.inputs} input(s) and {gain.outputs} output(s), and the data have "
                f"{m} and {len(self.roles.names)}"
            )
        if self.outputs is None:
            return gain
        G2 = np.hstack([gain.G2[:, :m], gain.G2[:, m:][:, loads + kept]])
        K, u0 = np.pad(gain.K, ((0, len(loads)), (0, 0))), np.r_[gain.u0, gain.y0[loads]]
        part, plant = Gain(gain.G1, G2, K, u0, gain.y0[kept]), gain.plant
        if plant is None:
            return part
        spread = np.r_[plant.u_spread, plant.y_spread[loads]]
        return observing(part, gain.C[kept], plant.innovation[kept][:, kept], spread, plant.y_spread[kept])

    def outward(self, part: Gain) -> Gain:
        """A gain that was learned from `record`, for the rig's own inputs and outputs."""
        if (outputs := self.outputs) is None:
            return replace(part, roles=self.roles)
        assert part.plant
        m, loads, p = self.inputs, self._loads, len(self.roles.names)
        by_output, y0 = (
            outputs.with_fed_back(part.G2[:, part.inputs :]),
            outputs.with_fed_back(part.y0, outputs.centre),
        )
        by_output[:, loads], y0[loads] = part.G2[:, m : part.inputs], part.u0[m:]
        # One more state keeps each load's latest value.
        G2 = np.block([[part.G2[:, :m], by_output], [np.zeros((len(loads), m)), np.eye(p)[loads]]])
        gain = replace(
            part,
            G1=np.pad(part.G1, (0, len(loads))),
            G2=G2,
            K=np.hstack([part.K[:m], self._cancelling(part)]),
            u0=part.u0[:m],
            y0=y0,
            plant=None,
            evidence=part.evidence | {"unused_loads": outputs.unused_loads(loads)},
            roles=self.roles,
        )
        wide, plant, C = outputs.with_fed_back, part.plant, np.pad(part.C, ((0, 0), (0, len(loads))))
        spreads = plant.u_spread[:m], wide(plant.y_spread, outputs.spread)
        return observing(
            gain, wide(C.T).T, wide(wide(plant.innovation).T), *spreads, wide(plant.longest_hold)
        )

    def _cancelling(self, part: Gain) -> Array:
        """F such that under u = −K·η − F·d a steady load d leaves the held outputs where they are."""
        m, loop = self.inputs, nominal_loop(part)
        moves = loop.steady_gains()[0][self.roles.of(self.roles.fed_back).held]
        return np.asarray(
            np.linalg.pinv(moves[:, :m]) @ moves[:, m:] * loop.u_scale[:m, None] / loop.u_scale[m:]
        )
