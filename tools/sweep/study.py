"""What is done at each point of a grid, and the rows that come of it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from apcd.controller import APCController
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.tables import located
from apcd.tools.logs.log import Log
from apcd.tools.replay.result import ORACLE
from apcd.tools.replay.run import replay
from apcd.tools.report.export import score_rows
from apcd.tools.sweep.grid import Grid, Point
from apcd.trace_file import Sample

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class PlanStudy:
    """A row for each point and request."""

    grid: Grid

    def run(self, point: Point) -> Rows:
        with located(f"with {self.grid.describe(point)}"):
            plans = APCController.from_config(self.grid.config_at(point)).plan_all()
        return [_labelled(self.grid, point, _plan_row(plan)) for plan in plans]

    def combine(self, outcomes: Sequence[Rows]) -> Rows:
        return [row for rows in outcomes for row in rows]


@dataclass(frozen=True)
class ReplayStudy:
    """A row for each point, request and policy.

    The oracle costs the most, and no ``[replan]`` setting moves it, so points that differ only in those
    share one run of it.
    """

    grid: Grid
    log: Log
    policies: Collection[str]
    truth: bool

    def run(self, point: Point) -> Rows:
        policies = [name for name in self.policies if name != ORACLE or self._oracles_point(point) == point]
        samples = _WithoutMetrics(self.log, self.grid.swept_metrics())
        with located(f"with {self.grid.describe(point)}"):
            result = replay(self.grid.config_at(point), samples, policies, truth=self.truth)
        return [dict(row) for row in score_rows(result)]

    def combine(self, outcomes: Sequence[Rows]) -> Rows:
        """``outcomes`` are in the grid's order."""
        oracles: dict[str, dict[str, Any]] = {}
        combined = []
        for point, rows in zip(self.grid, outcomes, strict=True):
            own = {row["path"]: row for row in rows if row["policy"] == ORACLE}
            oracle = oracles.setdefault(repr(self._oracles_point(point)), own)
            for row in [*(row for row in rows if row["policy"] != ORACLE), *oracle.values()]:
                regret = oracle[row["path"]]["good_pairs"] - row["good_pairs"] if oracle else None
                combined.append(_labelled(self.grid, point, row | {"regret": regret}))
        return combined

    def _oracles_point(self, point: Point) -> Point:
        settings = zip(self.grid.settings, point, strict=True)
        return tuple(setting.values[0] if setting.is_of_replanning else value for setting, value in settings)


Study = PlanStudy | ReplayStudy


class _WithoutMetrics:
    """A log that leaves the swept values alone."""

    def __init__(self, log: Log, metrics: Mapping[tuple[str, str], set[str]]) -> None:
        self._log, self._metrics = log, metrics
        self.start, self.end = log.start, log.end

    def __iter__(self) -> Iterator[Sample]:
        for sample in self._log:
            for metric in self._metrics.get((sample.kind, sample.link), ()):
                sample.values.pop(metric, None)
                (sample.truth or {}).pop(metric, None)
            yield sample


def _plan_row(plan: AnyPlan) -> dict[str, Any]:
    predicted = plan.predicted
    return {
        "path": plan.path,
        "feasible": plan.feasible,
        "fidelity": predicted.fidelity,
        "rate_hz": predicted.rate_hz,
        "goodput_hz": predicted.goodput_hz,
        "secret_key_hz": plan.predicted.secret_key_hz if isinstance(plan, Plan) else None,
        "raw_pairs": predicted.raw_pairs,
        "plan": plan.summary(),
        "reason": plan.reason,
    }


def _labelled(grid: Grid, point: Point, row: dict[str, Any]) -> dict[str, Any]:
    values = ("inf" if value == math.inf else value for value in point)  # JSON has no such number.
    return {"path": row["path"], **dict(zip((s.label for s in grid.settings), values, strict=True)), **row}
