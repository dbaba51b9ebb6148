"""Integrating what one policy delivers to one request over time."""

import math
from typing import NamedTuple

from apcd.tools.replay.result import Timeline

UNLIKELY = 0.025


class Bins(NamedTuple):
    """Equal parts of the time from ``start`` to ``end``."""

    start: float
    end: float
    parts: int

    def edge(self, index: int) -> float:
        return self.end if index >= self.parts else self.start + (self.end - self.start) * index / self.parts


class Tally:
    """Each value holds until the next one. The memory used is that of the bins."""

    def __init__(self, bins: Bins) -> None:
        self._bins = bins
        self._since = bins.start
        self._index, self._edge = 0, bins.edge(1)
        self._fidelity: float | None = None
        self._rate_hz = 0.0
        self._chance = self._counted = 0.0
        self._sure_pairs = self._possible_pairs = 0.0
        self._pairs = [0.0] * bins.parts
        self._below_s = [0.0] * bins.parts
        self._working_s = [0.0] * bins.parts
        self._fidelity_s = [0.0] * bins.parts
        self._lowest = [math.inf] * bins.parts

    def set(self, now: float, fidelity: float | None, rate_hz: float, chance: float, counted: float) -> None:
        """``fidelity`` is None while no pair is made.

        ``chance`` is that of meeting the target, and ``counted`` the part of the pairs scored as good.
        """
        self.advance(now)
        self._fidelity, self._rate_hz, self._chance, self._counted = fidelity, rate_hz, chance, counted

    def advance(self, now: float) -> None:
        while now > self._edge and self._index + 1 < self._bins.parts:
            self._hold_until(self._edge)
            self._index += 1
            self._edge = self._bins.edge(self._index + 1)
        self._hold_until(now)

    def _hold_until(self, now: float) -> None:
        seconds, index = now - self._since, self._index
        if seconds <= 0.0:
            return
        self._since = now
        pairs, chance = self._rate_hz * seconds, self._chance
        self._pairs[index] += self._counted * pairs
        self._below_s[index] += (1.0 - self._counted) * seconds
        self._sure_pairs += pairs * (chance > 1.0 - UNLIKELY)
        self._possible_pairs += pairs * (chance > UNLIKELY)
        if self._fidelity is not None:
            self._working_s[index] += seconds
            self._fidelity_s[index] += self._fidelity * seconds
            if self._fidelity < self._lowest[index]:
                self._lowest[index] = self._fidelity

    @property
    def good_pairs(self) -> float:
        return math.fsum(self._pairs)

    @property
    def good_pairs_range(self) -> tuple[float, float]:
        good = self.good_pairs
        if self._sure_pairs == self._possible_pairs:
            return good, good
        return min(self._sure_pairs, good), max(self._possible_pairs, good)

    @property
    def seconds_below_target(self) -> float:
        return math.fsum(self._below_s)

    def timeline(self) -> Timeline:
        width_s = (self._bins.end - self._bins.start) / self._bins.parts or 1.0
        fidelity = zip(self._fidelity_s, self._working_s, strict=True)
        return Timeline(
            fidelity=tuple(total / seconds if seconds else None for total, seconds in fidelity),
            lowest_fidelity=tuple(lowest if lowest < math.inf else None for lowest in self._lowest),
            goodput_hz=tuple(pairs / width_s for pairs in self._pairs),
            below_target=tuple(min(1.0, seconds / width_s) for seconds in self._below_s),
        )
