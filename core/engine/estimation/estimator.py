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

# Noise bends the same way twice running 27% of the time, a random walk 33%, and a smooth curve nearly always.
_AGREEMENT_OF_NOISE = 0.27
_AGREEMENT_OF_A_CURVE = 0.55

_QUIET_S = 1.0
_QUIET_GAPS = 6.0
_QUIET_TIME_CONSTANTS = 3.0
_GAP_FACTOR = 1.25


class Estimator:
    """Noise is measured on second differences, which steady drift does not show in.

    Those of a curve that is sampled sparsely are large too, but they keep their sign.
    Until noise has been seen, and after a jump that noise cannot explain, the level is the newest value.
    """

    __slots__ = (
        "_agreement", "_at", "_bend", "_bends", "_largest_noise", "_last", "_patience_s", "_roughness",
        "_slope", "_time_constant_s", "_trend", "level", "noise", "quiet_at",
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
        self._patience_s = self._trend = self._roughness = self._bend = 0.0
        self._agreement = _AGREEMENT_OF_NOISE
        self._slope: float | None = None
        self._bends: list[float] | None = []

    def add(self, value: float, now: float) -> None:
        slope, gap_s, surprise = value - self._last, now - self._at, value - self.level
        self._last, self._at = value, now
        size, constant_s = abs(surprise), self._time_constant_s
        jump = size > self._largest_noise
        if not jump and self._slope is not None:
            self._measure_noise(slope - self._slope)
        self._slope = None if jump else slope
        self._follow_gap(gap_s)
        if constant_s:
            self.level -= surprise * math.expm1(-gap_s / constant_s)
            self.quiet_at = now + max(self._patience_s, _QUIET_TIME_CONSTANTS * constant_s)
        elif constant_s is None and self.noise:
            self.quiet_at = now + self._patience_s
            if jump or size > _STEP_SIGMAS * self.noise:
                self.level = value
            else:
                error = surprise - self._trend
                self.level += self._trend + LEVEL_WEIGHT * error
                self._trend += _TREND_WEIGHT * error
        else:
            self.level = value

    def _measure_noise(self, bend: float) -> None:
        agrees, self._bend = bend * self._bend > 0.0, bend
        if self._bends is None:
            # Clipped, so that a lone step is not taken for noise.
            size, most = abs(bend) / _MEAN_BEND, _STEP_SIGMAS * self._roughness + 1e-4 * self._largest_noise
            self._roughness += _NOISE_WEIGHT * ((size if size < most else most) - self._roughness)
            self._agreement += _NOISE_WEIGHT * (agrees - self._agreement)
        else:
            self._bends.append(abs(bend))
            self._agreement += (agrees - self._agreement) / (len(self._bends) + 1)
            if len(self._bends) == _WARM_UP:
                self._roughness = median(self._bends) / _MEDIAN_BEND
                self._bends = None
        self.noise = self._roughness if self._agreement < _AGREEMENT_OF_A_CURVE else 0.0

    def _follow_gap(self, gap_s: float) -> None:
        """Patience follows the median gap between samples, which pauses and bursts hardly move."""
        wanted_s, patience_s = _QUIET_GAPS * gap_s, self._patience_s
        if wanted_s != patience_s or not patience_s:
            if patience_s:
                wanted_s = min(max(wanted_s, patience_s / _GAP_FACTOR), patience_s * _GAP_FACTOR)
            self._patience_s = max(wanted_s, _QUIET_S)
