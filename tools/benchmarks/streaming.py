"""Streaming plans, executed, against the always-on policy and against plans that make one pair at a time."""

import random
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import structs

from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.search.route import RoutePlanner
from apcd.core.search.streaming.always_on import best_always_on
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Step
from apcd.tools.benchmarks import chains
from apcd.tools.benchmarks.accuracy import truth
from apcd.tools.benchmarks.chains import Case
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.local_search import improved
from apcd.tools.benchmarks.measuring import gains, times
from apcd.tools.execute.measured import Measured
from apcd.tools.simulator.execution import simulate

_ON, _OFF = PlannerOptions(streaming=True), PlannerOptions()
_PAIRS = 20_000  # Leaves a standard error of up to 0.7% in rate.
_MOST_RAW_PAIRS = 300  # With more, the local search's short runs see too few pairs.


class _Result(NamedTuple):
    case: Case
    plan: Plan
    measured: Measured
    goodput_hz: float
    off_hz: float
    """Executed, with streaming off."""


def run(quick: bool) -> Iterator[Figure]:
    cases, theirs = zip(*chains.always_on_references()[: 3 if quick else None], strict=True)
    equal, chance = list(map(_result, cases)), random.Random(0)
    unequal = [_result(chains.buffered(chance, chance.randint(2, 8))) for _ in range(5 if quick else 60)]
    unequal = [one for one in unequal if one.plan.feasible]
    both = equal + unequal
    for what, results, rivals in (
        ("equal links, against another simulator's always-on policy", equal, theirs),
        ("equal links, against the always-on policy", equal, [_always_on_hz(one.case) for one in equal]),
        ("unequal links, against the same", unequal, [_always_on_hz(one.case) for one in unequal]),
        ("against streaming off", both, [one.off_hz for one in both]),
    ):
        yield gains(what, [one.goodput_hz for one in results], rivals)
    streamed = [one for one in both if one.plan.streams]
    runs = [(one.plan, one.measured) for one in streamed]
    yield from truth("plans that stream", runs, rate=0.03, fidelity=0.002, standard_errors=0.0)
    yield from _against_local_search(2 if quick else 12, 60 if quick else 900)
    yield from _speed(3 if quick else 30)


def _executed(case: Case, steps: Sequence[Step], pairs: int = _PAIRS) -> tuple[Measured, float]:
    measured = simulate(case[0], steps, _ON, pairs=pairs, seed=1)
    return measured, measured.rate_hz if measured.fidelity >= case[1].target_fidelity else 0.0


def _result(case: Case) -> _Result:
    plan, off = (RoutePlanner(options).plan(*case, diagnose=False) for options in (_ON, _OFF))
    off_hz = _executed(case, off.steps)[1] if off.feasible else 0.0
    return _Result(case, plan, *_executed(case, plan.steps, _PAIRS if plan.feasible else 2), off_hz)


def _always_on_hz(case: Case) -> float:
    steps = best_always_on(case[0], _ON, case[1].target_fidelity)
    meets = path_model(case[0], steps, _ON).predict(case[0].links, case[1].target_fidelity).goodput_hz
    return _executed(case, steps)[0].rate_hz if meets else 0.0


def _against_local_search(count: int, changes: int) -> Iterator[Figure]:
    """Every other chain has memories of 10 to 200 ms, where trees and cut-offs matter most."""
    chance, ours, theirs, higher = random.Random(2), list[float](), [], []
    while len(ours) < count:
        links, memory = chance.randint(4, 8), {"t2_s": 10 ** chance.uniform(-2, -0.7), "memory_qubits": 6}
        case = (
            chains.testbed(chance, links, modes=3, **memory)
            if len(ours) % 2
            else chains.buffered(chance, links)
        )
        (route, request), plan = case, RoutePlanner(_ON).plan(*case, diagnose=False)
        if plan.feasible and plan.streams and plan.predicted.raw_pairs < _MOST_RAW_PAIRS:
            steps = improved(route, _ON, request.target_fidelity, plan.steps, changes)
            ours.append(_executed(case, plan.steps)[1])
            theirs.append(max(_executed(case, steps)[1], ours[-1]))
            stricter = structs.replace(request, target_fidelity=0.95 * request.target_fidelity + 0.05)
            higher.append(RoutePlanner(_ON).plan(route, stricter, diagnose=False).predicted.goodput_hz)
    yield gains("against a long local search from the plan", ours, theirs)
    yield gains("against the plan for a twentieth less error", ours, higher)


def _speed(count: int) -> Iterator[Figure]:
    chance, plans_s, checks_s = random.Random(1), [], []
    for route, request in (chains.buffered(chance, 8, qubits=16) for _ in range(count)):
        started = time.process_time()
        plan = RoutePlanner(_ON).plan(route, request, diagnose=False)
        plans_s.append(time.process_time() - started)
        predictor = path_model(route, plan.steps, _ON)
        if plan.streams:
            predictor.pin(route.by_name)
            started = time.process_time()
            for sample in range(100):
                first = route.links[0].updated({"loss_db": route.links[0].total_loss_db + 0.001 * sample})
                predictor.assess(plan, route.by_name | {first.name: first})
            checks_s.append((time.process_time() - started) / 100)
    yield times("planning 8 links with 16 qubits", plans_s, "CPU time")
    yield times("checking such a plan against a sample", checks_s)
