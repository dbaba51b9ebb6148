import itertools
import math
import random

import pytest
from pytest import approx

from apcd.controller import APCController
from apcd.core.models.ghz.layout import memory_shortfall
from apcd.core.models.ghz.model import GHZModel
from apcd.core.models.paper.choices import static_steps
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.planners.ghz.planner import GHZPlanner
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.protocol.plans.ghz import Fuse, Stabilise
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Generate, depth
from tests.core.models.ghz.stars import NOISY, link, plan, request, star, unequal_star

both_models = pytest.mark.parametrize("model", ["operational", "paper"])


def tree(leaves, **common):
    """Every arm runs over the link from the hub to one repeater."""
    return [link("hub", "r", **common), *(link("r", str(leaf), **common) for leaf in range(leaves))]


@both_models
@pytest.mark.parametrize("target", [0.7, 0.95, 0.98])
def test_one_leaf_gets_the_plan_of_a_path(model, target):
    links = star({}, **NOISY, f0=0.93, length_km=15, t2_s=0.1, memory_noise="depolarizing")
    options = {"model": model, "gate_noise": "lumped"}
    path = PathRequest(name="path", nodes=("hub", "0"), target_fidelity=target)
    expected = APCController(links, options=PlannerOptions(**options)).plan(path).predicted
    found = plan(links, target, options=options)
    assert found.feasible and found.parties == ("hub", "0")
    assert found.predicted.fidelity == approx(expected.fidelity)
    assert found.predicted.goodput_hz == approx(expected.goodput_hz)


@both_models
@pytest.mark.parametrize(("seed", "target"), [(1, 0.8), (2, 0.88), (3, 0.93), (4, 0.9)])
def test_the_choice_is_as_good_as_every_mix_of_static_arms(model, seed, target):
    links, options = unequal_star(3, seed), PlannerOptions(model=model)
    network, asked = Network(links), request(links, target, max_passes=seed % 2)
    routes = [network.route(each.nodes) for each in links]
    best = 0.0
    for *rounds, passes in itertools.product(*[range(4)] * 3, range(asked.max_passes + 1)):
        arms = [
            Arm(nodes=r.nodes, steps=static_steps(r, "dejmps", n))
            for r, n in zip(routes, rounds, strict=True)
        ]
        steps = (*arms, Fuse(node="hub"), Stabilise(passes=passes))
        best = max(best, GHZModel(asked, routes, options, steps).plan(network.links).predicted.goodput_hz)
    assert APCController(links, options=options).plan(asked).predicted.goodput_hz >= best * 0.999 > 0


@both_models
def test_a_joint_choice_purifies_only_the_arm_where_it_pays(model):
    links = star({"f0": 0.85, "length_km": 1}, {"f0": 0.95, "length_km": 40}, **NOISY)
    joint = plan(links, 0.92, options={"model": model})
    fixed = plan(links, 0.92, arm_target_fidelity=math.sqrt(0.92), options={"model": model})
    assert [depth(arm.steps) > 0 for arm in joint.arms] == [True, False]
    assert min(fixed.predicted.arm_fidelities) >= math.sqrt(0.92)
    assert joint.predicted.goodput_hz > 1.5 * fixed.predicted.goodput_hz > 0


@pytest.mark.parametrize("f0", [0.85, 0.88, 0.93, 0.95])
def test_a_raw_pair_meets_a_target_equal_to_its_fidelity(f0):
    assert plan(star({}, f0=f0, length_km=15), f0).arms[0].steps == (Generate("hub-0"),)


@pytest.mark.parametrize("generation_time", ["expected_max", "max", "sum"])
def test_the_papers_arms_wait_as_the_links_of_its_paths_do(generation_time):
    links = star({"length_km": 20}, {"length_km": 25}, f0=0.9, efficiency=0.1, t2_s=0.05)
    options = {"model": "paper", "generation_time": generation_time}
    path = PathRequest(name="path", nodes=("0", "hub", "1"), target_fidelity=0)
    expected = APCController(links, options=PlannerOptions(**options)).plan(path).predicted
    found = plan(links, options=options).predicted
    assert found.rate_hz == approx(expected.rate_hz, rel=0.03)  # They herald over different distances.
    assert found.fidelity == approx(expected.fidelity, abs=0.01)


def test_the_papers_goodput_multiplies_the_arms_success():
    links = star({}, {}, {}, f0=0.85, attempt_s=1e-3, p_bsm=0.5)
    found = plan(links, arm_target_fidelity=0.88, options={"model": "paper"}).predicted
    one_round = 0.9**2 + 0.1**2
    assert found.success_probability == approx(one_round**3 * 0.5**2)
    assert found.goodput_hz == approx(found.success_probability / 2e-3)


@both_models
def test_arms_on_one_link_take_turns(model):
    found = plan(tree(3, f0=0.99, attempt_s=1e-3), options={"model": model})
    assert [arm.after for arm in found.arms] == [None, 0, 1]
    assert found.nodes == ("hub", "0", "1", "2", "r")
    assert found.predicted.makespan_s == approx(3e-3)


def test_a_leaf_may_be_the_repeater_of_another():
    links = [link("hub", "0", f0=0.99, attempt_s=1e-3), link("0", "1", f0=0.99, attempt_s=1e-3)]
    found = plan(links)
    assert [(arm.nodes, arm.after) for arm in found.arms] == [(("hub", "0", "1"), None), (("hub", "0"), 0)]


def test_an_arm_goes_round_a_link_that_another_needs():
    values = {"f0": 0.99, "attempt_s": 1e-3}
    links = [*tree(2, **values), link("hub", "s", **values), link("s", "1", **values)]
    assert sorted(arm.nodes for arm in plan(links).arms) == [("hub", "r", "0"), ("hub", "s", "1")]


@pytest.mark.parametrize("qubits", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("max_passes", [0, 1])
def test_stored_pairs_count_against_the_memory_of_a_shared_link(qubits, max_passes):
    links = tree(3, **NOISY, f0=0.95, memory_qubits=qubits)
    found = plan(links, 0.85, max_passes=max_passes)
    # Two stored arms and the third's pair fill three qubits.
    assert (found.predicted.rate_hz > 0) == (qubits >= 3)
    assert found.feasible or qubits < 4
    if qubits < 3:
        assert f"memory qubits on hub-r, which has {qubits}" in found.reason
    else:
        assert memory_shortfall(found, Network(links)) is None


def test_only_the_papers_model_plans_passes():
    links = star({}, {}, {}, f0=0.95, p2=1e-3, p_meas=1e-3, efficiency=0.01, memory_qubits=3)
    found = plan(links, 0.99, max_passes=2)
    assert found == plan(links, 0.99) and found.feasible and not found.predicted.estimate
    network, steps = Network(links), (*found.steps, Stabilise(passes=1))
    routes = [network.route(arm.nodes) for arm in found.arms]
    stored = GHZModel(request(links, 0.99, max_passes=2), routes, PlannerOptions(), steps)
    assert stored.plan(network.links).reason == "only the paper's model has stabiliser passes"


def test_passes_are_not_used_unless_allowed():
    links = star({}, {}, {}, f0=0.9, p2=0.01)
    assert plan(links, 0.98, max_passes=2, options={"model": "paper"}).predicted.estimate
    assert not plan(links, 0.98, options={"model": "paper"}).feasible


@both_models
def test_a_failed_link_is_routed_round_and_returned_to(model):
    ring = [link(a, b, **NOISY, f0=0.97) for a, b in [("hub", "0"), ("hub", "1"), ("0", "r"), ("r", "hub")]]
    controller = APCController(ring, [request(ring, 0.85)], PlannerOptions(model=model, candidate_routes=1))
    direct = controller.plan("ghz")
    controller.update("hub-0", up=False)
    assert controller.plan("ghz").feasible and "r-hub" in controller.plan("ghz").links
    controller.update("hub-1", up=False)
    assert controller.plan("ghz").reason == "link 'hub-1' is down, on the arm to '1'"
    assert (controller.plan("ghz").predicted.rate_hz, controller.plan("ghz").predicted.makespan_s) == (
        0,
        None,
    )
    for name in ("hub-0", "hub-1"):
        controller.update(name, up=True)
    assert controller.plan("ghz") == direct


def test_a_noisy_direct_arm_is_kept_when_the_other_makes_up_for_it():
    direct = [link("hub", leaf, f0=f0, memory_qubits=1) for leaf, f0 in [("0", 0.99), ("1", 0.92)]]
    detour = [link(a, b, f0=0.99, length_km=100, memory_qubits=1) for a, b in [("hub", "r"), ("r", "1")]]
    found = APCController(direct + detour).plan(request(direct, 0.9))
    assert set(found.links) == {"hub-0", "hub-1"}
    assert found.predicted.fidelity == approx(0.99 * 0.92 + 0.01 * 0.08 / 9)


@pytest.mark.parametrize("seed", range(12))
def test_spare_links_never_make_a_star_worse(seed):
    draw = random.Random(seed)
    pairs = [("hub", "0"), ("hub", "1"), ("hub", "2"), ("0", "1"), ("1", "2")]
    common = {"t2_s": 0.1, "memory_qubits": 2, "p2": 1e-3}
    links = [
        link(*pair, f0=draw.uniform(0.9, 0.99), length_km=draw.uniform(5, 40), **common) for pair in pairs
    ]
    asked = request(links[:3], 0.82)
    plain, meshed = (APCController(some).plan(asked).predicted.goodput_hz for some in (links[:3], links))
    assert meshed >= plain > 0


@both_models
def test_replanning_equals_planning_from_scratch(model):
    links = [*unequal_star(2, 5, memory_qubits=3), link("1", "2", **NOISY, f0=0.95)]
    asked, options, draw = request(links, 0.85, max_passes=1), PlannerOptions(model=model), random.Random(2)
    controller, seen = APCController(links, [asked], options), set()
    for _ in range(8):
        controller.update(draw.choice(links).name, f0=draw.uniform(0.85, 0.99), loss_db=draw.uniform(0, 6))
        assert controller.plan("ghz") == APCController(controller.links.values(), [asked], options).plan(
            "ghz"
        )
        seen.add(controller.plan("ghz").steps)
    assert len(seen) > 2


@both_models
def test_a_plan_is_assessed_on_new_values(model):
    network = Network(unequal_star(3, 6))
    asked = request(network.links.values(), 0.85)
    planner = GHZPlanner(asked, Router(network), PlannerOptions(model=model))
    found = planner.plan(network.links)
    assert planner.assess(found, network.links) == found
    worse = planner.assess(found, network.links | {"hub-1": network.links["hub-1"].updated({"f0": 0.6})})
    assert worse.steps == found.steps and worse.predicted.goodput_hz == 0
    assert "the weakest is the arm to '1'" in worse.reason


@pytest.mark.parametrize(
    ("common", "values", "words"),
    [
        ({"f0": 0.45}, {}, "limited by the arms"),
        (
            {"f0": 0.99, "p2": 0.01},
            {"options": {"model": "paper", "min_link_fidelity": 0.999}},
            "min_link_fidelity",
        ),
        ({"f0": 1.0, "p2": 0.05}, {}, "gate noise"),
        ({"f0": 1.0, "t2_s": 1e-3, "length_km": 30}, {}, "memory decay"),
        ({"f0": 0.97, "p2": 0.02}, {"arm_target_fidelity": 0.999}, "below arm_target_fidelity 0.999"),
    ],
)
def test_an_infeasible_plan_names_its_limit(common, values, words):
    found = plan(star({}, {}, {}, **common), 0.95, **values)
    assert not found.feasible and found.predicted.goodput_hz == 0
    assert words in found.reason


@both_models
@pytest.mark.parametrize(
    "values",
    [
        {"f0": 0.0},
        {"f0": 0.25},
        {"f0": 1.0},
        {"f0": 0.9, "loss_db": 300, "efficiency": 1e-12, "attempt_s": 1e9},
        {"f0": 0.9, "t2_s": 1e-15},
        {"f0": 0.9, "p_bsm": 1e-12},
        {"f0": 0.9, "p1": 1, "p2": 1, "p_meas": 1},
    ],
)
@pytest.mark.filterwarnings("error")
def test_extreme_links_give_finite_plans(model, values):
    found = plan(star({}, {}, {}, **values), 0.9, max_passes=16, options={"model": model})
    assert 0 <= found.predicted.fidelity <= 1 + 1e-12
    assert 0 <= found.predicted.rate_hz < math.inf and found.predicted.raw_pairs < math.inf
    assert found.feasible == (found.predicted.fidelity >= 0.9)


@both_models
@pytest.mark.filterwarnings("error")
def test_the_largest_star_plans(model):
    links = star(*[{}] * 255, f0=0.99, loss_db=3, memory_qubits=3)
    found = plan(links, 0.5, options={"model": model, "max_rounds": 2})
    assert found.feasible and len(found.arms) == 255


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"leaves": ["0", "0"]}, "leaves names '0' twice"),
        ({"leaves": ["0", "hub"]}, "leaves names the hub 'hub'"),
        ({"leaves": []}, "leaves must be a list of 1 or more items"),
        ({"leaves": "0"}, "leaves must be a list"),
        ({"leaves": ["0", "y"]}, "there is no route from 'hub' to 'y'"),
        ({"hub": "Hub"}, "no link ends at node 'Hub'; did you mean 'hub'"),
        ({"max_passes": -1}, "max_passes must be a whole number from 0 to 16"),
        ({"target_fidelity": 95}, "target_fidelity must be a number from 0 to 1"),
    ],
)
def test_a_bad_request_names_its_cause(values, words):
    with pytest.raises(InputError, match=words):
        plan([*star({}, {}, f0=0.9), link("x", "y", f0=0.9)], **values)
