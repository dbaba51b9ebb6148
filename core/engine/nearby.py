"""A plan's fidelity and rate on values close to those of an exact prediction, from their slopes.

Noisy telemetry moves the beliefs a little at a time, and this is several times quicker than predicting each.
"""

import math
from collections.abc import Mapping

from msgspec import structs

from apcd.core.engine.estimation.metrics import METRICS, Metric
from apcd.core.network.link import Link
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.plans.steps import streams
from apcd.core.requests.planners import Planner

# How far an exact prediction carries, and how far its slopes do, in parts of a metric's typical spread.
_REACH, _REACH_OF_SLOPES = 0.15, 0.7
_LEAST_ERROR, _ERROR_OF_THE_MOVE = 2e-5, 0.12

_Move = tuple[float, float, float]
"""Of the fidelity, of the logarithm of the rate, and the sum of the sizes of the fidelity's parts."""


class Nearby:
    """Assesses one plan again and again. An estimate has only its fidelity, rate and goodput renewed."""

    def __init__(self, judge: Planner) -> None:
        self.judge = judge
        self._exact: Plan | None = None
        self._links: dict[str, Link] = {}
        self._moves: dict[str, tuple[Link, _Move]] = {}
        self._slopes: dict[tuple[str, str], tuple[float, float]] = {}
        self._slopes_near: dict[str, Link] = {}

    def assess(self, plan: AnyPlan, links: Mapping[str, Link], *marks: float) -> AnyPlan:
        """Exact if the error of an estimate could put the fidelity across the target or a mark."""
        exact = self._exact
        if exact is None or plan.steps is not exact.steps or (move := self._moved(exact, links)) is None:
            return self._start_from(plan, links)
        fidelity, error = exact.predicted.fidelity + move[0], _LEAST_ERROR + _ERROR_OF_THE_MOVE * move[2]
        if fidelity - error < exact.target_fidelity or any(abs(fidelity - mark) < error for mark in marks):
            return self._start_from(plan, links)
        rate_hz = exact.predicted.rate_hz * math.exp(move[1])
        predicted = structs.replace(exact.predicted, fidelity=fidelity, rate_hz=rate_hz, goodput_hz=rate_hz)
        return structs.replace(exact, predicted=predicted)

    def _start_from(self, plan: AnyPlan, links: Mapping[str, Link]) -> AnyPlan:
        actual, before, self._exact = self.judge.assess(plan, links), self._exact, None
        if isinstance(actual, Plan) and _is_smooth(actual):
            self._exact, self._links = actual, {name: links[name] for name in actual.links}
            self._moves = {name: (link, (0.0, 0.0, 0.0)) for name, link in self._links.items()}
            if not (before and before.steps is actual.steps) or any(
                _steps(link, links[name], _REACH_OF_SLOPES) is None
                for name, link in self._slopes_near.items()
            ):
                self._slopes, self._slopes_near = {}, self._links
        return actual

    def _moved(self, exact: Plan, links: Mapping[str, Link]) -> _Move | None:
        rise = log_factor = size = 0.0
        for name, (seen, _) in self._moves.items():
            if (link := links[name]) is not seen:
                if (steps := _steps(self._links[name], link, _REACH)) is None:
                    return None
                self._moves[name] = (link, self._move(exact, name, steps))
            move = self._moves[name][1]
            rise, log_factor, size = rise + move[0], log_factor + move[1], size + move[2]
        return rise, log_factor, size

    def _move(self, exact: Plan, name: str, steps: list[tuple[Metric, float]]) -> _Move:
        rise = log_factor = size = 0.0
        for metric, step in steps:
            up, faster = self._slopes.get((name, metric.key)) or self._measure(exact, name, metric, step)
            rise, log_factor, size = rise + up * step, log_factor + faster * step, size + abs(up * step)
        return rise, log_factor, size

    def _measure(self, exact: Plan, name: str, metric: Metric, towards: float) -> tuple[float, float]:
        number = metric.read(self._links[name]) or 0.0
        value = metric.value(number + math.copysign(0.5 * _REACH * metric.spread, towards))
        step = (metric.number(value) - number) or math.inf
        links = self._links | {name: self._links[name].updated({metric.key: value})}
        there = self.judge.assess(structs.replace(exact, target_fidelity=0.0), links).predicted
        log_factor = math.log((there.rate_hz + 1e-300) / (exact.predicted.rate_hz + 1e-300))
        slopes = ((there.fidelity - exact.predicted.fidelity) / step, log_factor / step)
        self._slopes[name, metric.key] = slopes
        return slopes


def _is_smooth(plan: Plan) -> bool:
    """Whether it works, and only a smooth change of its fidelity can end that."""
    is_plain = plan.model == "operational" and plan.objective != "secret_key"
    return plan.feasible and is_plain and not streams(plan.steps)


def _steps(before: Link, link: Link, reach: float) -> list[tuple[Metric, float]] | None:
    """How each metric has moved. None if one is beyond the reach, or if something else has changed."""
    if not link.up or link.bell != before.bell or link.ends != before.ends:
        return None
    steps = []
    for key, metric in METRICS.items():
        if getattr(link, key) != getattr(before, key):
            step = (metric.read(link) or 0.0) - (metric.read(before) or 0.0)
            if abs(step) > reach * metric.spread:
                return None
            steps.append((metric, step))
    return steps
