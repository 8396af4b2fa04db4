"""Telling an impossible jump of a reading from a real move, by the steps that the rig has shown."""

from math import inf

JUMP_STEPS = 4.0  # times the largest recent step
LEAST_JUMP = 0.01  # of the output's span
LEARNING_CHANGES = 50.0  # of a reading, before any is doubted
NEW_INPUT_STEP = 2.0  # times the largest recent one; with no model to say what follows, learning starts anew
FADING = 0.999  # of the largest recent steps, at each change of the reading
LARGE_JUMP = 0.1  # of the output's span; a smaller one that lasts is believed
MOVING = 0.1  # of the first jump: a reading that goes on by this much is following something real
REPEAT_MEMORY, RARE_REPEATS = 50.0, 0.1  # readings; and the share of them that a lively sensor may repeat


class Jumps:
    """For one output. A reading between `low` and `high` is no jump."""

    def __init__(self, span: float) -> None:
        self._span = span  # between the output's limits; inf without both
        self.low, self.high = -inf, inf
        self._last, self._least, self._most = 0.0, inf, -inf
        self._step = self._input_step = self._missed = self._repeats = 0.0
        self._learning = LEARNING_CHANGES

    def accept(self, y: float, input_step: float) -> None:
        """Take a good reading. `input_step` is the inputs' latest change, or 0 if a model accounts for it."""
        if input_step > self._input_step:
            if input_step > NEW_INPUT_STEP * self._input_step:
                self._learning = LEARNING_CHANGES
            self._input_step = input_step
        self._repeats += ((y == self._last) - self._repeats) / REPEAT_MEMORY
        if y != self._last and self._least <= self._most:
            step = abs(y - self._last) / (1 + self._missed)
            self._step = step if step > FADING * self._step else FADING * self._step
            self._input_step *= FADING
            self._learning -= 1
        self._least, self._most = y if y < self._least else self._least, y if y > self._most else self._most
        self._last, self._missed = y, 0.0
        self._bound()

    def miss(self) -> None:
        """A reading was lost or bad, and the plant has moved on meanwhile."""
        self._missed += 1
        self._bound()

    def _bound(self) -> None:
        reach = inf if self._learning > 0 else (JUMP_STEPS + self._missed) * self._step
        if reach < LEAST_JUMP * self._scale():
            reach = LEAST_JUMP * self._scale()
        self.low, self.high = self._last - reach, self._last + reach

    def _scale(self) -> float:
        return self._span if self._span < inf else self._most - self._least

    def is_jump(self, y: float, predicted_step: float) -> bool:
        return not self.low - 2 * abs(predicted_step) <= y <= self.high + 2 * abs(predicted_step)

    def is_real(self, first: float, y: float, varied: bool, lagless: bool) -> bool:
        """Whether a jump to `first` that has lasted until `y`, and `varied` or not, can be the plant's doing.

        A load moves a `lagless` output in one step. What is left to refuse is a lively sensor that sticks.
        """
        jump, now = first - self._last, y - self._last
        moving = abs(y - first) > MOVING * abs(jump)
        stepped = lagless and (varied or self._repeats > RARE_REPEATS)
        return (jump * now > 0 and (moving or stepped)) or abs(now) < LARGE_JUMP * self._scale()
