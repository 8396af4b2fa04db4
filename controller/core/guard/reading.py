"""What one sensor has shown of itself: its noise, its resolution, and how long it holds a value."""

from math import inf

_MEMORY = 32.0  # ticks
_NOISE_MARGIN = 5.0  # mean second differences, which for white noise come to about ten standard deviations
_LEAST_STEPS = 1.5  # of the sensor's resolution
_ROUNDING = 1e-9  # of the largest reading
_OUTLIER = 3.0  # a second difference counts as at most this many mean ones


class Reading:
    def __init__(self) -> None:
        self.value = self.step = 0.0
        self.held = 0.0  # ticks for which the value has stayed the same
        self.last_hold = 0.0  # the same, before its latest change
        self.resolution = 0.0  # its finest step so far; 0 before the first
        self.rounding = 0.0  # a smaller change is arithmetic, not news
        self.least_move = 0.0  # that neither noise nor resolution can explain
        self._roughness = self._count = 0.0

    def add(self, y: float) -> None:
        step = y - self.value if self._count else 0.0
        if _ROUNDING * abs(y) > self.rounding:
            self.rounding = _ROUNDING * abs(y)
        if abs(step) <= self.rounding:
            step = 0.0
        if step:
            self.last_hold, self.held = self.held, 0.0
            if abs(step) < (self.resolution or inf):
                self.resolution = abs(step)
        else:
            self.held += 1
        bend, most = abs(step - self.step), _OUTLIER * self._roughness + self.resolution
        if self._count < _MEMORY:
            self._count += 1
        elif bend > most:
            bend = most
        self._roughness += (bend - self._roughness) / self._count
        self.value, self.step = y, step
        noise, coarseness = _NOISE_MARGIN * self._roughness, _LEAST_STEPS * self.resolution
        self.least_move = noise if noise > coarseness else coarseness
