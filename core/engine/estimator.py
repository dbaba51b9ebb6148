"""Telling one metric's level from its measurement noise."""

import math
from statistics import median

_WARM_UP = 8
_NOISE_WEIGHT = 0.03
_LEVEL_WEIGHT = 0.15
_STEP_SIGMAS = 4.0
# For Gaussian noise of deviation 1, the median and the mean size of a second difference.
_MEDIAN_BEND = 0.6745 * math.sqrt(6.0)
_MEAN_BEND = math.sqrt(12.0 / math.pi)


class Estimator:
    """Noise is measured on second differences, which steady drift does not show in.

    Until noise has been seen, and after a jump that noise cannot explain, the level is the newest value.
    """

    __slots__ = ("_at", "_bends", "_largest_noise", "_last", "_slope", "level", "noise", "time_constant_s")

    def __init__(self, value: float, now: float, largest_noise: float, time_constant_s: float | None) -> None:
        self.level = value
        self.noise = 0.0
        """The standard deviation of one sample."""
        self.time_constant_s = time_constant_s
        self._largest_noise = largest_noise
        self._last = value
        self._at = now
        self._slope: float | None = None
        self._bends: list[float] | None = []

    def add(self, value: float, now: float) -> None:
        slope = value - self._last
        surprise = value - self.level
        jump = abs(surprise) > self._largest_noise
        if jump:
            self._slope = None
        else:
            if self._slope is not None:
                self._measure_noise(abs(slope - self._slope))
            self._slope = slope
        if self.time_constant_s:
            self.level -= surprise * math.expm1((self._at - now) / self.time_constant_s)
        elif jump or self.time_constant_s == 0.0 or abs(surprise) > _STEP_SIGMAS * self.noise:
            self.level = value
        else:
            self.level += _LEVEL_WEIGHT * surprise
        self._last = value
        self._at = now

    def _measure_noise(self, bend: float) -> None:
        if self._bends is None:
            # Clipped, so that a lone step is not taken for noise.
            size = min(bend / _MEAN_BEND, 4.0 * self.noise + 1e-4 * self._largest_noise)
            self.noise += _NOISE_WEIGHT * (size - self.noise)
            return
        self._bends.append(bend)
        if len(self._bends) == _WARM_UP:
            self.noise = median(self._bends) / _MEDIAN_BEND
            self._bends = None
