"""The plant's model, run on the inputs alone: where an output would be if its sensor had failed."""

import numpy as np

from controller.core.linear_filter import WHOLE, LinearFilter, doubles
from protocol.arrays import Array


class BlindModel(LinearFilter):
    """Its state is the change in η since `restart`. Its inputs are u, and η and the load at that restart."""

    def __init__(self, matrix: Array, states: int, inputs: int, output: int, lag: float) -> None:
        super().__init__(matrix, states)
        self._u, self._eta = self.inputs[:inputs], self.inputs[inputs : inputs + states]
        self._load, self._zero = self.inputs[inputs + states :], doubles(np.zeros(states))
        self._output, self._lag = output, lag
        self.moved = 0.0  # the output's change since the restart
        self.confirmed = 0.0  # of that, what it had made when the reading was last believed
        self.coast = 0.0  # how much further it would go if the input stopped pushing now

    @property
    def unconfirmed(self) -> float:
        """The output's change since the reading was last believed."""
        return self.moved - self.confirmed

    def restart(self, eta: memoryview, load: memoryview) -> None:
        """The reading is believed: go on from the predictor's η, and from its mean innovation."""
        self.state[WHOLE] = self._zero
        self._eta[WHOLE] = eta
        self._load[WHOLE] = load
        self.moved = self.confirmed = 0.0

    def advance(self, u: memoryview) -> None:
        self._u[WHOLE] = u
        self.step()
        moved = self.outputs[self._output]
        self.moved, self.coast = moved, (moved - self.moved) * self._lag
