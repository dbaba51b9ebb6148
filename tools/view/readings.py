"""A path's figures over the last hour."""

from bisect import bisect_right
from typing import NamedTuple

from apcd.protocol.wire.replies import PathStatus

KEPT_S = 3600.0  # The manual promises the last hour.
_MOST_KEPT = 240  # Bounds the memory of a thousand paths.


class Reading(NamedTuple):
    """The default is a time of which nothing is known."""

    target: float | None = None
    fidelity: float | None = None
    goodput_hz: float | None = None
    measured: float | None = None
    low: float | None = None
    high: float | None = None
    measured_goodput_hz: float | None = None


def _reading(path: PathStatus) -> Reading:
    predicted = (path.target_fidelity, path.fidelity, path.goodput_hz)
    low, high = (path.feasible and path.fidelity_interval) or (None, None)
    if not ((measured := path.measured) and measured.same_steps and path.feasible):
        return Reading(*predicted, None, low, high)
    return Reading(*predicted, measured.fidelity, low, high, measured.rate_hz * (path.share or 0.0))


class Readings:
    """Each holds until the next. Only changes are kept, and fewer of them when they come fast."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._readings: list[Reading] = []

    def take(self, ts: float, path: PathStatus | None) -> None:
        reading = _reading(path) if path else Reading()
        if self._readings and reading == self._readings[-1]:
            return
        self.times.append(max([ts, *self.times[-1:]]))
        self._readings.append(reading)
        if len(self.times) > _MOST_KEPT:
            times, at = self.times, 0
            if times[1] >= ts - KEPT_S:  # Nothing has expired, so close the narrowest gap.
                at = min(range(1, _MOST_KEPT), key=lambda one: times[one + 1] - times[one - 1])
            del self.times[at], self._readings[at]

    def binned(self, start: float, end: float, count: int) -> list[Reading]:
        """What held at the end of each of ``count`` equal bins."""
        places = (bisect_right(self.times, start + (end - start) * (one + 1) / count) for one in range(count))
        return [self._readings[at - 1] if at else Reading() for at in places]
