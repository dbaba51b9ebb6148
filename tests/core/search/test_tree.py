"""The tree search, against exhaustive enumeration, reference rates and execution."""

import json
import random
import statistics
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.steps import Generate, Purify, Swap, depth
from apcd.tools.benchmarks import chains
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain, planned, request_for
from tests.random_plans import random_chain

OPTIONS, LUMPED = PlannerOptions(), PlannerOptions(gate_noise="lumped")
METHODS = [("dejmps", "x"), ("dejmps", "y"), ("dejmps", "none"), ("bbpssw", "x")]


def trees(start, end, rounds):
    """Every tree on a span that has exactly this many purifications, as nested tuples."""
    if end - start == 1 and rounds == 0:
        yield start
    for middle, on_left in product(range(start + 1, end), range(rounds + 1)):
        yield from product([middle], trees(start, middle, on_left), trees(middle, end, rounds - on_left))
    for in_keep in range(rounds):
        yield from product(METHODS, trees(start, end, in_keep), trees(start, end, rounds - 1 - in_keep))


def flattened(tree, steps):
    if isinstance(tree, int):
        return [*steps, Generate(f"l{tree}")]
    with_first = flattened(tree[1], steps)
    steps = flattened(tree[2], with_first)
    a, b = len(with_first) - 1, len(steps) - 1
    if isinstance(tree[0], int):
        return [*steps, Swap(node=f"n{tree[0]}", left=a, right=b)]
    return [*steps, Purify(protocol=tree[0][0], rotation=tree[0][1], keep=a, sacrifice=b)]


def fits(route, steps):
    needed = route.tree(steps).link_needs
    return all(needed[link.name] <= link.memory_qubits for link in route.links)


@pytest.mark.parametrize(
    ("links", "rounds", "qubits"),
    [(1, 4, 2), (1, 4, 3), (2, 3, 2), (2, 3, 3), (3, 2, 2), (3, 2, 3), (5, 0, 1)],
)
def test_no_small_tree_beats_the_search(links, rounds, qubits):
    route = random_chain(random.Random(links + qubits), links, memory_qubits=qubits)
    plans = (flattened(tree, []) for count in range(rounds + 1) for tree in trees(0, links, count))
    every = [
        path_model(route, steps, OPTIONS).predict(route.links, 0.0) for steps in plans if fits(route, steps)
    ]
    for target in np.linspace(every[0].fidelity, max(each.fidelity for each in every), 8) - 5e-4:
        feasible = [each for each in every if each.fidelity >= target]
        best = {
            name: planned(route, target, name, cutoffs=False) for name in ("goodput", "cost", "secret_key")
        }
        assert all(fits(route, plan.steps) for plan in best.values())
        assert best["goodput"].predicted.goodput_hz >= 0.98 * max(each.rate_hz for each in feasible)
        assert best["cost"].feasible and best["cost"].predicted.raw_pairs <= 1.02 * min(
            each.raw_pairs for each in feasible
        )
        assert best["secret_key"].predicted.secret_key_hz >= 0.98 * max(
            each.secret_key_hz for each in feasible
        )


@cache
def reference_plans():
    """Synthetic chains, each with the executed rates of two independent searches.

    ``chain_rate_hz`` is the best in the paper's plan space, ``tree_rate_hz`` among trees without cut-offs.
    """
    found = []
    for line in Path(__file__).with_name("reference_chains.jsonl").read_text().splitlines():
        case = json.loads(line)
        links = [
            {"length_km": km, "f0": f0, "t2_s": t2}
            for km, f0, t2 in zip(case["length_km"], case["f0"], case["t2_s"], strict=True)
        ]
        common = case["common"] | {"memory_noise": "depolarizing"}
        route = chain(*links, efficiency=0.5, t_1q_s=1e-6, t_2q_s=1e-5, t_meas_s=5e-6, **common)
        plan = planned(route, case["target"], gate_noise="lumped")
        found.append((case, route, plan, simulate(route, plan.steps, LUMPED, pairs=10_000, seed=0)))
    return found


def test_reference_chains_execute_as_predicted():
    for case, route, plan, measured in reference_plans():
        assert plan.feasible and fits(route, plan.steps)
        assert measured.fidelity >= case["target"] - 0.001
        assert plan.predicted.fidelity == pytest.approx(measured.fidelity, abs=0.002)
        assert plan.predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.04)


def test_reference_chains_beat_the_reference_searches():
    runs = [(case, measured.rate_hz) for case, _, _, measured in reference_plans()]
    assert min(rate_hz / case["tree_rate_hz"] for case, rate_hz in runs) >= 0.96
    assert (
        statistics.geometric_mean(hz / case["chain_rate_hz"] for case, hz in runs if case["chain_rate_hz"])
        >= 1.64
    )


def test_a_plan_carries_the_predictors_own_figures():
    for _, route, plan, _ in reference_plans():
        assert path_model(route, plan.steps, LUMPED).assess(plan, route.by_name) == plan


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("gate_noise", "tie"), [("lumped", 1e-9), ("circuit", 1e-3)])
def test_it_is_never_worse_than_a_static_policy(seed, gate_noise, tie):
    """Under circuit noise two rotations differ slightly in rate, and the search takes the better fidelity."""
    route = random_chain(random.Random(seed), 1 + seed % 5, memory_qubits=5, t2_s=2.0)
    for protocol, rounds in product(("dejmps", "bbpssw"), range(5)):
        steps, options = static_steps(route, protocol, rounds), PlannerOptions(gate_noise=gate_noise)
        static = path_model(route, steps, options).predict(route.links, 0.0)
        plan = planned(route, static.fidelity - 1e-9, gate_noise=gate_noise)
        assert plan.predicted.goodput_hz >= static.rate_hz * (1 - tie)


def test_cut_offs_reach_a_target_that_waiting_would_spoil():
    route = chain(
        {},
        {},
        efficiency=0.1,
        attempt_s=1e-3,
        f0=0.9625,
        t2_s=0.1,
        p_bsm=0.5,
        memory_qubits=1,
        memory_noise="depolarizing",
    )
    assert not planned(route, 0.91, cutoffs=False).feasible
    # Five attempts give 0.9105 at 24.095 a second (an exact value), and six give too little.
    plan = planned(route, 0.9099)
    assert plan.steps[-1].cutoff_s == pytest.approx(0.005, rel=0.01)
    assert plan.predicted.goodput_hz == pytest.approx(24.095, rel=0.001)


def test_no_cut_offs_on_a_grid_give_more_key():
    route, request = chains.key_chain()
    plan = OneAtATimePlanner(OPTIONS).plan(route, request)

    def key_hz(cutoffs):
        levels, steps = [], []
        for step in plan.steps:
            levels.append(-1 if isinstance(step, Generate) else levels[step.left] + 1)
            steps.append(step if levels[-1] < 0 else structs.replace(step, cutoff_s=cutoffs[levels[-1]]))
        return path_model(route, steps, OPTIONS).predict(route.links, 0.0).secret_key_hz

    best = max(map(key_hz, product(range(5, 16), range(12, 30, 2), range(18, 50, 3))))
    assert plan.predicted.secret_key_hz >= 0.98 * best > 0
    measured = simulate(route, plan.steps, OPTIONS, pairs=20_000, seed=0)
    assert measured.secret_key_hz == pytest.approx(plan.predicted.secret_key_hz, rel=0.04)


@pytest.mark.parametrize(
    ("bell", "rotation"),
    [((0.85, 0.0, 0.075, 0.075), "y"), ((0.85, 0.075, 0.0, 0.075), "x"), ((0.85, 0.075, 0.075, 0.0), "none")],
)
def test_the_rotation_suits_the_noise(bell, rotation):
    assert planned(chain({"bell": bell}), 0.96).steps[1:] == (Purify(rotation=rotation, keep=0, sacrifice=0),)


def test_two_qubits_pump():
    route = chain({"f0": 0.85, "memory_qubits": 2})
    plan = planned(route, 0.933)
    assert plan.feasible and depth(plan.steps) > 2 and {step.sacrifice for step in plan.steps[1:]} == {0}


def test_options_restrict_the_space():
    route = chain({}, {}, f0=0.92, length_km=10, t2_s=0.5)
    assert {
        step.protocol for step in planned(route, 0.88, protocols=["bbpssw"]).steps if isinstance(step, Purify)
    } == {"bbpssw"}
    assert depth(planned(route, 0.88, max_rounds=0).steps) == 0


def test_the_pareto_objective_spans_the_fastest_to_the_cheapest():
    route = chain({"f0": 0.9, "loss_db": 12}, {"f0": 0.9}, {"f0": 0.93}, length_km=5)
    front = [each.predicted for each in planned(route, 0.85, "pareto").frontier]
    times, costs = [each.makespan_s for each in front], [each.raw_pairs for each in front]
    assert len(front) > 1 and times == sorted(times) and costs == sorted(costs, reverse=True)
    assert times[0] <= planned(route, 0.85, "time").predicted.makespan_s
    assert costs[-1] <= planned(route, 0.85, "cost").predicted.raw_pairs
    assert min(each.fidelity for each in front) >= 0.85


def test_the_frontier_trades_rate_for_fidelity():
    route = random_chain(random.Random(0), 3)
    front = OneAtATimePlanner(OPTIONS).frontier(route, request_for(route, 0.9))
    rates, fidelities = (
        [each.predicted.rate_hz for each in front],
        [each.predicted.fidelity for each in front],
    )
    assert len(front) > 10 and rates == sorted(rates, reverse=True) and fidelities == sorted(fidelities)
    assert all(
        path_model(route, each.steps, OPTIONS).predict(route.links, 0.9) == each.predicted for each in front
    )


def test_a_long_path_executes_as_predicted():
    route, request = chains.backbone(200)
    plan = OneAtATimePlanner(OPTIONS).plan(route, request)
    measured = simulate(route, plan.steps, OPTIONS, pairs=1000, seed=0)
    assert plan.feasible and fits(route, plan.steps)
    assert plan.predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.04)
    assert plan.predicted.fidelity == pytest.approx(measured.fidelity, abs=0.002)


def test_a_long_link_gets_tight_cut_offs_on_nested_rounds():
    gates = {"p1": 1e-4, "p2": 1e-3, "p_meas": 1e-3, "t_1q_s": 1e-6, "t_2q_s": 1e-5, "t_meas_s": 5e-6}
    route = chain(gates, length_km=55, efficiency=0.5, f0=0.9, t2_s=0.08)
    known = [
        Generate("l0"),
        Purify(rotation="none", keep=0, sacrifice=0, cutoff_s=0.00941),
        Purify(keep=1, sacrifice=1, cutoff_s=0.01097),
    ]
    rival, ours = (
        simulate(route, steps, OPTIONS, pairs=10_000, seed=0) for steps in (known, planned(route, 0.95).steps)
    )
    assert min(rival.fidelity, ours.fidelity) >= 0.9495 and ours.rate_hz >= 0.9 * rival.rate_hz
