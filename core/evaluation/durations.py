"""The random time that a step takes, reduced to three moments.

To compute with one, it is fitted by a delay plus a signed mixture of up to three exponentials:

- skewness below 2: the sum of three exponential stages whose means fall by a common ratio. This runs
  from one exponential (a link) to nearly a Gumbel law (the slowest of many links);
- skewness above 2: with some probability no time at all, else one exponential. This is a step that
  seldom needs a second try.

That gets means right, but not the hump that first-try successes make at the left edge, which is just what
a cut-off selects. So under a cut-off the first try and the retries are fitted as two separate parts.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper

Moments = tuple[float, float, float, float]
"""E[1], E[T], E[T²] and E[T³], each taken over one event only."""

NOTHING = (0.0, 0.0, 0.0, 0.0)
NEVER_S = 1e290
"""Mean times stop growing here, so that they stay finite."""

_POINTS = 64
_SHORTEST = 1e-9
_RAREST_PART = 1e-3
_FLAT_SKEW, _FLAT_SPREAD = 1.0, 0.42


class Law(NamedTuple):
    mean: float
    sd: float
    skew: float


class Duration(NamedTuple):
    mean: float
    sd: float
    skew: float
    soonest: float
    first_try: float
    """The chance to succeed at once."""
    good_try: Law
    grain: float
    """The time is always a multiple of this, or it is 0."""
    attempt_success: float
    """For a raw pair, whose time is exactly geometric. Otherwise 0."""


class Mixture(NamedTuple):
    delay: float
    weights: tuple[float, float, float]
    means: tuple[float, float, float]


def _shape_tables() -> tuple[Table, Table]:
    """Each family's shape parameter, against a distance from skewness 2 that it follows almost linearly."""
    distance = np.linspace(0.0, 1.0, _POINTS + 1)
    ratio = np.linspace(0.0, 0.9, 1000)  # Nearer to 1, the weights would cancel badly.
    half_skew = (1 + ratio**3 + ratio**6) / (1 + ratio**2 + ratio**4) ** 1.5
    ratios = np.interp(distance, np.sqrt(1 - half_skew), ratio)
    instant = np.linspace(0.0, 0.999, 1000)
    half_skew = (1 - instant**3) / (1 - instant**2) ** 1.5
    return ratios, np.interp(distance, np.sqrt(1 - 1 / half_skew), instant)


_STAGE_RATIO, _INSTANT_PROBABILITY = _shape_tables()


@helper
def fit(law: Law) -> Mixture:
    half_skew = max(0.5 * law.skew, 0.01)
    position = math.sqrt(1.0 - min(half_skew, 1.0 / half_skew)) * _POINTS
    below = min(int(position), _POINTS - 1)
    above = position - below
    mean, sd = law.mean, max(law.sd, _SHORTEST)
    if half_skew >= 1.0:
        instant = _INSTANT_PROBABILITY[below] * (1.0 - above) + _INSTANT_PROBABILITY[below + 1] * above
        slow = sd / math.sqrt(1.0 - instant * instant)
        return Mixture(mean - slow * (1.0 - instant), (1.0 - instant, instant, 0.0), (slow, _SHORTEST, 1.0))
    r = max(_STAGE_RATIO[below] * (1.0 - above) + _STAGE_RATIO[below + 1] * above, 1e-4)
    slow = sd / math.sqrt(1.0 + r * r * (1.0 + r * r))
    lead = 1.0 / ((1.0 - r) * (1.0 - r * r))
    weights = (lead, -lead * r * (1.0 + r), lead * r * r * r)
    return Mixture(mean - slow * (1.0 + r + r * r), weights, (slow, slow * r, slow * r * r))


@helper
def geometric(attempt_s: float, success: float) -> Duration:
    spread = math.sqrt(1.0 - success)
    mean = attempt_s / success
    skew = (2.0 - success) / max(spread, _SHORTEST)
    return Duration(
        mean, mean * spread, skew, attempt_s, success, Law(attempt_s, 0.0, 2.0), attempt_s, success
    )


@helper
def fixed(time: float) -> Moments:
    return (1.0, time, time * time, time * time * time)


@helper
def whole(duration: Duration, unit: float) -> Law:
    return Law(duration.mean / unit, duration.sd / unit, duration.skew)


@helper
def moments_of(law: Law) -> Moments:
    mean, sd, skew = law
    return (1.0, mean, mean * mean + sd * sd, mean * (mean * mean + 3.0 * sd * sd) + skew * sd * sd * sd)


@helper
def _law_of(moments: Moments) -> Law:
    mean, square, cube = moments[1] / moments[0], moments[2] / moments[0], moments[3] / moments[0]
    variance = square - mean * mean
    if variance < 1e-9 * square:  # Only rounding errors are left.
        return Law(mean, 0.0, 2.0)
    sd = math.sqrt(variance)
    return Law(mean, sd, (cube - mean * (mean * mean + 3.0 * variance)) / (variance * sd))


@helper
def part(duration: Duration, index: int, apart: bool, unit: float) -> tuple[float, Law]:
    """The chance and the law of the first try (0) or the retries (1). If not ``apart``, part 0 is all."""
    chance, good = duration.first_try, duration.good_try
    # A wait that was only cut short makes no hump, and no fitted law is as flat as it is.
    is_flat = good.skew < _FLAT_SKEW and good.sd > _FLAT_SPREAD * good.mean
    if not apart or is_flat or not _RAREST_PART < chance < 1.0 - _RAREST_PART:
        return 1.0 - index, whole(duration, unit)
    first = Law(good.mean / unit, good.sd / unit, good.skew)
    if index == 0:
        return chance, first
    return 1.0 - chance, _law_of(add(moments_of(whole(duration, unit)), -chance, moments_of(first)))


@helper
def then(a: Moments, b: Moments) -> Moments:
    """The moments of the sum of two independent times."""
    return (
        a[0] * b[0],
        a[1] * b[0] + a[0] * b[1],
        a[2] * b[0] + 2.0 * a[1] * b[1] + a[0] * b[2],
        a[3] * b[0] + 3.0 * (a[2] * b[1] + a[1] * b[2]) + a[0] * b[3],
    )


@helper
def add(a: Moments, weight: float, b: Moments) -> Moments:
    return (a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2], a[3] + weight * b[3])


@helper
def until_success(
    successes: Moments, failures: Moments, unit: float, soonest: float, grain: float
) -> Duration:
    """The time to the first success, from the moments of one try."""
    chance, tries = successes[0], add(successes, 1.0, failures)
    if chance * NEVER_S <= tries[1] * unit or chance < 1e-100:
        return Duration(NEVER_S, NEVER_S, 2.0, soonest, 0.0, Law(0.0, 0.0, 2.0), 0.0, 0.0)
    mean = tries[1] / chance
    square = (tries[2] + 2.0 * failures[1] * mean) / chance
    cube = (tries[3] + 3.0 * (failures[2] * mean + failures[1] * square)) / chance
    total, good = _law_of((1.0, mean, square, cube)), _law_of(successes)
    good_s = Law(good.mean * unit, good.sd * unit, good.skew)
    return Duration(total.mean * unit, total.sd * unit, total.skew, soonest, chance, good_s, grain, 0.0)
