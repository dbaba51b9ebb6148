"""Reports of delivered pairs, added up beside what the uncorrected model predicted for them."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from apcd.core.engine.estimation.counts import BASES, Measured, contrast, counted_errors, error_rates
from apcd.core.engine.estimation.sample import Count, CountsByBasis
from apcd.core.network.link import Link
from apcd.protocol.plans.plan import Prediction
from apcd.protocol.plans.steps import Step

# No number of pairs makes a report surer than the hardware is steady.
_MOST_PAIRS = 1e6
_RATE_SD = 0.02
_PAIRS_UNSEEN = 3.0  # Where so many are expected, none comes one time in twenty.


class Report(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """These steps delivered ``pairs`` in ``seconds``."""

    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    seconds: Annotated[float, Meta(ge=1e-12, le=1e12)]
    pairs: Count
    counts: CountsByBasis = {}


class Interval(NamedTuple):
    """An estimate, with its 95% interval."""

    value: float
    low: float
    high: float


class Tally(Struct, frozen=True):
    """Of one list of steps. The lists are by basis, and old reports count for less in all the sums."""

    steps: tuple[Step, ...]
    reports: int
    measured: list[float]
    wrong: list[float]
    expected_wrong: list[float]
    seconds: float
    pairs: float
    expected_pairs: float

    @classmethod
    def of(cls, report: Report, links: Sequence[Link], predicted: Prediction) -> "Tally":
        ends = links[0].at(report.nodes[0]), links[-1].at(report.nodes[-1])
        errors = counted_errors(report.counts, contrast(*ends)) if report.counts else {}
        measured = [min(report.counts[basis][1], _MOST_PAIRS) if basis in errors else 0.0 for basis in BASES]
        rates = [errors[basis].value if basis in errors else 0.0 for basis in BASES]
        wrong, expected = (_times(measured, each) for each in (rates, error_rates(predicted.bell)))
        seconds = report.seconds
        return cls(
            report.steps, 1, measured, wrong, expected, seconds, report.pairs, predicted.rate_hz * seconds
        )

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.steps,
            self.reports + other.reports,
            _sums(self.measured, other.measured),
            _sums(self.wrong, other.wrong),
            _sums(self.expected_wrong, other.expected_wrong),
            self.seconds + other.seconds,
            self.pairs + other.pairs,
            self.expected_pairs + other.expected_pairs,
        )

    def faded(self, kept: float) -> "Tally":
        measured, wrong, expected = (
            _times(each, [kept] * 3) for each in (self.measured, self.wrong, self.expected_wrong)
        )
        seconds, pairs = self.seconds * kept, self.pairs * kept
        return Tally(
            self.steps, self.reports, measured, wrong, expected, seconds, pairs, self.expected_pairs * kept
        )

    def excess_errors(self) -> dict[int, tuple[float, float]]:
        """By basis: how much higher the error rate was than predicted, and the variance of that."""
        excess = {}
        for basis, (total, wrong, expected) in enumerate(
            zip(self.measured, self.wrong, self.expected_wrong, strict=True)
        ):
            if total > 0.0:
                likely = min((max(wrong, expected, 0.0) + 0.5) / (total + 1.0), 0.5)
                excess[basis] = ((wrong - expected) / total, likely * (1.0 - likely) / total)
        return excess

    def excess_fidelity(self) -> tuple[float, float]:
        """With its variance. Bases that were not measured are taken to be off as the others are."""
        if not (errors := self.excess_errors().values()):
            return 0.0, math.inf
        scale = 1.5 / len(errors)
        return -scale * sum(excess for excess, _ in errors), scale**2 * sum(
            variance for _, variance in errors
        )

    def excess_log_rate(self) -> tuple[float, float]:
        """With its variance."""
        pairs, expected = self.pairs + 0.5, self.expected_pairs + 0.5
        return math.log(pairs / expected), 1.0 / min(pairs, max(expected, 1.0)) + _RATE_SD**2

    def rate_surprise(self, before: "Tally") -> float:
        """By how many standard deviations the rate has risen. Square roots keep that true of few pairs."""
        ratio = self.expected_pairs / before.expected_pairs if before.expected_pairs else 0.0
        ratio = ratio or self.seconds / before.seconds
        usual = before.pairs * ratio
        variance = 1.0 + ratio + 2.0 * math.sqrt(usual * self.pairs) * _RATE_SD**2
        return 2.0 * (math.sqrt(self.pairs + 0.375) - math.sqrt(usual + 0.375)) / math.sqrt(variance)

    def highest_rate_hz(self) -> float:
        """That the pairs leave likely."""
        return (self.pairs + 2.0 * math.sqrt(self.pairs) + _PAIRS_UNSEEN) / self.seconds

    def fidelity(self) -> Interval | None:
        """As measured. It takes all three bases."""
        if len(errors := self.excess_errors()) < len(BASES):
            return None
        value = 1.0 - sum(wrong / total for wrong, total in zip(self.wrong, self.measured, strict=True)) / 2.0
        return _interval(Measured(value, sum(variance for _, variance in errors.values()) / 4.0), 1.0)

    def rate_hz(self) -> Interval:
        return _interval(Measured(self.pairs / self.seconds, (self.pairs + 1.0) / self.seconds**2), math.inf)


def _interval(measured: Measured, most: float) -> Interval:
    value, reach = measured.value, 1.96 * math.sqrt(measured.variance or 0.0)
    return Interval(*[min(max(one, 0.0), most) for one in (value, value - reach, value + reach)])


def _times(these: Sequence[float], those: Sequence[float]) -> list[float]:
    return [one * other for one, other in zip(these, those, strict=True)]


def _sums(these: Sequence[float], those: Sequence[float]) -> list[float]:
    return [one + other for one, other in zip(these, those, strict=True)]
