"""How long work takes, by its spread and not only its mean."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from apcd.core.routing.pace import Pace
from apcd.protocol.plans.plan import Prediction, Turns
from apcd.protocol.wire.clock import DaemonClock

LIKELY = 2.05
"""In deviations: 98%, so that 95% of admitted jobs are in time although the models are not exact."""
_WINDOWS_WALKED = 200  # Later ones take the same part of the time, to a percent or so.


class Duration(NamedTuple):
    """Its first three cumulants, which add up over pieces of work that follow each other."""

    mean_s: float = 0.0
    variance: float = 0.0
    third: float = 0.0
    doubt_s: float = 0.0
    """The deviation of the mean itself. A link that is slower than believed slows all its pairs alike."""

    @classmethod
    def of_pair(cls, predicted: Prediction, doubt: float) -> "Duration":
        mean_s = 1.0 / predicted.rate_hz  # Unlike the makespan, this has the links' duty.
        sd_s = (predicted.makespan_sd_s or 0.0) * mean_s / (predicted.makespan_s or mean_s)
        return cls(mean_s, sd_s**2, (predicted.makespan_skew or 0.0) * sd_s**3, doubt * mean_s)

    def until(self, count: int, part: float) -> "Duration":
        """Of repeats until so many have passed, if each does with the chance ``part``."""
        mean, variance, third, doubt = self
        tries = count / part
        spread = tries * (1.0 - part) / part
        skewed = spread * (2.0 - part) / part
        return Duration(
            tries * mean,
            tries * variance + spread * mean**2,
            tries * third + 3.0 * spread * mean * variance + skewed * mean**3,
            tries * doubt,
        )

    def at_most_s(self, deviations: float = LIKELY) -> float:
        """The quantile, by Cornish and Fisher."""
        variance = self.variance + self.doubt_s**2
        tail = self.third / variance * (deviations**2 - 1.0) / 6.0 if variance else 0.0
        return self.mean_s + deviations * math.sqrt(variance) + tail


def in_turn(durations: Iterable[Duration]) -> Duration:
    return Duration(*map(sum, zip(*durations, strict=True)))


def around(windows: Collection[Turns], now: float, work_s: float, pace: Pace, *, unbroken: bool) -> float:
    """How long work takes from now, around these windows. ``unbroken`` work begins anew after each."""
    clock, time, done_s = DaemonClock(), now, 0.0
    for _ in range(_WINDOWS_WALKED):
        start, end = min(clock.turn(one, time) for one in windows)
        if work_s - done_s <= start - time:
            return time - now + work_s - done_s
        if start > time and not unbroken:
            done_s += pace.working_s(start - time)
        time = end
    return (time - now) * work_s / done_s if done_s else math.inf
