"""How true and how good the operational model's plans are, by executing them."""

import math
import random
import statistics
from collections.abc import Callable, Iterator
from typing import Any

from msgspec import structs

from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import has_cutoffs
from apcd.tools.benchmarks import chains
from apcd.tools.benchmarks.chains import Case
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.execute.measured import Measured
from apcd.tools.simulator.execution import simulate

_OPTIONS = PlannerOptions()
_CIRCUIT = PlannerOptions(gate_noise="circuit")
_PAIRS = 20_000
_MOST_RAW_PAIRS_EACH = 3000
_WIDE = 200


def run(quick: bool) -> Iterator[Figure]:
    count = 10 if quick else 200
    usual = _feasible(count, chains.testbed)
    yield from _truth("depolarising memories", usual)
    yield from _truth("dephasing memories, T2 5 to 50 ms", _feasible(count // 2, chains.hard))
    yield from _truth(
        "single-click links", _feasible(count // 4, chains.colour_centres, 4, _CIRCUIT), _CIRCUIT
    )
    yield from _quality(usual)
    yield from _key_rate()


def _feasible(
    count: int,
    draw: Callable[[random.Random, int], Case],
    longest: int = 8,
    options: PlannerOptions = _OPTIONS,
) -> list[tuple[Case, Plan]]:
    """Random chains of 2 or more links whose plans are feasible, and cheap enough to execute."""
    chance = random.Random(0)
    found: list[tuple[Case, Plan]] = []
    while len(found) < count:
        case = draw(chance, chance.randint(2, longest))
        plan = OneAtATimePlanner(options).plan(*case, diagnose=False)
        if plan.feasible and plan.predicted.raw_pairs <= _MOST_RAW_PAIRS_EACH:
            found.append((case, plan))
    return found


def _executed(case: Case, plan: Plan, pairs: int = _PAIRS, options: PlannerOptions = _OPTIONS) -> Measured:
    return simulate(case[0], plan.steps, options, pairs=pairs, seed=0)


def _truth(
    name: str, planned: list[tuple[Case, Plan]], options: PlannerOptions = _OPTIONS
) -> Iterator[Figure]:
    runs = [(plan, _executed(case, plan, _PAIRS, options)) for case, plan in planned]
    rates = [abs(plan.predicted.rate_hz / measured.rate_hz - 1.0) for plan, measured in runs]
    fidelities = [abs(plan.predicted.fidelity - measured.fidelity) for plan, measured in runs]
    true = sum(
        rate <= 0.02 + 3.0 * run.rate_hz_se / run.rate_hz and fidelity <= 0.001 + 3.0 * run.fidelity_se
        for rate, fidelity, (_, run) in zip(rates, fidelities, runs, strict=True)
    )
    cut = sum(has_cutoffs(plan.steps) for plan, _ in runs)
    yield Figure(
        f"{name}: within 2% in rate and 0.001 in fidelity",
        f"{true} of {len(runs)} plans",
        f"{cut} have cut-offs",
    )
    yield Figure(
        "  worst error",
        f"{max(rates):.1%} in rate, {max(fidelities):.4f} in fidelity",
        f"medians {statistics.median(rates):.1%} and {statistics.median(fidelities):.5f}",
    )
    shortfall = max(plan.target_fidelity - measured.fidelity for plan, measured in runs)
    yield Figure("  most that a feasible plan fell below its target", f"{max(shortfall, 0.0):.4f}")


def _quality(planned: list[tuple[Case, Plan]]) -> Iterator[Figure]:
    rivals = {
        "the best static policy": [_best_static_hz(case) for case, _ in planned],
        "the same search without cut-offs": [_goodput_hz(case, cutoffs=False) for case, _ in planned],
        f"a search of width {_WIDE} without cut-offs": [
            _goodput_hz(case, cutoffs=False, frontier_width=_WIDE) for case, _ in planned
        ],
    }
    for rival, goodputs in rivals.items():
        ratios = [
            plan.predicted.goodput_hz / hz for (_, plan), hz in zip(planned, goodputs, strict=True) if hz
        ]
        measured = (
            f"{statistics.geometric_mean(ratios):.3f}×, at least {min(ratios):.3f}×"
            if ratios
            else "no comparison"
        )
        yield Figure(
            f"goodput against {rival}", measured, f"which is feasible on {len(ratios)} of {len(planned)}"
        )


def _goodput_hz(case: Case, **options: Any) -> float:
    return OneAtATimePlanner(PlannerOptions(**options)).plan(*case, diagnose=False).predicted.goodput_hz


def _best_static_hz(case: Case) -> float:
    route, request = case
    return max(
        path_model(route, static_steps(route, protocol, rounds), _OPTIONS)
        .predict(route.links, request.target_fidelity)
        .goodput_hz
        for protocol in _OPTIONS.repeatable_protocols
        for rounds in range(route.links[0].memory_qubits)
    )


def _key_rate() -> Iterator[Figure]:
    route, request = case = chains.key_chain()
    measured = _executed(case, OneAtATimePlanner(_OPTIONS).plan(*case), 5 * _PAIRS)
    uncut = OneAtATimePlanner(PlannerOptions(cutoffs=False)).plan(*case).predicted.secret_key_hz
    yield Figure(
        "8 links, secret bits per attempt", f"{measured.secret_key_hz:.3g}", f"{uncut:.3g} without cut-offs"
    )

    # Li, Coopmans and Elkouss's optimiser takes the entropies in nats, which flatters the key rate.
    def key_in_nats(fidelity: float, rate_hz: float) -> float:
        error = 2.0 * (1.0 - fidelity) / 3.0
        return rate_hz * (1.0 + 2.0 * (error * math.log(error) + (1.0 - error) * math.log1p(-error)))

    planner = OneAtATimePlanner(_OPTIONS)
    targets = (structs.replace(request, objective="goodput", target_fidelity=t / 100) for t in range(79, 84))
    best = max(
        (planner.plan(route, each) for each in targets),
        key=lambda plan: key_in_nats(plan.predicted.fidelity, plan.predicted.rate_hz),
    )
    measured = _executed(case, best, 5 * _PAIRS)
    yield Figure(
        "  with entropies in nats, best of five fidelity targets",
        f"{key_in_nats(measured.fidelity, measured.rate_hz):.3g}",
    )
