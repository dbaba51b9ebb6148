"""One path planned along one axis, and the three panels that the paper draws of it."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from apcd.core.network.topology import Route
from apcd.protocol.plans.circuits import Protocol
from apcd.protocol.plans.plan import ModelName, Plan, Prediction
from apcd.protocol.plans.steps import depth
from apcd.tools.figures.setup import (
    GOODPUT,
    ROUNDS,
    edge,
    or_nan,
    per_model,
    plan_path,
    predict_static,
    sweep,
)
from apcd.tools.figures.sheet import Curves, Series, Style


def feasible_depth(plan: Plan) -> float:
    return depth(plan.steps) if plan.feasible else math.nan


class PathSweep:
    """``case`` gives the route and the target at each x. ``recipes`` are static baselines."""

    def __init__(
        self,
        x_label: str,
        x: Sequence[float],
        case: Callable[[float], tuple[Route, float]],
        *,
        recipes: Sequence[tuple[Protocol, int]] = (),
        without_cutoffs: bool = False,
        log_x: bool = False,
        claim: tuple[float, str] | None = None,
    ) -> None:
        self._x, self._case = x, case
        self._curves = partial(Curves, x_label=x_label, x=x, log_x=log_x, claim=claim)
        self.plans = sweep(self._plan, x)
        self._patient = [self._plan(each, "operational", cutoffs=False) for each in x if without_cutoffs]
        self._static = [
            (
                protocol,
                rounds,
                [predict_static(route, protocol, rounds, goal) for route, goal in map(case, x)],
            )
            for protocol, rounds in recipes
        ]

    def goodput(self, title: str) -> Curves:
        series = self._predicted(lambda predicted: or_nan(predicted.goodput_hz))
        return self._curves(title, y_label=GOODPUT, series=series, log_y=True)

    def fidelity(self, title: str) -> Curves:
        target = Series("target", [self._case(each)[1] for each in self._x], "threshold")
        series = [*self._predicted(lambda predicted: predicted.fidelity), target]
        return self._curves(title, y_label="fidelity", series=series)

    def rounds(self, title: str) -> Curves:
        return self._curves(title, y_label=ROUNDS, series=self._planned(feasible_depth), counts=True)

    def last_feasible(self, model: ModelName, inside: float, outside: float, **options: object) -> float:
        return edge(lambda x: self._plan(x, model, **options).feasible, inside, outside)

    def depths(self, model: ModelName, up_to: float = math.inf) -> str:
        plans = zip(self._x, self.plans[model], strict=True)
        depths = [depth(plan.steps) for x, plan in plans if plan.feasible and x <= up_to + 1e-9]
        return f"{min(depths)} to {max(depths)}" if min(depths) < max(depths) else str(depths[0])

    def _plan(self, x: float, model: ModelName, **options: object) -> Plan:
        route, target = self._case(x)
        return plan_path(route, target, model, **options)

    def _planned(self, value: Callable[[Plan], float]) -> list[Series]:
        series = per_model(self.plans, value)
        if self._patient:
            series.append(Series("operational model, no cut-offs", list(map(value, self._patient)), "dashed"))
        return series

    def _predicted(self, value: Callable[[Prediction], float]) -> list[Series]:
        series = self._planned(lambda plan: value(plan.predicted))
        for protocol, rounds, predictions in self._static:
            label = f"static {protocol.upper()}, r = {rounds}" if rounds else "static, r = 0"
            style: Style = "dashed" if protocol == "dejmps" else "dotted"
            series.append(Series(label, list(map(value, predictions)), style, rounds))
        return series
