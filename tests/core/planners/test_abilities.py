"""Plans within what the nodes say they can do, judged by the checks that the daemon and the nodes make."""

import random
from types import SimpleNamespace

import pytest
from msgspec import structs

from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.honours import check_options
from apcd.core.network.abilities import within
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.protocol.operations import FEATURES, features
from apcd.protocol.runtime.refusal import refusal
from apcd.protocol.wire.measuring import Abilities
from apcd.tables import build
from apcd.tools.testbed.network import orders
from tests.networks import links, path, routed

ALL = frozenset(FEATURES)
CLICK = {"alpha": (0.05, 0.4), "efficiency": 0.01}
STAR = GHZRequest(name="star", hub="a", leaves=("c", "d"), target_fidelity=0.9)


def planned(request, network, **options):
    planner = planner_for(request, Router(network), PlannerOptions(**options))
    return planner, planner.plan(network.links)


def used(plan, network):
    return {part.node: set(features(part.operations)) for part in orders(plan, network)}


def test_nodes_that_change_nothing_leave_the_network_itself():
    network = Network(links("ab", "bc"), [Node(name="b", memory_qubits=4)])
    said = {"a": Abilities(links=("ab",)), "b": Abilities(memory_qubits=9), "z": Abilities(interfaces=1)}
    assert within(network, said, {"a": ALL, "b": ALL - {"alpha", "epl", "modes"}}) is network


@pytest.mark.parametrize(
    ("given", "has", "modes"),
    [({}, (4, 6), 4), ({}, (4,), 1), ({"modes": 3}, (4, 6), 3), ({"modes": 3}, (2,), 2), (CLICK, (4, 4), 1)],
)
def test_modes(given, has, modes):
    said = {node: Abilities(modes={"ab": count}) for node, count in zip("ab", has, strict=False)}
    assert within(Network(links("ab", **given)), said, {}).links["ab"].modes == modes


def test_a_link_that_a_device_lacks_is_never_used():
    configured = Network(links("ab", "bc", "ac", "ad"))
    network = within(configured, {"c": Abilities(links=("bc",)), "d": Abilities(links=())}, {})
    assert planned(routed("ac"), network)[1].nodes == ("a", "b", "c") and network.links["ac"].up
    for request in (
        path("ad"),
        routed("ad"),
        STAR,
        CVRequest(name="cv", link="ad", squeezing=0.5, target_fidelity=0.5),
    ):
        planner, plan = planned(request, network)
        before = planned(request, configured)[1]
        assert "the device of node 'd' has no link 'ad'" in plan.reason and plan.predicted.rate_hz == 0
        assert not planner.still_fits(before) and not planner.assess(before, network.links).feasible


@pytest.mark.parametrize(
    ("feature", "values", "target"),
    [
        ("stream", {}, 0.93),
        ("modes", {"modes": 3, "efficiency": 0.01}, 0.93),
        ("epl", CLICK | {"f0": 1.0, "alpha": (0.2, 0.4)}, 0.99),
    ],
)
def test_a_plan_does_without_what_an_agent_cannot_run(feature, values, target):
    configured = Network(links("ab", "bc", **values))
    network = within(configured, {}, {"a": ALL - {feature}})
    request, options = path("abc", target), {"streaming": feature == "stream"}
    before, (planner, plan) = planned(request, configured, **options)[1], planned(request, network, **options)
    assert feature in used(before, configured)["a"] and not planner.still_fits(before)
    assert feature not in used(plan, network)["a"] and planner.still_fits(plan) and plan.feasible


def test_one_interface_needs_every_agent_to_know_order():
    configured = Network(links("ab", "bc", "cd"), [Node(name="b", interfaces=1)])
    planner, plan = planned(path("abcd"), within(configured, {}, {"d": ALL - {"order"}}))
    assert plan.reason == "node 'b' has 1 interface, but the agent of node 'd' cannot run order"
    assert not planner.still_fits(planned(path("abcd"), configured)[1])


def test_no_node_refuses_a_plan_within_its_abilities():
    rng, feasible = random.Random(1), 0
    for _ in range(40):
        network = Network(links("ab", "bc", "ad", f0=0.98, **rng.choice([{}, {}, CLICK])))
        said = {
            node: Abilities(
                memory_qubits=rng.choice([None, 2, 3, 6]),
                interfaces=rng.choice([None, None, 1]),
                modes={name: rng.choice([1, 3]) for name in network.links},
            )
            for node in "abcd"
        }
        can_run = {node: frozenset(each for each in FEATURES if rng.random() < 0.85) for node in "abcd"}
        network = within(network, said, can_run)
        planner, plan = planned(rng.choice([path("dabc", 0.93), STAR]), network, streaming=rng.random() < 0.2)
        if plan.feasible:
            feasible += 1
            needs = used(plan, network)
            order = {"order"} & set().union(*needs.values())
            assert planner.still_fits(plan) and planner.assess(plan, network.links).feasible
            for part in orders(plan, network):
                assert needs[part.node] | order <= can_run[part.node]
                device = SimpleNamespace(**structs.asdict(said[part.node]))
                assert refusal(part.program, part.node, device) is None
    assert feasible >= 10


def test_the_papers_model_is_not_refused_for_a_devices_limits():
    configured = Network(links("ab", "bc"))
    network = within(configured, {"b": Abilities(memory_qubits=2, interfaces=1)}, {})
    check_options(PlannerOptions(model="paper"), network)
    planner, plan = planned(path("abc"), network, model="paper")
    assert plan == planned(path("abc"), configured, model="paper")[1]
    assert planner.assess(plan, network.links).feasible
    down = network.links | {"ab": network.links["ab"].updated({"up": False})}
    star = planned(structs.replace(STAR, leaves=("b", "c"), target_fidelity=0.8), network, model="paper")
    assert star[1].feasible and not star[0].plan(down).feasible and not planner.plan(down).feasible


def test_ends_with_one_interface_still_stream():
    network = within(Network(links("ab", "bc")), dict.fromkeys("ac", Abilities(interfaces=1)), {})
    assert planned(path("abc"), network, streaming=True)[1].streams


def test_a_config_cannot_give_these_facts():
    with pytest.raises(InputError, match="unknown key 'from_device'"):
        build(Node, {"name": "a", "from_device": ["interfaces"]})
