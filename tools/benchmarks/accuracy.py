"""How true and how good the operational model's plans are, by executing them."""

import math
import statistics
from collections.abc import Iterator

from msgspec import structs

from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.tools.benchmarks import chains
from apcd.tools.benchmarks.chains import Case, Planned
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import gains
from apcd.tools.execute.measured import Measured
from apcd.tools.simulator.execution import simulate

_OPTIONS = PlannerOptions()
_CIRCUIT = PlannerOptions(gate_noise="circuit")
_PAIRS = 20_000  # Leaves a standard error of up to 0.7% in rate.
_WIDE = PlannerOptions(cutoffs=False, frontier_width=200)


def run(quick: bool) -> Iterator[Figure]:
    count = 10 if quick else 200
    usual = chains.planned(count, chains.testbed, 8, _OPTIONS)
    yield from executed("as drawn", usual)
    yield from executed(
        "dephasing memories, T2 5 to 50 ms", chains.planned(count // 2, chains.hard, 8, _OPTIONS)
    )
    single_click = chains.planned(count // 4, chains.colour_centres, 4, _CIRCUIT)
    yield from executed("single-click links", single_click, _CIRCUIT)
    ours = [plan.predicted.goodput_hz for _, plan in usual]
    yield gains("goodput against the best static policy", ours, [_best_static_hz(case) for case, _ in usual])
    wide = [OneAtATimePlanner(_WIDE).plan(*case, diagnose=False).predicted.goodput_hz for case, _ in usual]
    yield gains(f"goodput against a search of width {_WIDE.frontier_width} without cut-offs", ours, wide)
    yield _key_rate()


def executed(name: str, planned: list[Planned], options: PlannerOptions = _OPTIONS) -> Iterator[Figure]:
    runs = [
        (plan, simulate(route, plan.steps, options, pairs=_PAIRS, seed=0)) for (route, _), plan in planned
    ]
    yield from truth(name, runs, rate=0.02, fidelity=0.001, standard_errors=3.0)


def truth(
    name: str, runs: list[tuple[Plan, Measured]], *, rate: float, fidelity: float, standard_errors: float
) -> Iterator[Figure]:
    """A prediction is true within ``rate`` and ``fidelity``, beyond so many standard errors."""
    rates = [abs(plan.predicted.rate_hz / run.rate_hz - 1.0) for plan, run in runs]
    fidelities = [abs(plan.predicted.fidelity - run.fidelity) for plan, run in runs]
    true = sum(
        rate_off <= rate + standard_errors * run.rate_hz_se / run.rate_hz
        and fidelity_off <= fidelity + standard_errors * run.fidelity_se
        for rate_off, fidelity_off, (_, run) in zip(rates, fidelities, runs, strict=True)
    )
    yield Figure(
        f"{name}: within {rate:.0%} in rate and {fidelity} in fidelity", f"{true} of {len(runs)} plans"
    )
    yield Figure(
        "  worst error",
        f"{max(rates):.1%} in rate, {max(fidelities):.4f} in fidelity",
        f"medians {statistics.median(rates):.1%} and {statistics.median(fidelities):.5f}",
    )
    shortfall = max(plan.target_fidelity - run.fidelity for plan, run in runs)
    yield Figure("  most that a feasible plan fell below its target", f"{max(shortfall, 0.0):.4f}")


def _best_static_hz(case: Case) -> float:
    route, request = case
    return max(
        path_model(route, static_steps(route, protocol, rounds), _OPTIONS)
        .predict(route.links, request.target_fidelity)
        .goodput_hz
        for protocol in _OPTIONS.repeatable_protocols
        for rounds in range(route.links[0].memory_qubits)
    )


def _key_rate() -> Figure:
    (route, request), planner = chains.key_chain(), OneAtATimePlanner(_OPTIONS)
    targets = (structs.replace(request, objective="goodput", target_fidelity=t / 100) for t in range(79, 84))
    best = max((planner.plan(route, each) for each in targets), key=lambda plan: _key_in_nats(plan.predicted))
    measured = simulate(route, best.steps, _OPTIONS, pairs=5 * _PAIRS, seed=0)
    what = "8 links, secret bits an attempt with entropies in nats, best of five fidelity targets"
    return Figure(what, f"{_key_in_nats(measured):.3g}")


def _key_in_nats(pairs: Prediction | Measured) -> float:
    """Li, Coopmans and Elkouss's optimiser takes the entropies in nats, which flatters the key rate."""
    error = 2.0 * (1.0 - pairs.fidelity) / 3.0
    return pairs.rate_hz * (1.0 + 2.0 * (error * math.log(error) + (1.0 - error) * math.log1p(-error)))
