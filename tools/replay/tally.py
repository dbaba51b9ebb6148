"""Integrating what one policy delivers to one request over time."""

import math

from apcd.tools.replay.bins import Bins, Held
from apcd.tools.replay.result import Timeline

UNLIKELY = 0.025  # One tail of a 95% interval.


class Tally:
    """Each value holds until the next one. The memory used is that of the bins."""

    def __init__(self, bins: Bins) -> None:
        self._fidelity, self._goodput, self._below = Held(bins), Held(bins, 0.0), Held(bins, 1.0)
        self._since, self._rate_hz, self._chance = bins.start, 0.0, 0.0
        self._sure_pairs = self._possible_pairs = 0.0

    def set(self, now: float, fidelity: float | None, rate_hz: float, chance: float, counted: float) -> None:
        """``fidelity`` is None while no pair is made.

        ``chance`` is that of meeting the target, and ``counted`` the part of the pairs scored as good.
        """
        pairs = self._rate_hz * (now - self._since)
        self._sure_pairs += pairs * (self._chance > 1.0 - UNLIKELY)
        self._possible_pairs += pairs * (self._chance > UNLIKELY)
        self._since, self._rate_hz, self._chance = now, rate_hz, chance
        self._fidelity.change(now, fidelity)
        self._goodput.change(now, counted * rate_hz)
        self._below.change(now, 1.0 - counted)

    def finish(self, end: float) -> None:
        self.set(end, None, 0.0, 0.0, 0.0)

    @property
    def good_pairs(self) -> float:
        return math.fsum(self._goodput.integrals)

    @property
    def good_pairs_range(self) -> tuple[float, float]:
        good = self.good_pairs
        if self._sure_pairs == self._possible_pairs:
            return good, good
        return min(self._sure_pairs, good), max(self._possible_pairs, good)

    @property
    def seconds_below_target(self) -> float:
        return math.fsum(self._below.integrals)

    def timeline(self) -> Timeline:
        return Timeline(
            fidelity=tuple(self._fidelity.means),
            lowest_fidelity=tuple(self._fidelity.lowest),
            goodput_hz=tuple(mean or 0.0 for mean in self._goodput.means),
            below_target=tuple(mean or 0.0 for mean in self._below.means),
        )
