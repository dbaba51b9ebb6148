"""What holds under both models: incremental planning, reasons, and the edges of the input ranges."""

import math
import random
from itertools import product

import msgspec
import pytest
from hypothesis import given, settings, strategies as st

from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import depth
from apcd.tools.benchmarks import chains
from tests.helpers import chain, planned, request_for
from tests.random_plans import random_chain

MODELS = ("operational", "paper")
OBJECTIVES = ("goodput", "time", "cost", "pareto", "secret_key")

updates = st.one_of(
    st.fixed_dictionaries({"f0": st.floats(0.85, 1)}),
    st.fixed_dictionaries({"loss_db": st.floats(0, 10), "p2": st.floats(0, 0.003)}),
    st.fixed_dictionaries({"t2_s": st.floats(0.5, 10)}),
    st.fixed_dictionaries({"up": st.sampled_from([True, True, False])}),
)


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=15)
@given(
    length=st.sampled_from([1, 2, 4, 18, 70]),
    changes=st.lists(
        st.tuples(st.integers(0, 99), updates, st.sampled_from([0.7, 0.72, 0.85])), min_size=2, max_size=5
    ),
    objective=st.sampled_from(OBJECTIVES),
)
def test_incremental_planning_equals_planning_from_scratch(model, length, changes, objective):
    route = random_chain(random.Random(length), length, t2_s=5.0, memory_qubits=4, p2=1e-4)
    planner, links = OneAtATimePlanner(PlannerOptions(model=model)), list(route.links)
    for position, values, target in changes:
        links[position % length] = links[position % length].updated(values)
        route = Route(route.nodes, tuple(links))
        assert planner.plan(route, request_for(route, target, objective=objective)) == planned(
            route, target, objective, model=model
        )


@pytest.mark.parametrize("model", MODELS)
def test_a_change_costs_about_log_length_spans_and_a_new_target_one(model):
    route, _ = chains.backbone(256)
    planner = OneAtATimePlanner(PlannerOptions(model=model))

    def spans_for(route, target):
        before = planner.spans_searched
        planner.plan(route, request_for(route, target))
        return planner.spans_searched - before

    assert spans_for(route, 0.85) > 30
    assert spans_for(route, 0.85) == 0
    assert spans_for(route, 0.86) == 1
    links = list(route.links)
    links[100] = links[100].updated({"f0": 0.95})
    assert 1 < spans_for(Route(route.nodes, tuple(links)), 0.86) <= 1 + math.log2(256)


@pytest.mark.parametrize("model", MODELS)
def test_a_planner_may_be_given_another_route(model):
    planner = OneAtATimePlanner(PlannerOptions(model=model))
    for length in (4, 2, 3, 3):
        route = random_chain(random.Random(length), length)
        assert planner.plan(route, request_for(route, 0.8)) == planned(route, 0.8, model=model)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("weak", "named"),
    [
        ({"p2": 0.15}, "gate noise"),
        ({"t2_s": 2e-4}, "memory decay"),
        ({"f0": 0.45}, "raw fidelity"),
        ({"up": False}, "is down"),
    ],
)
def test_the_reason_names_the_limit_and_the_link(model, weak, named):
    plan = planned(chain({}, weak, f0=0.92, length_km=15, t2_s=10.0, p2=1e-4), 0.93, model=model)
    assert not plan.feasible and plan.predicted.goodput_hz == 0.0
    assert "'l1'" in plan.reason
    assert [
        limit for limit in ("gate noise", "memory decay", "raw fidelity", "is down") if limit in plan.reason
    ] == [named]


def test_the_reason_names_what_restricts_purification():
    assert "memory_qubits = 1" in planned(chain({"f0": 0.9, "memory_qubits": 1}), 0.95).reason
    assert "max_rounds = 1" in planned(chain({"f0": 0.9}), 0.99, max_rounds=1).reason
    assert "no secret key" in planned(chain({"f0": 0.8, "memory_qubits": 1}), 0.5, "secret_key").reason


def test_diagnosis_can_be_put_off():
    route = chain({"f0": 0.9, "p2": 0.05})
    planner, request = OneAtATimePlanner(PlannerOptions()), request_for(route, 0.99)
    assert "gate noise" not in planner.plan(route, request, diagnose=False).reason
    assert planner.plan(route, request) == planned(route, 0.99)


@pytest.mark.parametrize("model", MODELS)
def test_a_kept_plan_is_assessed_on_new_values(model):
    route = chain({}, {}, f0=0.97, length_km=10, t2_s=1.0)
    plan = planned(route, 0.9, model=model)
    predictor = path_model(route, plan.steps, PlannerOptions(model=model))
    for values, named in (
        ({"t2_s": 1e-4}, "memory decay"),
        ({"f0": 0.8}, "raw fidelity"),
        ({"up": False}, "down"),
    ):
        assessed = predictor.assess(plan, route.by_name | {"l0": route.links[0].updated(values)})
        assert not assessed.feasible and assessed.predicted.goodput_hz == 0.0 and named in assessed.reason
        assert predictor.assess(assessed, route.by_name) == plan


EDGES = [
    {"f0": 0.0},
    {"f0": 0.25},
    {"f0": 0.5},
    {"f0": 1.0},
    {"f0": None, "bell": (0.5, 0.5, 0.0, 0.0)},
    {"f0": None, "bell": (0.0, 0.0, 0.0, 1.0)},
    {"length_km": 0.0},
    {"loss_db": 0.0},
    {"loss_db": 60.0},
    {"loss_db": 300.0, "efficiency": 1e-12, "attempt_s": 1e9},
    {"attempt_s": 1e-15},
    {"t2_s": 1e-6},
    {"t2_s": 1e-15, "memory_noise": "dephasing"},
    {"t2_s": math.inf},
    {"p1": 1.0, "p2": 1.0, "p_meas": 1.0},
    {"p_bsm": 1e-12},
    {"memory_qubits": 1},
    {"t_2q_s": 1e9},
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("edge", EDGES, ids=str)
def test_the_edges_give_sound_plans(model, edge):
    usual = {"f0": 0.95, "length_km": 5.0, "t2_s": 0.5, "memory_qubits": 3}
    routes = [chain(edge, **usual), chain(edge, edge, edge, **usual), chain({}, edge, **usual)]
    for route, (target, objective) in product(
        routes, zip((0.0, 0.9, 0.96, 1.0, 0.5), OBJECTIVES, strict=True)
    ):
        plan = planned(route, target, objective, model=model)
        predicted = plan.predicted
        # JSON has no NaN or infinity, so a plan that held one would not come back.
        assert msgspec.json.decode(msgspec.json.encode(plan), type=Plan) == plan
        assert (
            sum(predicted.bell) == pytest.approx(1) and min(predicted.bell) >= 0 and predicted.raw_pairs >= 1
        )
        assert plan.feasible == (predicted.goodput_hz > 0) == (plan.reason is None)
        assert plan.feasible or target > 0
        assert model == "paper" or max(route.tree(plan.steps).link_needs.values()) <= 3


@pytest.mark.parametrize("model", MODELS)
def test_ideal_hardware_needs_no_purification(model):
    plan = planned(chain({}, {}, {}, f0=1.0, attempt_s=1e-3), 1.0, model=model)
    assert plan.feasible and depth(plan.steps) == 0
    assert plan.predicted.rate_hz == pytest.approx(1000)


def test_a_plan_too_slow_for_floats_never_delivers():
    route = chain(*[{}] * 2000, f0=0.99, p_bsm=0.5)
    left_to_right = path_model(route, static_steps(route, "dejmps", 0), PlannerOptions()).predict(
        route.links, 0.0
    )
    assert (left_to_right.rate_hz, left_to_right.makespan_s) == (0.0, None)
    assert planned(route, 0.0, max_rounds=0).feasible
