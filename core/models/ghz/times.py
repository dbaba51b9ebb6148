"""A fixed set of points that stands for the random times of all arms at once.

An arm's time is fitted to its first three moments. With a skewness above 2 it is a delay plus a geometric
number of equal slots, which is exact for a raw pair and keeps the ties between attempts. Below 2 it is a
delay plus a Weibull time, which is near the sum of several waits. The arms' quantiles are paired up by a
Korobov lattice rule, so the result is deterministic and its cost is linear in the arms.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.pairs import Pairs, geometric_skew


class Lattice(NamedTuple):
    points: int
    multiplier: int


# Prime numbers of points, so that every arm meets every stratum. COARSE only ranks candidates.
FINE = Lattice(1021, 297)
COARSE = Lattice(31, 12)

_WEIBULL_POWERS = np.linspace(0.28, 1.0, 48)  # From no skewness to the exponential's 2.
_GEOMETRIC_FAILURES = np.linspace(0.99, 0.05, 160) ** 3  # From a skewness of 2 to one of 90.


def arm_times(pairs: Pairs, lattice: Lattice) -> Floats:
    """Equally likely times, of shape (arms, candidates, points)."""
    skews, deviations = _shapes(lattice.points)
    shape = np.searchsorted((skews[1:] + skews[:-1]) / 2.0, pairs.skew)
    standard = deviations.take(shape[..., None] * lattice.points + _strata(len(shape), lattice))
    return pairs.mean_s[..., None] + pairs.sd_s[..., None] * standard


@cache
def _shapes(points: int) -> tuple[Floats, Floats]:
    """Rising skewnesses, and for each the mean of every stratum, in standard deviations from the mean."""
    above = np.arange(points, 0, -1) / points

    def stratum_means(tail_integrals: Floats) -> Floats:
        return -np.diff(tail_integrals, append=0.0) * points

    exponential = stratum_means(above * (1.0 - np.log(above)))
    first, second, third = (np.vectorize(math.gamma)(1.0 + order * _WEIBULL_POWERS) for order in (1, 2, 3))
    weibull_sd = np.sqrt(second - first**2)
    weibull_skews = (third - 3.0 * first * second + 2.0 * first**3) / weibull_sd**3
    weibull = exponential ** _WEIBULL_POWERS[:, None]
    weibull = (weibull - weibull.mean(axis=1, keepdims=True)) / weibull_sd[:, None]

    failure = _GEOMETRIC_FAILURES[:, None]
    tries = np.floor(np.log(above) / np.log(failure)) + 1.0
    geometric = stratum_means(tries * above + failure**tries / (1.0 - failure))
    geometric = (geometric * (1.0 - failure) - 1.0) / np.sqrt(failure)
    return np.append(weibull_skews, geometric_skew(_GEOMETRIC_FAILURES)), np.vstack([weibull, geometric])


@lru_cache(maxsize=32)
def _strata(arms: int, lattice: Lattice) -> NDArray[np.intp]:
    """The stratum of each arm at each point, of shape (arms, 1, points)."""
    points, multiplier = lattice
    generators = np.array([pow(multiplier, arm, points) for arm in range(arms)])[:, None]
    # Unshifted, every arm would be at its fastest at point 0.
    shifts = np.random.default_rng(0).integers(points, size=(arms, 1))
    shifted = (generators * np.arange(points) + shifts) % points
    # The tent map makes the integrand periodic, which lattice rules want.
    strata: NDArray[np.intp] = np.minimum(2 * shifted, 2 * (points - shifted) - 1)
    return strata[:, None, :]
