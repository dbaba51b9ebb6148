from itertools import combinations, pairwise, permutations

import pytest
from hypothesis import given, strategies as st

from apcd.controller import APCController
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.core.routing.router import Router, link_cost
from apcd.core.routing.shortlist import Shortlist
from tests import networks

PAIRS = list(combinations("sabct", 2))


def three_ways():
    """From s to t by a, b or c, best first, and a spur that no route uses."""
    quality = {"a": 0.98, "b": 0.97, "c": 0.96}
    links = [Link(name=f"{end}{via}", nodes=(end, via), f0=f0) for via, f0 in quality.items() for end in "st"]
    network = Network([*links, Link(name="spur", nodes=("t", "x"), f0=0.9)])
    return Shortlist(Router(network), "s", "t", 2), dict(network.links)


def vias(shortlist, links, **changes):
    links.update({name: links[name].updated(values) for name, values in changes.items()})
    return "".join(route.nodes[1] for route in shortlist.routes(links))


@given(st.lists(st.tuples(st.floats(0.6, 1), st.floats(0, 20), st.booleans()), min_size=10, max_size=10))
def test_candidates_are_the_cheapest_of_all_routes_that_are_up(values):
    network = Network(
        Link(name=a + b, nodes=(a, b), f0=f0, loss_db=loss_db, up=up)
        for (a, b), (f0, loss_db, up) in zip(PAIRS, values, strict=True)
    )
    every = [("s", *middle, "t") for size in range(4) for middle in permutations("abc", size)]
    hops = [[network.neighbours[a][b] for a, b in pairwise(nodes)] for nodes in every]
    costs = sorted(sum(map(link_cost, links)) for links in hops if all(link.up for link in links))
    found = Router(network).candidates("s", "t", network.links, 4, avoid_down=True)
    assert [sum(map(link_cost, route.links)) for route in found] == pytest.approx(costs[:4])


def test_only_the_links_of_candidates_are_watched():
    shortlist, links = three_ways()
    assert vias(shortlist, links, spur={"up": False}) == "ab"
    assert shortlist.links == {"sa", "ta", "sb", "tb"}


@pytest.mark.parametrize(("fault", "repair"), [({"up": False}, {"up": True}), ({"f0": 0.7}, {"f0": 0.98})])
def test_a_link_that_loses_its_place_is_watched_until_it_recovers(fault, repair):
    shortlist, links = three_ways()
    assert vias(shortlist, links) == "ab"
    assert vias(shortlist, links, sa=fault) == "bc"
    assert "sa" in shortlist.links
    assert vias(shortlist, links, sa=repair) == "ab"
    assert shortlist.links == {"sa", "ta", "sb", "tb"}


def test_a_route_beyond_the_candidates_is_found_when_they_are_all_down():
    shortlist, links = three_ways()
    assert vias(shortlist, links, sa={"up": False}, tb={"up": False}) == "c"


def test_with_no_route_up_any_link_that_returns_is_noticed():
    shortlist, links = three_ways()
    assert vias(shortlist, links, sa={"up": False}, sb={"up": False}, sc={"up": False}) == "a"
    assert vias(shortlist, links, sc={"up": True}) == "c"


def test_many_quick_links_are_found_behind_cheaper_routes_with_a_slow_one():
    slow = networks.links("sa", "sb", "sc", f0=0.99, length_km=60) + networks.links("at", "bt", "ct", f0=0.99)
    links = slow + networks.links("sx", "xy", "yz", "zt", f0=0.97)
    network = Network(links)
    cheapest = Router(network).candidates("s", "t", network.links, 3, avoid_down=True)
    assert [len(route.links) for route in cheapest] == [2, 2, 2]
    controller = APCController(links)
    every = [controller.plan(networks.path(nodes, 0.85)) for nodes in ("sat", "sbt", "sct", "sxyzt")]
    found = controller.plan(networks.routed("st", 0.85))
    assert found.nodes == tuple("sxyzt")
    assert found.predicted.goodput_hz == max(plan.predicted.goodput_hz for plan in every)


@pytest.mark.parametrize("qubits", [0, 1])
def test_a_node_that_cannot_swap_is_avoided_or_else_named(qubits):
    short, long = networks.links("sa", "at"), networks.links("sx", "xy", "yt")
    nodes = [Node(name=name, memory_qubits=qubits) for name in "sat"]
    request = networks.routed("st", 0.6)
    (route,) = Router(network := Network(short + long, nodes)).candidates(
        "s", "t", network.links, 3, avoid_down=True
    )
    assert route.nodes == tuple("sxyt")
    plan = APCController(short, nodes=nodes).plan(request)
    assert not plan.feasible and "node 'a'" in plan.reason


@pytest.mark.parametrize(
    ("worse", "better"),
    [
        ({"duty": 0.2}, {"length_km": 6}),
        ({"loss_db": 60}, {"loss_db": 60, "alpha": (0.01, 0.5)}),
        ({"loss_db": 40, "alpha": (0.3, 0.5)}, {"loss_db": 42, "alpha": (0.01, 0.5)}),
        ({"loss_db": 40, "alpha": (0.01, 0.5), "p_dark": 1e-3}, {"loss_db": 42, "alpha": (0.01, 0.5)}),
    ],
)
def test_the_cheapest_route_is_the_one_that_plans_best(worse, better):
    links = networks.links("sa", "at", **worse) + networks.links("sb", "bt", **better)
    (cheapest,) = Router(network := Network(links)).candidates("s", "t", network.links, 1, avoid_down=True)
    by_a, by_b = (APCController(links).plan(networks.path(nodes, 0.85)) for nodes in ("sat", "sbt"))
    assert by_b.predicted.goodput_hz > by_a.predicted.goodput_hz
    assert cheapest.nodes == by_b.nodes
