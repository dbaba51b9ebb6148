"""Closing the loop: an engine whose config is wrong, on reports drawn from the true hardware."""

from collections.abc import Callable, Iterator, Mapping
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from apcd.core.engine.estimation.counts import BASES, contrast, error_rates
from apcd.core.engine.feedback.tally import Report
from apcd.core.engine.kernels import warm_up
from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network, Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.tools.benchmarks.figure import Figure

_REPORTS = 15
_PAIRS_A_BASIS = 2000
_SECONDS = 30.0
_TOLERANCE = 0.003
_OPTIONS = PlannerOptions(gate_noise="lumped")
_HARDWARE: dict[str, Any] = {"efficiency": 0.5, "f0": 0.93, "t2_s": 0.2, "memory_qubits": 3}
_HARDWARE["memory_noise"] = "depolarizing"
_HARDWARE |= {"p1": 1e-4, "p2": 1e-3, "p_meas": 1e-3, "t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 5e-6}

DESCRIBED = Network(
    Link(name=f"{a}-{b}", nodes=(a, b), length_km=km, **_HARDWARE)
    for a, b, km in (("a", "b", 15), ("b", "c", 20), ("c", "d", 8))
).route("abcd")

TRUTHS: dict[str, Callable[[Link], Mapping[str, Any]]] = {
    "as described": lambda _: {},
    "worse gates": lambda _: {"p1": 1e-3, "p2": 8e-3},
    "a shorter T2": lambda _: {"t2_s": 0.03},
    "memories that dephase": lambda _: {"t2_s": 0.02, "memory_noise": "dephasing"},
    "one bad link": lambda link: {"f0": 0.89} if link.name == "b-c" else {},
    "slower links": lambda _: {"efficiency": 0.15},
    "better links": lambda _: {"f0": 0.96, "efficiency": 0.7},
}


class Outcome(NamedTuple):
    above_target: float
    of_the_best_rate: float
    changes: int


def run(quick: bool) -> Iterator[Figure]:
    warm_up()
    for name in list(TRUTHS)[:2] if quick else TRUTHS:
        cases = (
            [(0.88, 0)]
            if quick
            else [(target, seed) for target in (0.85, 0.88, 0.92) for seed in range(300, 304)]
        )
        outcomes = [_closed_loop(true_route(name), *case) for case in cases]
        yield Figure(
            f"3-link chain, truly with {name}, after {_REPORTS} reports",
            f"fidelity at least {min(one.above_target for one in outcomes):+.4f} from the target, "
            f"{fmean(one.of_the_best_rate for one in outcomes):.0%} of the best rate, "
            f"at most {max(one.changes for one in outcomes)} changes",
            f"target -{_TOLERANCE}, 85%",
        )


def true_route(truth: str) -> Route:
    links = tuple(structs.replace(link, **TRUTHS[truth](link)) for link in DESCRIBED.links)
    return Route(DESCRIBED.nodes, links)


def truly(plan: Plan, route: Route) -> Prediction:
    return path_model(route, plan.steps, _OPTIONS).predict(route.links, 0.0)


def drawn_report(plan: Plan, route: Route, rng: np.random.Generator) -> Report:
    true, left, counts = truly(plan, route), contrast(route.links[0], route.links[-1]), {}
    for basis, rate in zip(BASES, error_rates(true.bell), strict=True):
        wrong = int(rng.binomial(_PAIRS_A_BASIS, 0.5 - (0.5 - rate) * left))
        counts[basis] = (wrong if basis == "yy" else _PAIRS_A_BASIS - wrong, _PAIRS_A_BASIS)
    pairs = int(rng.poisson(true.rate_hz * _SECONDS))
    return Report(nodes=plan.nodes, steps=plan.steps, seconds=_SECONDS, pairs=pairs, counts=counts)


def _closed_loop(route: Route, target: float, seed: int) -> Outcome:
    request = PathRequest(name="path", nodes=route.nodes, target_fidelity=target)
    engine, rng = (
        Engine(Network(DESCRIBED.links), [request], _OPTIONS, ReplanPolicy()),
        np.random.default_rng(seed),
    )
    engine.settle(0.0)
    changes = 0
    for number in range(1, _REPORTS + 1):
        plan = engine.plans["path"]
        assert isinstance(plan, Plan)
        if plan.feasible:
            engine.take_report("path", drawn_report(plan, route, rng))
        changes += sum(decision.changed for decision in engine.settle(number * _SECONDS))
    plan, best = engine.plans["path"], OneAtATimePlanner(_OPTIONS).plan(route, request)
    assert isinstance(plan, Plan)
    true = truly(plan, route)
    return Outcome(true.fidelity - target, plan.feasible * true.rate_hz / best.predicted.rate_hz, changes)
