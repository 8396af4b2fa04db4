"""The plant's model, run on the inputs alone: where an output would be if its sensor had failed."""

import numpy as np

from controller.core.guard.plan import GuardModel
from controller.core.linear_filter import WHOLE, LinearFilter, doubles


class BlindModel(LinearFilter):
    """δ⁺ = A·δ / growth + B·(u − u0) + (A − I)·η + L·e, with η and e held as they were at `restart`.

    Unstable modes are thus made to integrate. Without the sensor they would run away whatever the input did.
    """

    def __init__(self, model: GuardModel, output: int, lag: float) -> None:
        A, B, (states, inputs) = model.A, model.B, model.B.shape
        update = np.column_stack([A / model.growth, B, A - np.eye(states), model.L, -B @ model.u0])
        super().__init__(np.vstack([update, model.C[output] @ update]), states)
        self._u, self._eta = self.inputs[:inputs], self.inputs[inputs : inputs + states]
        self._load, self._zero = self.inputs[inputs + states :], doubles(np.zeros(states))
        self._lag, self._moved = lag, 0.0
        self.unseen = self.unconfirmed = 0.0  # its move since the reading last changed; was last believed
        self.coast = 0.0  # how much further it would go if the input stopped pushing now

    def restart(self, eta: memoryview, load: memoryview) -> None:
        """Go on from the predictor's η, and from its mean innovation."""
        self.state[WHOLE], self._eta[WHOLE], self._load[WHOLE], self._moved = self._zero, eta, load, 0.0

    def advance(self, u: memoryview, changed: bool, believed: bool) -> None:
        self._u[WHOLE] = u
        self.step()
        step = self.outputs[0] - self._moved
        self._moved, self.coast = self.outputs[0], step * self._lag
        self.unseen = step if changed else self.unseen + step
        self.unconfirmed = step if believed else self.unconfirmed + step
