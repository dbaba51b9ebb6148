"""Telling one metric's level from its measurement noise."""

import math
from statistics import median

_WARM_UP = 8
_NOISE_WEIGHT = 0.03
LEVEL_WEIGHT = 0.3
_TREND_WEIGHT = 0.005
_STEP_SIGMAS = 4.0
# For Gaussian noise of deviation 1, the median and the mean size of a second difference.
_MEDIAN_BEND = 0.6745 * math.sqrt(6.0)
_MEAN_BEND = math.sqrt(12.0 / math.pi)

_QUIET_S = 1.0
_QUIET_GAPS = 6.0
_QUIET_TIME_CONSTANTS = 3.0
_SHORTEST_GAP_S = 0.05
_GAP_FACTOR = 1.25


class Estimator:
    """Noise is measured on second differences, which steady drift does not show in.

    Until noise has been seen, and after a jump that noise cannot explain, the level is the newest value.
    """

    __slots__ = (
        "_at", "_bends", "_gap_s", "_largest_noise", "_last", "_slope", "_time_constant_s", "_trend",
        "level", "noise", "quiet_at",
    )  # fmt: skip

    def __init__(self, value: float, now: float, largest_noise: float, time_constant_s: float | None) -> None:
        self.level = value
        self.noise = 0.0
        """The standard deviation of one sample."""
        self.quiet_at = -math.inf
        """From then on no further sample is expected to correct the newest, so it is believed."""
        self._time_constant_s = time_constant_s
        self._largest_noise = largest_noise
        self._last = value
        self._at = now
        self._gap_s = self._trend = 0.0
        self._slope: float | None = None
        self._bends: list[float] | None = []

    def add(self, value: float, now: float) -> None:
        slope, gap_s = value - self._last, now - self._at
        surprise = value - self.level
        jump = abs(surprise) > self._largest_noise
        if jump:
            self._slope = None
        else:
            if self._slope is not None:
                self._measure_noise(abs(slope - self._slope))
            self._slope = slope
        if self._time_constant_s:
            self.level -= surprise * math.expm1(-gap_s / self._time_constant_s)
        elif jump or self._time_constant_s == 0.0 or abs(surprise) > _STEP_SIGMAS * self.noise:
            self.level = value
        else:
            error = surprise - self._trend
            self.level += self._trend + LEVEL_WEIGHT * error
            self._trend += _TREND_WEIGHT * error
        self._last = value
        self._at = now
        self._expect_next(gap_s, now)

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

    def _expect_next(self, gap_s: float, now: float) -> None:
        """Follows the median gap between samples, which pauses and bursts hardly move."""
        if not self._gap_s:
            self._gap_s = max(gap_s, _SHORTEST_GAP_S)
        elif gap_s > self._gap_s:
            self._gap_s = min(gap_s, self._gap_s * _GAP_FACTOR)
        else:
            self._gap_s = max(gap_s, self._gap_s / _GAP_FACTOR, _SHORTEST_GAP_S)
        if self._time_constant_s:
            self.quiet_at = now + max(
                _QUIET_GAPS * self._gap_s, _QUIET_TIME_CONSTANTS * self._time_constant_s
            )
        elif self.noise and self._time_constant_s is None:
            self.quiet_at = now + max(_QUIET_GAPS * self._gap_s, _QUIET_S)
