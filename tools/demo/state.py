"""What the demo has seen so far."""

import math
from collections import deque
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from apcd.config import Config
from apcd.protocol import Delivered, PlanUpdate
from apcd.protocol.plans.plan import Plan
from apcd.trace_file import Sample

_HISTORY = 400  # More than the widest chart or the longest list shows.
_RECENT_TESTS = 300  # Enough for an error of about 0.02.
_LEAST_TESTS = 5
"""In each basis."""
_SIGNS: dict[Literal["xx", "yy", "zz"], int] = {"xx": 1, "yy": -1, "zz": 1}


class Change(NamedTuple):
    seconds: float
    version: int
    plan: Plan
    why: str


class Estimate(NamedTuple):
    fidelity: float
    error: float


def _estimate(counts: NDArray[np.int_]) -> Estimate | None:
    """``counts`` has a row for each basis: the tests that agreed, and all. Errors of readout are included."""
    same, total = counts.T
    if total.min() < _LEAST_TESTS:
        return None
    chance = (same + 1) / (total + 2)  # A few tests that all agree are no certainty.
    fidelity = (1 + np.dot(list(_SIGNS.values()), 2 * same / total - 1)) / 4
    return Estimate(float(fidelity), math.sqrt(np.sum(chance * (1 - chance) / total)) / 2)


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
        self.overall: Estimate | None = None
        self.recent: Estimate | None = None
        self._all_counts = np.zeros((len(_SIGNS), 2), int)
        self._recent_counts = deque[NDArray[np.int_]]()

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
            recent = self._recent_counts
            recent.append(np.array([report.counts.get(basis, (0, 0)) for basis in _SIGNS]))
            self._all_counts += recent[-1]
            while np.sum(recent, axis=0)[:, 1].sum() > _RECENT_TESTS and len(recent) > 1:
                recent.popleft()
            self.overall, self.recent = _estimate(self._all_counts), _estimate(np.sum(recent, axis=0))

    def tick(self, seconds: float) -> None:
        self.seconds, recent = seconds, self.recent
        self.measurements.append(recent.fidelity if recent and self.plan.feasible else None)
        self.predictions.append(self.plan.predicted.fidelity if self.plan.feasible else None)
