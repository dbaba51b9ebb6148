"""What the demo has seen so far."""

import math
from collections import Counter, deque
from typing import NamedTuple

import msgspec

from apcd.config import Config
from apcd.protocol import Delivered, PlanUpdate
from apcd.protocol.plans.plan import Plan
from apcd.trace_file import Sample

_HISTORY = 400
_RECENT_TESTS = 300
_LEAST_TESTS = 5
"""In each basis."""
_SIGNS = {"xx": 1, "yy": -1, "zz": 1}


class Change(NamedTuple):
    seconds: float
    version: int
    plan: Plan
    why: str


class Estimate(NamedTuple):
    fidelity: float
    error: float


class _Tests:
    def __init__(self) -> None:
        self.same, self.total = Counter[str](), Counter[str]()

    def add(self, report: Delivered, sign: int = 1) -> None:
        for basis, (same, total) in (report.counts or {}).items():
            self.same[basis] += sign * same
            self.total[basis] += sign * total

    def estimate(self) -> Estimate | None:
        """It includes the errors of the readout."""
        if min(self.total[basis] for basis in _SIGNS) < _LEAST_TESTS:
            return None
        fidelity, variance = 0.25, 0.0
        for basis, sign in _SIGNS.items():
            same, total = self.same[basis], self.total[basis]
            fidelity += sign * (2 * same / total - 1) / 4
            chance = (same + 1) / (total + 2)  # A few tests that all agree are no certainty.
            variance += chance * (1 - chance) / total / 4
        return Estimate(fidelity, math.sqrt(variance))


class DemoState:
    def __init__(self, config: Config, first: PlanUpdate) -> None:
        self.nodes = tuple(config.network.neighbours)
        self.links = dict(config.network.links)
        self.raw_fidelities = {name: deque[float | None](maxlen=_HISTORY) for name in self.links}
        self.seconds = 0.0
        self.plan = msgspec.convert(first.plan, Plan)
        self.changes = deque([Change(0.0, first.steps_version, self.plan, first.why)], maxlen=_HISTORY)
        self.change_count = 0
        self.pairs = 0
        self.delivering = 0
        """The version that made the latest pairs."""
        self.measurements = deque[float | None](maxlen=_HISTORY)
        self.predictions = deque[float | None](maxlen=_HISTORY)
        self._all_tests, self._recent_tests = _Tests(), _Tests()
        self._recent_reports = deque[Delivered]()

    @property
    def overall(self) -> Estimate | None:
        return self._all_tests.estimate()

    @property
    def recent(self) -> Estimate | None:
        return self._recent_tests.estimate()

    def take_plan(self, update: PlanUpdate) -> None:
        self.plan = msgspec.convert(update.plan, Plan)
        if update.steps_version != self.changes[-1].version:  # Or else only the prediction is new.
            self.changes.append(Change(self.seconds, update.steps_version, self.plan, update.why))
            self.change_count += 1

    def take_sample(self, sample: Sample) -> None:
        link = self.links[sample.link] = self.links[sample.link].updated(sample.values)
        self.raw_fidelities[sample.link].append(link.state[0] if link.up else None)

    def take_report(self, report: Delivered) -> None:
        if report.pairs:
            self.pairs += report.pairs
            self.delivering = report.steps_version
        if report.counts:
            self._all_tests.add(report)
            self._recent_tests.add(report)
            self._recent_reports.append(report)
            while self._recent_tests.total.total() > _RECENT_TESTS and len(self._recent_reports) > 1:
                self._recent_tests.add(self._recent_reports.popleft(), -1)

    def tick(self, seconds: float) -> None:
        self.seconds, recent = seconds, self.recent
        self.measurements.append(recent.fidelity if recent and self.plan.feasible else None)
        self.predictions.append(self.plan.predicted.fidelity if self.plan.feasible else None)
