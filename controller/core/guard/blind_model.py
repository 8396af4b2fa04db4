"""The plant's model, run without one sensor: where its output would be if that had failed."""

import numpy as np

from controller.core.controller import Controller
from controller.core.guard.plan import GuardModel
from controller.core.linear_filter import WHOLE, LinearFilter, doubles


class BlindModel(LinearFilter):
    """δ⁺ = A·δ / growth + B·(u − u0) + (A − I)·η + L·e, with η and e held as they were at `restart`.

    Unstable modes are thus made to integrate. Without the sensor they would run away whatever the input did.
    A model that `hears` the other sensors has their innovations as they come, in place of those in e.
    """

    def __init__(self, model: GuardModel, output: int, lag: float, hears: bool) -> None:
        heard, (states, inputs) = model.without(output) * hears, model.B.shape
        A, by_sample = model.A - heard @ model.C, np.hstack([model.B, heard])
        held_parts = A - np.eye(states), model.L - heard, -by_sample @ np.r_[model.u0, model.y0]
        update = np.column_stack([A if hears else A / model.growth, by_sample, *held_parts])
        super().__init__(np.vstack([update, model.C[output] @ update]), states)
        size = inputs + len(model.y0)
        self._sample, self._eta = self.inputs[:size], self.inputs[size : size + states]
        self._load, self._zero = self.inputs[size + states :], doubles(np.zeros(states))
        self._output, self._lag, self._moved, self.started = output, lag, 0.0, False
        self.estimate = 0.0  # of the next reading
        self.unseen = self.unconfirmed = 0.0  # its move since the reading last changed; was last believed
        self.coast = 0.0  # how much further it would go if the input stopped pushing now

    def restart(self, predictor: Controller, load: memoryview) -> None:
        """Go on from the predictor's η, and from its mean innovation."""
        self.state[WHOLE], self._eta[WHOLE], self._load[WHOLE] = self._zero, predictor.state, load
        self.estimate = predictor.predicted[self._output] + load[self._output]
        self._moved, self.started = 0.0, True

    def advance(self, sample: memoryview, changed: bool, believed: bool) -> None:
        self._sample[WHOLE] = sample
        self.step()
        step = self.outputs[0] - self._moved
        self._moved, self.coast, self.estimate = self.outputs[0], step * self._lag, self.estimate + step
        self.unseen = step if changed else self.unseen + step
        self.unconfirmed = step if believed else self.unconfirmed + step
