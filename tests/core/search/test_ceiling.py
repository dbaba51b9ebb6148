"""Planning near the highest fidelity that the hardware allows."""

import random
from itertools import accumulate, product

import pytest

from apcd.core.models.path import node_shortfall
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.resource import Resource, overload, peak_load
from apcd.core.network.topology import Network
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.steps import Generate, Purify
from apcd.tools.benchmarks import chains
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain, planned, request_for

TWO_TO_ONE = ("dejmps", "bbpssw", "epl")
GOOD_GATES = {"p1": 3e-5, "p2": 3e-4, "p_meas": 3e-4, "t_2q_s": 1e-5, "t_meas_s": 5e-6, "efficiency": 0.5}


def uses_double(plan):
    return any(isinstance(step, Purify) and step.protocol == "double" for step in plan.steps)


def test_a_target_just_below_the_ceiling_is_met_and_executes():
    links = [{"length_km": km, "f0": f0} for km, f0 in ((24, 0.91), (17, 0.965), (18, 0.98))]
    route = chain(*links, t2_s=1.4, memory_qubits=3, **GOOD_GATES)
    plan = planned(route, 0.9978, protocols=TWO_TO_ONE)
    measured = simulate(route, plan.steps, PlannerOptions(), pairs=3000, seed=0)
    assert plan.feasible and measured.fidelity > 0.9978 - 2e-5
    assert measured.rate_hz > 25.0


@pytest.mark.parametrize("seed", range(3))
def test_a_lower_target_is_not_slower_and_every_plan_fits_the_memory(seed):
    route, hopeless = chains.near_ceiling(random.Random(seed), 2 + seed % 2)
    least = 1.0 - planned(route, hopeless.target_fidelity).predicted.fidelity
    plans = [planned(route, 1.0 - least * times) for times in (1.0001, 1.03, 1.08, 1.2, 1.5)]
    rates = [plan.predicted.goodput_hz for plan in plans]
    assert rates[0] > 0.0
    assert all(rate >= 0.9 * higher for rate, higher in zip(rates, accumulate(rates, max), strict=True))
    assert all(
        max(route.tree(plan.steps).link_needs.values()) <= route.links[0].memory_qubits for plan in plans
    )


@pytest.mark.parametrize("seed", range(6))
def test_exchanged_plans_fit_nodes_whose_links_share_memory(seed):
    chance = random.Random(seed)
    tables = [{"memory_qubits": chance.randint(3, 5), "p_store": 1e-4} for _ in range(4)]
    route = chain({}, {}, {}, tables=tables, length_km=10, f0=0.95, t2_s=2.0, memory_qubits=4, **GOOD_GATES)
    plan = planned(route, planned(route, 0.9999).predicted.fidelity - 1e-4)
    assert plan.feasible and not node_shortfall(route, route.tree(plan.steps))
    assert path_model(route, plan.steps, PlannerOptions()).assess(plan, route.by_name) == plan


def test_double_selection_halves_the_least_error():
    route = chain({}, f0=0.95, p2=1e-3, p_meas=1e-3, memory_qubits=4)
    plain, double = (planned(route, 0.99999, **each) for each in ({"protocols": TWO_TO_ONE}, {}))
    assert uses_double(double) and 1.0 - double.predicted.fidelity < 0.5 * (1.0 - plain.predicted.fidelity)


def test_no_two_double_selections_beat_the_search():
    route, options = chain({}, f0=0.95, p2=1e-3, p_meas=1e-3, memory_qubits=4), PlannerOptions()
    rates = []
    for turn, inner, outer, sacrifice, check in product(("x", "y", "none"), "xy", "xy", (0, 1), (0, 1)):
        steps = (
            Generate("l0"),
            Purify(rotation=turn, keep=0, sacrifice=0),
            Purify(protocol="double", rotation=inner, keep=1, sacrifice=0, check=0),
            Purify(protocol="double", rotation=outer, keep=2, sacrifice=sacrifice, check=check),
        )
        rates.append(path_model(route, steps, options).predict(route.links, 0.999).goodput_hz)
    assert planned(route, 0.999).predicted.goodput_hz >= 0.999 * max(rates) > 0.0


@pytest.mark.parametrize("lack", [{"memory_qubits": 2}, {"lacks": (("double", "n1"),)}])
def test_double_selection_is_planned_only_where_it_can_run(lack):
    route = chain({}, f0=0.95, p2=1e-3, p_meas=1e-3, memory_qubits=4)
    route = route._replace(links=(route.links[0].unchecked(lack),))
    plan = planned(route, 0.999)
    assert not plan.feasible and not uses_double(plan)


@pytest.mark.parametrize(
    ("sharing", "capacity"), [(("l0", "l1"), 1), (("l0", "l3"), 1), (("l0", "l1", "l2", "l3"), 2)]
)
def test_links_that_share_equipment_are_made_in_turn(sharing, capacity):
    free = chain({}, {}, {}, {}, length_km=10, f0=0.97, t2_s=1.0, memory_qubits=3, **GOOD_GATES)
    route = Network(free.links, (), [Resource(name="bsa", links=sharing, capacity=capacity)]).route(
        free.nodes
    )
    plan = OneAtATimePlanner(PlannerOptions()).plan(route, request_for(route, 0.95))
    assert overload(peak_load(route.tree(planned(free, 0.95).steps), route.links))
    assert plan.feasible and not overload(peak_load(route.tree(plan.steps), route.links))
