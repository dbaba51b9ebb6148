import math
from itertools import combinations

import pytest
from msgspec import structs

from apcd.core.models.honours import streaming_obstacle
from apcd.core.models.path import node_shortfall
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.search.route import RoutePlanner
from apcd.core.search.streaming.always_on import best_always_on
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap, has_cutoffs, streams
from apcd.tools.benchmarks.chains import always_on_references
from apcd.tools.benchmarks.local_search import improved
from apcd.tools.simulator.execution import simulate
from tests.streams import chain

ON, OFF = PlannerOptions(streaming=True), PlannerOptions()
FIBRE = {"length_km": 20, "efficiency": 0.3, "t2_s": 2.0, "p2": 0.001}


def planned(route, target, options=ON, **more):
    request = PathRequest(name="p", nodes=route.nodes, target_fidelity=target, **more)
    return RoutePlanner(options).plan(route, request)


def changed(route, position, **values):
    links = list(route.links)
    links[position] = structs.replace(links[position], **values)
    return Route(route.nodes, tuple(links))


def with_node(route, node):
    links = [link.with_node(node) if node.name in link.nodes else link for link in route.links]
    return Route(route.nodes, tuple(links))


def test_one_pair_at_a_time_comes_when_any_mode_heralds():
    route = chain(1, loss_db=10, attempt_s=1e-3, modes=4)
    plan = planned(route, 0.9, OFF)
    assert plan.predicted.rate_hz == pytest.approx(1000 * (1 - 0.9**4))
    assert simulate(route, plan.steps, OFF, pairs=20_000, seed=0).rate_hz == pytest.approx(343.9, rel=0.02)


def test_modes_multiply_the_rate_of_a_link_that_is_all_but_dark():
    rates = [planned(chain(1, loss_db=200, modes=modes), 0.9, OFF).predicted.rate_hz for modes in (1, 8)]
    assert rates[1] / rates[0] == pytest.approx(8)


def test_modes_leave_room_for_the_pairs_that_wait_for_a_round():
    route = with_node(chain(2, **FIBRE, modes=8), Node(name="b", memory_qubits=9))
    plan = planned(route, 0.95, OFF)
    assert plan.feasible and node_shortfall(route, route.tree(plan.steps)) is None
    assert max(route.tree(plan.steps).link_needs.values()) == 4
    assert plan.predicted.rate_hz > 2 * planned(chain(2, **FIBRE), 0.95, OFF).predicted.rate_hz


@pytest.mark.parametrize(
    ("values", "error"), [({"modes": 257}, "256"), ({"modes": 2, "alpha": (0.1, 0.2)}, "has one mode")]
)
def test_modes_past_their_limits_are_refused(values, error):
    with pytest.raises(InputError, match=error):
        Link(name="ab", nodes=("a", "b"), f0=0.9, efficiency=0.01, **values)


@pytest.mark.parametrize("index", [1, 2, 6, 10])
def test_a_plan_executes_as_predicted_and_keeps_up_with_another_simulators_always_on_policy(index):
    (route, request), rate_hz = always_on_references()[index]
    plan = RoutePlanner(ON).plan(route, request)
    measured = simulate(route, plan.steps, ON, pairs=20_000, seed=0)
    assert measured.rate_hz > 0.97 * rate_hz and measured.fidelity >= request.target_fidelity
    assert plan.predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.03)
    assert plan.predicted.fidelity == pytest.approx(measured.fidelity, abs=0.002)


def test_the_slow_link_is_spared_the_rounds_that_the_always_on_policy_gives_it():
    route = changed(chain(3, **FIBRE), 1, efficiency=0.03)
    uniform = path_model(route, best_always_on(route, ON, 0.93), ON).predict(route.links, 0.93)
    assert planned(route, 0.93).predicted.goodput_hz > 1.8 * uniform.goodput_hz > 0


def unequal(t2_s):
    route = chain(5, **FIBRE | {"t2_s": t2_s, "length_km": 10, "memory_qubits": 5, "modes": 3})
    for position, (f0, efficiency) in enumerate(
        [(0.95, 0.8), (0.98, 0.4), (0.94, 0.9), (0.98, 0.2), (0.96, 0.15)]
    ):
        route = changed(route, position, f0=f0, efficiency=efficiency)
    return route


@pytest.mark.parametrize("gate_noise", ["circuit", "lumped"])
def test_a_local_search_gains_little_on_a_plan_and_much_on_the_always_on_policy(gate_noise):
    route, options = unequal(0.03), structs.replace(ON, gate_noise=gate_noise)
    plan, uniform = planned(route, 0.85, options), best_always_on(route, options, 0.85)

    def goodput_hz(steps):
        return path_model(route, steps, options).predict(route.links, 0.85).goodput_hz

    own, other = (goodput_hz(improved(route, options, 0.85, each, 120)) for each in (plan.steps, uniform))
    assert plan.predicted.goodput_hz > 0.95 * max(own, other) and other > 1.1 * goodput_hz(uniform)


def test_a_higher_target_is_not_much_faster_and_a_question_has_one_answer():
    route, targets = unequal(0.03), (0.84, 0.85, 0.86, 0.87, 0.88)
    plans = [planned(route, target) for target in targets]
    rates = [plan.predicted.goodput_hz for plan in plans]
    assert all(plan.streams for plan in plans) and all(a > 0.9 * b for a, b in combinations(rates, 2))
    planner, request = RoutePlanner(ON), PathRequest(name="p", nodes=route.nodes, target_fidelity=0.9)
    planner.plan(route, request)
    assert planner.plan(route, structs.replace(request, target_fidelity=0.84)) == plans[0]


@pytest.mark.parametrize("more", [{"cutoffs": False}, {"protocols": ("bbpssw", "double")}, {"max_rounds": 0}])
def test_a_stream_keeps_to_the_planners_options(more):
    options = structs.replace(ON, **more)
    plan = planned(unequal(0.1), 0.84 if options.max_rounds else 0.8, options)
    assert plan.feasible and plan.streams and (options.cutoffs or not has_cutoffs(plan.steps))
    used = {step.protocol for step in plan.steps if isinstance(step, Purify)}
    assert used == ({options.repeatable_protocols[0]} if options.max_rounds else set())


def test_short_lived_memories_get_small_buffers():
    plan = planned(chain(2, **FIBRE | {"t2_s": 0.05}, memory_qubits=32), 0.9)
    assert plan.feasible and streams(plan.steps)
    assert plan.steps[-1].cutoff_s or max(plan.steps[0].qubits) < 8


def test_a_stream_fits_the_memory_that_two_links_share():
    route = with_node(chain(2, **FIBRE), Node(name="b", memory_qubits=7))
    plan = planned(route, 0.9)
    assert plan.feasible and plan.steps[0].qubits[1] + plan.steps[1].qubits[0] == 7


def test_with_two_qubits_in_a_node_one_pair_at_a_time_wins():
    route = chain(2, **FIBRE, memory_qubits=1)
    assert planned(route, 0.9) == planned(route, 0.9, OFF)


@pytest.mark.parametrize(
    "values",
    [
        {"interfaces": 1},
        {"memory_attempts": 1e5},
        {"p_store": 1e-4},
        {"decay_exponent": 2},
    ],
)
def test_hardware_that_streams_cannot_honour_is_named_and_gets_one_pair_at_a_time(values):
    route = with_node(chain(2, **FIBRE), Node(name="b", **values))
    assert planned(route, 0.9) == planned(route, 0.9, OFF)
    assert f"node 'b' sets {next(iter(values))}" in streaming_obstacle(route)
    stream = planned(chain(2, **FIBRE), 0.9)
    assert "cannot stream" in path_model(route, stream.steps, ON).assess(stream, route.by_name).reason


def test_the_other_objectives_and_the_frontier_have_streams_too():
    route = chain(2, **FIBRE)
    on, off = (planned(route, 0.6, each, objective="secret_key").predicted for each in (ON, OFF))
    assert on.secret_key_hz > 1.3 * off.secret_key_hz
    assert streams(planned(route, 0.95, objective="pareto").frontier[0].steps)
    request = PathRequest(name="p", nodes=route.nodes, target_fidelity=0.9)
    frontier = RoutePlanner(ON).frontier(route, request)
    fidelities = [each.predicted.fidelity for each in frontier]
    assert streams(frontier[0].steps) and fidelities == sorted(fidelities)


@pytest.mark.parametrize("values", [{"loss_db": 4.3}, {"f0": 0.96}, {"t2_s": 0.7}, {"p2": 0.004}])
def test_a_pinned_stream_follows_new_values_without_another_run(values, monkeypatch):
    route = chain(3, **FIBRE | {"t2_s": 1.0})
    steps = [Generate("ab", qubits=(7, 7)), Purify(keep=0, sacrifice=0), Generate("bc", qubits=(4, 4))]
    steps += [Generate("cd", qubits=(7, 8)), Purify(keep=3, sacrifice=3), Swap(node="c", left=2, right=4)]
    steps, moved = [*steps, Swap(node="b", left=1, right=5, asap=True)], changed(route, 1, **values)
    measured = simulate(moved, steps, ON, pairs=30_000, seed=0)
    predictor = path_model(route, steps, ON)
    predictor.pin(route.by_name)
    monkeypatch.delattr("apcd.core.models.stream.model.settled")
    predicted = predictor.predict(moved.links, 0.0)
    assert predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.03)
    assert predicted.fidelity == pytest.approx(measured.fidelity, abs=0.001)
    assert math.isfinite(predictor.predict(changed(route, 1, loss_db=300, f0=0.0).links, 0.0).rate_hz)
