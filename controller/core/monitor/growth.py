"""The rules for an error that keeps growing, on any time scale.

The error's RMS is taken in blocks of 2, 4, 8, … ticks, and each length is judged by its last six blocks.
"""

from math import log, sqrt

_LONGEST_BLOCK = 2.0**24  # ticks

# A drift rises in each of the last four blocks, and in both halves of them: a step's response levels off.
DRIFT_RISE = 1.2  # the factor over those four blocks
DRIFT_LEAST_STEP = 0.25  # of the mean step, for each block
DRIFT_LAST_STEP = 0.6  # the same, for the newest
DRIFT_HALF_STEP = 1 / 12  # the same, for each half block

# An exponential doubles at even intervals, whereas a disturbance grows like a power of time.
EXPONENTIAL_RISE = 8.0  # the factor over all six blocks
LEAST_RATE = 0.5  # of the mean growth rate, for each of the older blocks
LAST_RATE = 0.8  # the same, for the newest
LAST_TWO_RATE = 0.85  # the same, for the newest two together
KEPT_RATE = 0.7  # of the rate in the block before, for the newest


class Growth:
    """One block length. The lengths take turns, so that each tick closes one block."""

    def __init__(self, length: float, drift_block: float) -> None:
        self._length = length
        self._shows_drift = length >= drift_block
        self._longer = Growth(2 * length, drift_block) if length < _LONGEST_BLOCK else None
        self._my_turn = False
        # Each is a float of its own, to be recycled when it is replaced, however late that is.
        self.energy = float("0")  # the sum of squared errors in the open block
        self._rms = [float("inf") for _ in range(6)]  # oldest first

    def seen(self, error_limit: float, halves: "Growth | None" = None) -> str | None:
        """Call once per tick on the shortest length, after adding to its `energy`.

        The next shorter length is handed up, not kept: the loop collects no cycle of references.
        """
        self._my_turn = not self._my_turn
        longer, rms = self._longer, self._rms
        if not self._my_turn:
            return None if longer is None else longer.seen(error_limit, self)
        rms[0], rms[1], rms[2] = rms[1], rms[2], rms[3]
        rms[3], rms[4], rms[5] = rms[4], rms[5], sqrt(self.energy / self._length)
        if longer is not None:
            longer.energy += self.energy
        self.energy = 0.0
        if rms[5] <= error_limit or not rms[5] > rms[4] > rms[3] > rms[2] > rms[1]:
            return None
        if self._shows_drift and halves is not None and self._drifts(halves):
            return "keeps drifting away from its setpoint"
        if rms[1] > rms[0] > 0 and self._is_exponential():
            return "grows exponentially, so the loop is unstable"
        return None

    def _rises_by(self, step: float, first: int) -> bool:
        """Whether each block from number `first` on is more than `step` above the one before."""
        while first < 6 and self._rms[first] - self._rms[first - 1] > step:
            first += 1
        return first == 6

    def _drifts(self, halves: "Growth") -> bool:
        rms = self._rms
        mean_step = (rms[5] - rms[1]) / 4
        steady = self._rises_by(DRIFT_LEAST_STEP * mean_step, 2) and self._rises_by(
            DRIFT_LAST_STEP * mean_step, 5
        )
        return steady and rms[5] > DRIFT_RISE * rms[1] and halves._rises_by(DRIFT_HALF_STEP * mean_step, 2)

    def _rate(self, block: int) -> float:
        return log(self._rms[block] / self._rms[block - 1])

    def _is_exponential(self) -> bool:
        if not self._rms[5] > EXPONENTIAL_RISE * self._rms[0]:
            return False
        mean, newest, before = log(self._rms[5] / self._rms[0]) / 5, self._rate(5), self._rate(4)
        least = LEAST_RATE * mean
        even = self._rate(1) > least and self._rate(2) > least and self._rate(3) > least
        kept_up = newest > LAST_RATE * mean and newest + before > 2 * LAST_TWO_RATE * mean
        return even and kept_up and newest > KEPT_RATE * before
