import math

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
from apcd.protocol.plans.steps import streams
from apcd.tools.benchmarks.chains import always_on_references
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
        {"t_store_s": 1e-6},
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
    steps, moved = planned(route, 0.92).steps, changed(route, 1, **values)
    measured = simulate(moved, steps, ON, pairs=30_000, seed=0)
    predictor = path_model(route, steps, ON)
    predictor.pin(route.by_name)
    monkeypatch.delattr("apcd.core.models.stream.model.settled")
    predicted = predictor.predict(moved.links, 0.0)
    assert predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.03)
    assert predicted.fidelity == pytest.approx(measured.fidelity, abs=0.001)
    assert math.isfinite(predictor.predict(changed(route, 1, loss_db=300, f0=0.0).links, 0.0).rate_hz)
