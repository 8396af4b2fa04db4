"""What one sensor has shown of itself: its noise, its resolution, and how long it holds a value."""

from math import inf

MEMORY = 32.0  # ticks
NOISE_MARGIN = 5.0  # mean second differences, which for white noise come to about ten standard deviations
LEAST_STEPS = 1.5  # of the sensor's resolution
ROUNDING = 1e-9  # of the largest reading
OUTLIER = 3.0  # a second difference counts as at most this many mean ones


class Reading:
    def __init__(self) -> None:
        self.value = self.step = self.bend = 0.0  # with its first and second differences
        self.held = self.last_hold = 0.0  # ticks for which it has stayed the same; and did, before that
        self.resolution = 0.0  # its finest step so far; 0 before the first
        self.rounding = 0.0  # a smaller change is arithmetic, not news
        self.least_move = 0.0  # that neither noise nor resolution can explain
        self._roughness = self._count = 0.0

    def add(self, y: float) -> None:
        if ROUNDING * abs(y) > self.rounding:
            self.rounding = ROUNDING * abs(y)
        step = y - self.value if self._count and abs(y - self.value) > self.rounding else 0.0
        self.last_hold, self.held = (self.held, 0.0) if step else (self.last_hold, self.held + 1)
        if 0 < abs(step) < (self.resolution or inf):
            self.resolution = abs(step)
        self.value, self.step, self.bend = y, step, step - self.step
        size, most = abs(self.bend), OUTLIER * self._roughness + self.resolution
        if self._count < MEMORY:
            self._count += 1
        elif size > most:
            size = most
        self._roughness += (size - self._roughness) / self._count
        noise, coarseness = NOISE_MARGIN * self._roughness, LEAST_STEPS * self.resolution
        self.least_move = noise if noise > coarseness else coarseness
