"""What instruments say that one metric is, and how surely."""

import math
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from msgspec import Struct

from apcd.core.engine.estimation import filters
from apcd.core.engine.estimation.metrics import Metric

_MEMORY = 0.998
_USUAL_WEIGHT = 0.05
LIKE_THE_USUAL = 3.0

# The log odds that a sender has no noise.
_EXACT_AT_FIRST, _MOST_EXACT, _LEAST_EXACT = 2.5, 4.0, -6.0
_EVIDENCE, _WEAK_EVIDENCE = 1.5, 0.5
FORESEEN_WITHIN = 0.02

_ODDS_OF_NO_CHANGE = 14.0
_SAMPLES_TO_REFUTE = 10
_FAR_SIGMAS = 2.5
_REFUTED_ODDS = 0.02
_CHANGES_KEPT, _TOO_MANY_CHANGES = 0.9, 3.0
_NEWS_IN_THE_SD = 1.25
_SAVED = ("level", "sd", "_known", "_last", "_before_last", "_smoothed", "_gap_s", "_unit", "_exactness")


@dataclass(slots=True)
class Trust:
    """Whether the config may still be exactly right. One metric that has strayed ends that for all."""

    holds: bool = True


class SavedLevel(Struct, frozen=True, array_like=True):
    """What a level has learnt, as it is stored."""

    at: float
    """When the last sample came, on the wall clock."""
    is_trusted: bool
    count: int
    numbers: tuple[float, float, float, float, float, float, float, float, float]
    bank: bytes


class Level:
    """``level`` and ``sd`` stand still until they are out by enough to matter, which saves most predictions.

    Values without noise are believed at once. Anything else goes through the filters. The value that was
    last known exactly, at first the config's, keeps some probability for as long as ``trust`` holds.
    """

    __slots__ = (
        *_SAVED,
        "_at",
        "_bank",
        "_changes",
        "_count",
        "_metric",
        "_smoothing_s",
        "_trust",
        "_unstated",
    )

    def __init__(
        self, metric: Metric, known: float, smoothing_s: float | None = None, trust: Trust | None = None
    ) -> None:
        self.level, self.sd = known, 0.0
        self._metric, self._trust = metric, trust or Trust()
        self._smoothing_s = smoothing_s
        self._known = known
        self._last = self._before_last = self._smoothed = known
        self._at = self._gap_s = self._unit = self._changes = 0.0
        self._count = self._unstated = 0
        self._exactness = _EXACT_AT_FIRST
        self._bank: filters.Array | None = None

    def add(self, value: float, variance: float | None, now: float) -> bool:
        """Take a sample, with its variance if the sender states one. Says whether the level has changed."""
        count = self._count
        gap_s = now - self._at if count and now > self._at else 0.0
        self._at, self._count = now, count + 1
        if count:
            self._gap_s += (gap_s - self._gap_s) * (_USUAL_WEIGHT if count * _USUAL_WEIGHT > 1 else 1 / count)
        if variance == 0.0 or self._smoothing_s == 0.0:
            level, sd, sudden = self._know(value)
        elif variance and not self._unit:
            level, sd, sudden = self._first_with_stated_error(value, variance)
        elif variance is not None or (self._unit and self._still_stated()):
            level, sd, sudden = self._filter(value, self._weighed(variance), gap_s)
        else:
            level, sd, sudden = self._without_stated_error(value, gap_s)
        self._before_last, self._last = self._last, value
        if self._smoothing_s:
            level = self._smooth(value, level, gap_s, self._smoothing_s, sudden)
        if abs(level - self.level) <= self._metric.news_sigmas * sd and (
            sd <= self.sd * _NEWS_IN_THE_SD and self.sd <= sd * _NEWS_IN_THE_SD
        ):
            return False
        self.level, self.sd = level, sd
        return True

    def saved(self, wall_offset: float) -> SavedLevel:
        """``wall_offset`` is what the wall clock is ahead of ``now``."""
        numbers = attrgetter(*_SAVED)(self)
        bank = b"" if self._bank is None else self._bank.tobytes()
        return SavedLevel(self._at + wall_offset, self._trust.holds, self._count, numbers, bank)

    def restore(self, saved: SavedLevel, wall_offset: float) -> None:
        for name, number in zip(_SAVED, saved.numbers, strict=True):
            setattr(self, name, number)
        self._at, self._count = saved.at - wall_offset, saved.count
        self._trust.holds &= saved.is_trusted
        if saved.bank:
            self._bank = np.frombuffer(saved.bank).reshape(filters.new_bank(0.0, 0.0).shape).copy()

    def _know(self, value: float) -> tuple[float, float, bool]:
        self._known, self._bank, self._unit = value, None, 0.0
        return value, 0.0, True

    def _first_with_stated_error(self, value: float, variance: float) -> tuple[float, float, bool]:
        """It is weighed against the value so far, unless it refutes that."""
        self._known, self._unit, self._unstated = self.level, variance, 0
        before = self._metric.spread**2
        is_far = (value - self.level) ** 2 > _FAR_SIGMAS**2 * (before + variance)
        gain = 1.0 if is_far else before / (before + variance)
        level, spread = self.level + gain * (value - self.level), gain * variance
        self._bank = filters.new_bank(level, spread)
        odds = self._trust.holds * odds_of_no_change(level - self.level, spread, self._metric)
        level, spread = unless_unchanged(level, spread, self.level, odds)
        return level, math.sqrt(spread), is_far

    def _still_stated(self) -> bool:
        """A sender that usually states its error may leave it out now and then."""
        self._unstated += 1
        if self._unstated > min(2, self._count // 4):
            self._known, self._bank, self._unit = self.level, None, 0.0
        return self._unit > 0.0

    def _weighed(self, variance: float | None) -> float:
        """A binomial error shrinks on lucky samples. Weighing by small differences would favour those."""
        if variance is None:
            return self._unit
        self._unstated = 0
        self._unit *= (variance / self._unit) ** max(_USUAL_WEIGHT, 1.0 / self._count)
        return min(max(self._unit, variance / LIKE_THE_USUAL), variance * LIKE_THE_USUAL)

    def _without_stated_error(self, value: float, gap_s: float) -> tuple[float, float, bool]:
        """Values that are set or computed repeat, or keep their slope. Measured ones seldom do."""
        last, slope = self._last, self._last - self._before_last
        step = value - last
        if abs(step) > self._metric.largest_noise and self._exactness > 0.0:
            self._bank = None
            self._exactness = min(self._exactness + _WEAK_EVIDENCE, _MOST_EXACT)
        elif self._count > 1:
            near = FORESEEN_WITHIN * abs(slope)
            foreseen = abs(step) <= near or abs(abs(step) - abs(slope)) <= near
            if foreseen or self._exactness > _LEAST_EXACT:
                is_weak = (step or slope) and self._metric.is_round(value)
                evidence = _WEAK_EVIDENCE / (1 + foreseen) if is_weak else _EVIDENCE
                self._exactness = min(self._exactness + (evidence if foreseen else -evidence), _MOST_EXACT)
        if self._exactness == _MOST_EXACT and not step:
            return self._know(value)
        if self._bank is None:
            self._bank = filters.new_bank(value, 1.0)
            return value, 0.0, True
        filtered = self._filter(value, 0.0, gap_s)
        return (value, 0.0, True) if self._exactness > 0.0 else filtered

    def _filter(self, value: float, variance: float, gap_s: float) -> tuple[float, float, bool]:
        assert self._bank is not None
        # A burst of samples was measured over some time too, so each is at least one step of drift.
        usual_s = self._gap_s
        steps = gap_s / usual_s - 1.0 if gap_s > 2.0 * usual_s > 0.0 else 1.0
        usual_drift = self._metric.usual_drift(usual_s)
        level, spread, run = filters.update(
            self._bank, value, variance, self._unit, steps, usual_drift, _MEMORY
        )
        if self._trust.holds and spread:
            steady, mean, variance = filters.if_steady(self._bank)
            odds = steady * odds_of_no_change(mean - self._known, variance, self._metric)
            level, spread = unless_unchanged(level, spread, self._known, odds)
            if odds < _REFUTED_ODDS and self._count > _SAMPLES_TO_REFUTE:
                self._trust.holds = False
        self._changes = _CHANGES_KEPT * self._changes + (run > 0)
        if self._changes > _TOO_MANY_CHANGES and not self._unit:  # They are more noise than was learnt.
            self._bank, self._changes = None, 0.0
        return level, math.sqrt(spread), run > 0

    def _smooth(self, value: float, level: float, gap_s: float, constant_s: float, sudden: bool) -> float:
        """The time constant replaces the learnt drift, but never delays a sudden change for the worse."""
        self._smoothed -= (value - self._smoothed) * math.expm1(-gap_s / constant_s)
        is_young = not sudden and self._count * self._gap_s < constant_s
        if self._count == 1 or is_young or (sudden and (level - self._smoothed) * self._metric.worse > 0.0):
            self._smoothed = level
        return self._smoothed


def odds_of_no_change(off: float, variance: float, metric: Metric) -> float:
    """That a steady metric is as it was known, given how far ``off`` its samples are (Savage-Dickey)."""
    return _ODDS_OF_NO_CHANGE * metric.spread / math.sqrt(variance) * math.exp(-0.5 * off * off / variance)


def unless_unchanged(level: float, variance: float, known: float, odds: float) -> tuple[float, float]:
    """The level and its variance, given the odds that it is still ``known``."""
    off, changed = level - known, 1.0 / (1.0 + odds)
    return known + changed * off, changed * (variance + (1.0 - changed) * off * off)
