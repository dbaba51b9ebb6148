"""The two kinds of count, and what each says of the one number that it depends on.

``excess`` is by how much the belief puts that number above what was predicted, and ``variance`` is its doubt.
The updates are those of a beta and of a gamma prior, so it does not matter how counts are cut into reports.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats

_MOST_COUNTED = 1e6  # No number of pairs makes a report surer than the hardware is steady.
_LEAST_CHANCE = 1e-4
_NEVER = -50.0
"""The logarithm of a likelihood that rules a jump out."""


class Failures(NamedTuple):
    """So many of ``total`` tests went wrong, where each was predicted to with this ``chance``."""

    wrong: float
    total: float
    chance: float

    def update(self, excess: float, variance: float) -> tuple[float, float]:
        """How far the number moves, and its variance afterwards."""
        chance, before = self.chance + excess, _spread(self.chance + excess, variance)
        gain = variance / (variance + before / min(self.total, _MOST_COUNTED))
        shift = gain * (self.wrong / self.total - chance)
        left = (1.0 - gain) * variance
        return shift, left * _spread(chance + shift, left) / before

    def support(self, excess: float, variance: float, steps: Floats) -> Floats:
        """The logarithm of how much likelier the count is if the number has moved by each of the steps."""
        chance = min(max(self.chance + excess, _LEAST_CHANCE), 1.0 - _LEAST_CHANCE)
        moved, part = np.clip(chance + steps, _LEAST_CHANCE, 1.0 - _LEAST_CHANCE), self.wrong / self.total
        each = part * np.log(moved / chance) + (1.0 - part) * np.log((1.0 - moved) / (1.0 - chance))
        # What the doubt already explains is no sign of a jump.
        telling = 1.0 / (1.0 / min(self.total, _MOST_COUNTED) + variance / _spread(chance, variance))
        return np.where(steps < -1.5 * chance, _NEVER, telling * each)


class Arrivals(NamedTuple):
    """So many heralds or pairs came, where ``expected`` were predicted. The number is a logarithm of rate."""

    came: float
    expected: float

    def update(self, excess: float, variance: float) -> tuple[float, float]:
        came, expected = self._counts(excess)
        return math.log1p(variance * came) - math.log1p(variance * expected), 1.0 / (1.0 / variance + came)

    def support(self, excess: float, variance: float, steps: Floats) -> Floats:
        came, expected = self._counts(excess)
        support: Floats = (came * steps - expected * np.expm1(steps)) / (1.0 + variance * min(came, expected))
        return support

    def _counts(self, excess: float) -> tuple[float, float]:
        scale = _MOST_COUNTED / max(self.came, _MOST_COUNTED)
        return self.came * scale, self.expected * scale * math.exp(min(excess, 30.0))


Count = Failures | Arrivals


def _spread(chance: float, variance: float) -> float:
    """The variance of one test. A chance that is in doubt is not taken to be 0 or 1."""
    edge = min(max(math.sqrt(variance), _LEAST_CHANCE), 0.5)
    chance = min(max(chance, edge), 1.0 - edge)
    return chance * (1.0 - chance)
