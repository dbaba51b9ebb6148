"""The one set of values that stands in for those the paper omits, and the networks of its captions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from apcd.controller import APCController
from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.protocol.plans.circuits import Protocol
from apcd.protocol.plans.plan import ModelName, Plan, Prediction
from apcd.tools.figures.sheet import Finding, Series

HARDWARE: dict[str, Any] = {
    "efficiency": 0.5,
    "t2_s": 0.1,
    "memory_noise": "depolarizing",
    "p1": 1e-4,
    "p2": 1e-3,
    "p_meas": 1e-3,
    "t_1q_s": 1e-6,
    "t_2q_s": 1e-5,
    "t_meas_s": 5e-6,
}
MODELS: tuple[ModelName, ...] = ("paper", "operational")
GOODPUT = "goodput (1/s)"
ROUNDS = "purification rounds"

_BISECTIONS = 14  # Finds an edge to 0.06% within four decades.

Result = TypeVar("Result")


def link(a: int, b: int, **values: Any) -> Link:
    return Link(name=f"{a}-{b}", nodes=(str(a), str(b)), **(HARDWARE | values))


def chain(hops: int, **values: Any) -> Route:
    links = tuple(link(hop, hop + 1, **values) for hop in range(hops))
    return Route(tuple(map(str, range(hops + 1))), links)


def options_for(model: ModelName, **options: Any) -> PlannerOptions:
    """Both models get the paper's laws of noise, so that they differ only in their bookkeeping."""
    return PlannerOptions(model=model, gate_noise="lumped", **options)


def plan_path(route: Route, target: float, model: ModelName, **options: Any) -> Plan:
    request = PathRequest(name="path", nodes=route.nodes, target_fidelity=target)
    return APCController(route.links, options=options_for(model, **options)).plan(request)


def predict_static(route: Route, protocol: Protocol, rounds: int, target: float) -> Prediction:
    """A fixed recipe under the paper's model."""
    predictor = path_model(route, static_steps(route, protocol, rounds), PlannerOptions(model="paper"))
    return predictor.predict(route.links, target)


def sweep(plan: Callable[[Any, ModelName], Result], values: Sequence[Any]) -> dict[ModelName, list[Result]]:
    return {model: [plan(value, model) for value in values] for model in MODELS}


def per_model(
    results: Mapping[ModelName, Sequence[Result]], value: Callable[[Result], float]
) -> list[Series]:
    return [Series(f"{model} model", list(map(value, each)), model) for model, each in results.items()]


def finding(what: str, claimed: str, ours: Callable[[ModelName], str]) -> Finding:
    return Finding(what, claimed, ours("paper"), ours("operational"))


def or_nan(value: float) -> float:
    """Zero is left out of a picture."""
    return value or math.nan


def evenly(first: float, last: float, points: int, *, log: bool = False) -> list[float]:
    spaced: list[float] = (np.geomspace if log else np.linspace)(first, last, points).tolist()
    return spaced


def edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The last value on the way from ``inside`` to ``outside`` at which something holds."""
    for _ in range(_BISECTIONS):
        middle = math.sqrt(inside * outside)
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside
