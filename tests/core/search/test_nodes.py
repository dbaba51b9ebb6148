"""Planning for nodes and single-click links."""

import itertools
import random

import numpy as np
import pytest

from apcd.core.models.path import node_shortfall
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.benchmarks import chains
from tests.helpers import chain, planned, request_for

CIRCUIT = PlannerOptions(gate_noise="circuit")
CLICKS = {"f0": 0.97, "alpha": (0.05, 0.5), "efficiency": 1e-3, "attempt_s": 5e-6}


def most_qubits(steps, node, nodes):
    """By playing the plan: the most that the node holds, and whether it attempts two links at once."""

    def play(index, start, end):
        step = steps[index]
        if isinstance(step, Generate):
            return int(node in (nodes[start], nodes[end])), False
        if isinstance(step, Purify):
            (a, x), (b, y) = play(step.keep, start, end), play(step.sacrifice, start, end)
            return max(a, b + (node in (nodes[start], nodes[end]))), x or y
        middle = nodes.index(step.node)
        (a, x), (b, y) = play(step.left, start, middle), play(step.right, middle, end)
        if step.node != node or step.order == "together":
            return a + b, x or y or step.node == node
        return (max(a, b + 1) if step.order == "left_first" else max(a + 1, b)), x or y

    return play(len(steps) - 1, 0, len(nodes) - 1)


@pytest.mark.parametrize("seed", range(25))
def test_plans_fit_their_nodes(seed):
    chance = random.Random(seed)
    links = chance.randint(2, 5)
    tables = [
        {"memory_qubits": chance.randint(2 if 0 < i < links else 1, 4), "interfaces": chance.choice((1, 2))}
        for i in range(links + 1)
    ]
    route = chain(*[{}] * links, tables=tables, f0=0.95, loss_db=10, t2_s=1.0, memory_qubits=8)
    planner, request = OneAtATimePlanner(CIRCUIT), request_for(route, 0.9)
    for plan in (planner.plan(route, request), *planner.frontier(route, request)):
        assert node_shortfall(route, route.tree(plan.steps)) is None
        for node, table in zip(route.nodes, tables, strict=True):
            qubits, both_at_once = most_qubits(plan.steps, node, route.nodes)
            assert qubits <= table["memory_qubits"] and not (both_at_once and table["interfaces"] == 1)


@pytest.mark.parametrize("seed", range(4))
def test_no_scanned_alpha_order_or_cutoff_beats_the_planner(seed):
    route, request = chains.colour_centres(random.Random(seed), 2)
    alphas, cutoffs = (
        np.geomspace(0.02, 0.5, 12).clip(0.02, 0.5).tolist(),
        [None, *np.geomspace(2e-3, 0.05, 8)],
    )
    to_beat = max(
        path_model(
            route,
            [
                Generate("l0", a),
                Generate("l1", b),
                Swap(node="n1", left=0, right=1, order=order, cutoff_s=cutoff),
            ],
            CIRCUIT,
        )
        .predict(route.links, request.target_fidelity)
        .goodput_hz
        for a, b, cutoff, order in itertools.product(alphas, alphas, cutoffs, ("left_first", "right_first"))
    )
    assert OneAtATimePlanner(CIRCUIT).plan(route, request).predicted.goodput_hz >= 0.99 * to_beat > 0


def test_alpha_is_as_high_as_the_target_allows():
    (step,) = planned(chain(CLICKS, memory_qubits=1), 0.8).steps
    assert step.alpha == pytest.approx(1 - 0.8 / 0.97, rel=0.01)


def test_without_a_locked_phase_only_epl_entangles():
    route = chain(CLICKS, phase_locked=False)
    plan = planned(route, 0.9)
    assert plan.feasible and plan.steps[-1].protocol == "epl"
    assert not planned(route, 0.55, protocols=("dejmps", "bbpssw")).feasible


def test_a_changed_node_is_planned_as_from_scratch():
    route, request = chains.colour_centres(random.Random(0), 4)
    planner = OneAtATimePlanner(CIRCUIT)
    before = planner.plan(route, request)
    node = route.links[0].node("n1").updated({"p2": 0.02})
    route = Route(
        route.nodes, tuple(link.with_node(node) if "n1" in link.nodes else link for link in route.links)
    )
    assert planner.plan(route, request) == OneAtATimePlanner(CIRCUIT).plan(route, request) != before


ONE_QUBIT = {"memory_qubits": 1}


@pytest.mark.parametrize(
    ("links", "middle", "target", "reason"),
    [
        ({}, {"memory_qubits": 0}, 0.6, "node 'n1' cannot swap: it has memory_qubits = 0"),
        ({}, {"p2": 0.2}, 0.8, "gate noise (worst at node 'n1')"),
        ({}, {"interfaces": 1, "t2_s": 1e-6}, 0.8, "memory decay (worst at node 'n1')"),
        ({}, {"interfaces": 1, "memory_attempts": 0.5}, 0.8, "memory_attempts (worst at node 'n1')"),
        ({"alpha": (0.2, 0.5)}, {}, 0.8, "the range of alpha"),
        ({"f0": 0.9}, {}, 0.95, "memory_qubits = 1 at node 'n0'"),
    ],
)
def test_the_reason_names_the_node_or_the_key(links, middle, target, reason):
    plan = planned(chain({}, {}, tables=(ONE_QUBIT, middle, ONE_QUBIT), **CLICKS | links), target)
    assert not plan.feasible and reason in plan.reason


def test_a_plan_in_force_fails_where_a_node_cannot_run_it():
    route = chain({}, {}, f0=0.99)
    plan, narrow = planned(route, 0.9), chain({}, {}, f0=0.99, tables=({}, {"interfaces": 1}))
    assessed = path_model(narrow, plan.steps, CIRCUIT).assess(plan, narrow.by_name)
    assert not assessed.feasible and "2 interfaces at node 'n1'" in assessed.reason
    assert planned(narrow, 0.9).steps[-1].order != "together"


@pytest.mark.parametrize(
    ("locked", "protocol", "named"), [(True, "epl", 'only "epl"'), (False, "dejmps", "phase_locked")]
)
def test_protocols_that_do_not_suit_the_links_are_named(locked, protocol, named):
    route = chain({"alpha": (0.02, 0.5), "phase_locked": locked}, {}, f0=0.97, efficiency=0.01)
    assert named in planned(route, 0.97, protocols=(protocol,)).reason
