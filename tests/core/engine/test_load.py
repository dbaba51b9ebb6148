"""Routes that are chosen together."""

import random
from collections import Counter
from itertools import product
from statistics import geometric_mean

import networkx
import pytest
from msgspec import structs

from apcd.controller import APCController
from apcd.core.engine.policy import Smoothing
from apcd.core.network.node import Node
from apcd.core.network.resource import Resource
from apcd.core.network.topology import Network
from apcd.core.planners.path import MANY_REQUESTS
from apcd.core.routing.claims import Use
from apcd.core.routing.traffic import Traffic
from apcd.tools.benchmarks.topologies import mesh
from tests.core.engine.driver import Driver, changes
from tests.core.routing.best import best_mean_share
from tests.networks import links, path, routed


def ways(*losses_db):
    """From s to t by a, by b, and so on."""
    return [
        link
        for node, loss_db in zip("abcdefgh", losses_db, strict=False)
        for link in links(f"s{node}", f"{node}t", loss_db=loss_db)
    ]


def asking(name, **more):
    return structs.replace(routed("st"), name=name, **more)


def vias(plans):
    return "".join(plan.nodes[1] for _, plan in sorted(plans.items()))


def settled(network, requests):
    """The engine and the controller must agree."""
    driver = Driver(network, requests)
    assert driver.engine.plans == driver.from_scratch()
    assert {decision.cause for decision in driver.first} == {"start"}
    return driver.engine.plans


@pytest.mark.parametrize("order", [1, -1])
def test_a_request_leaves_a_link_to_one_that_has_no_other(order):
    plans = settled(ways(3, 3.4), [asking("free"), path("sa")][::order])
    assert plans["free"].nodes == tuple("sbt")
    assert [plan.share for plan in plans.values()] == [1, 1]


@pytest.mark.parametrize(("loss_db", "expected"), [(8.5, "ab"), (9.5, "aa")])
def test_a_second_route_is_taken_if_it_has_a_quarter_of_the_rate(loss_db, expected):
    """Sharing halves two goodputs. A quarter is 6 dB."""
    assert vias(settled(ways(3, loss_db), [asking("1"), asking("2")])) == expected


def test_a_least_rate_leaves_a_route_that_overlaps_two_others_pairwise():
    """On the star no link has over 0.8 reserved, but no two of the three can work at once."""
    network = [*links("ha", "hb", "hc", loss_db=3), *links("ax", "xc", loss_db=6.5)]
    least_hz = 0.4 * APCController(network).plan(path("ahb")).predicted.rate_hz
    requests = [path("ahb", min_rate_hz=least_hz), path("bhc", min_rate_hz=least_hz)]
    plans = settled(network, [*requests, routed("ac", min_rate_hz=least_hz, weight=1000)])
    assert all(plan.predicted.goodput_hz >= least_hz for plan in plans.values())


def test_the_heavier_request_gets_the_route_that_is_not_shared():
    assert vias(settled(ways(3, 3.1), [asking("1"), asking("2"), asking("3", weight=5)])) in ("aab", "bba")


def test_more_routes_are_used_than_one_request_has_candidates():
    plans = settled(ways(*[3 + step / 10 for step in range(6)]), [asking(str(n)) for n in range(6)])
    assert sorted(vias(plans)) == list("abcdef")


@pytest.mark.parametrize(
    "equipment",
    [{"nodes": [Node(name="a", interfaces=1)]}, {"resources": [Resource(name="switch", links=("sa", "ax"))]}],
)
def test_a_route_avoids_busy_equipment(equipment):
    controller = APCController([*ways(3, 6), *links("ax")], [asking("free"), path("ax")], **equipment)
    assert controller.plan("free").nodes == tuple("sbt")


def test_a_route_avoids_a_link_that_calibrates_for_long():
    calibrating = links("sa", "at", loss_db=3, calibrate_every_s=10, calibrate_s=5)
    assert vias(settled([*calibrating, *links("sb", "bt", loss_db=4)], [asking("free")])) == "b"


def test_a_path_gives_way_to_a_newcomer_and_returns_when_it_leaves():
    driver = Driver(ways(3, 4), [asking("free")])
    driver.engine.set_request(path("sa"))
    moved = next(one for one in driver.wait(0) if one.name == "free")
    assert (moved.cause, moved.plan.nodes) == ("load", tuple("sbt"))
    driver.engine.remove_request("sa")
    driver.wait(0)
    assert vias(driver.engine.plans) == "a"


def test_a_working_route_stays_for_a_small_gain():
    driver = Driver(ways(3, 3.2), [asking("free"), path("sa")])
    driver.engine.remove_request("sa")
    assert not changes(driver.wait(0))


def test_a_route_that_was_never_a_candidate_is_found_when_its_link_improves():
    driver = Driver([*ways(9, 9, 9, 9), *links("sx", "yt"), *links("xy", loss_db=30)], [asking("free")])
    (decision,) = driver.send("xy", loss_db=0)
    assert (decision.why, decision.plan.nodes) == ("xy has become better", tuple("sxyt"))


def test_among_many_requests_those_near_a_change_look_again():
    others = [path((f"x{n}", f"y{n}"), name=f"other {n}") for n in range(MANY_REQUESTS + 1)]
    far = [structs.replace(links("xy")[0], name=one.name, nodes=one.nodes) for one in others]
    driver = Driver([*ways(3, 5, 20), *far], [*others, asking("free")])

    def via():
        driver.wait(0)
        return driver.engine.plans["free"].nodes[1]

    driver.engine.set_request(path("sa"))
    assert via() == "b"
    driver.engine.remove_request("sa")
    assert via() == "a"
    for link in ("sc", "ct"):
        driver.send(link, loss_db=1)
    assert via() == "c"


def test_a_link_may_leave_the_config_just_after_a_sample():
    engine = Driver(ways(4, 3), [asking("free")]).engine
    engine.observe("sb", {"loss_db": 1}, 1.0)
    engine.reconfigure(Network(ways(4)), [asking("free")], engine.setup.options, engine.setup.policy, 1.0)
    engine.settle(1.0)
    assert vias(engine.plans) == "a"


def test_a_least_rate_that_does_not_fit_takes_a_slower_route():
    rate_hz = settled(ways(3), [asking("1")])["1"].predicted.rate_hz
    requests = [asking("1", min_rate_hz=0.95 * rate_hz), asking("2", min_rate_hz=0.1 * rate_hz, weight=1e3)]
    plans = settled(ways(3, 12), [*requests, asking("3", min_rate_hz=0.5 * rate_hz)])
    assert vias(plans)[:2] == "ab"
    assert [plans[name].feasible for name in "123"] == [True, True, False]


def test_searches_that_run_side_by_side_do_not_all_move_to_the_same_free_route():
    engine = Driver(ways(3, 20), [asking("1"), asking("2")]).engine
    for link in ("sb", "bt"):
        engine.observe(link, {"loss_db": 3}, 0.0)
    decisions = []
    while engine.next_deadline() == float("-inf"):
        for search in (searches := engine.take_searches(1.0, 2)):
            search.run()
        for search in searches:
            engine.finish(search, 1.0)
        decisions += engine.take_decisions(1.0)
    assert len(changes(decisions)) == 1
    assert sorted(vias(engine.plans)) == ["a", "b"]


@pytest.mark.parametrize("smoothing", [{}, {"smoothing_s": Smoothing(loss_db=0)}])
def test_noise_moves_no_route_and_a_drift_moves_none_back(smoothing):
    chance, driver = random.Random(0), Driver(ways(3, 3), [asking(name) for name in "123"], **smoothing)

    def moves(drift_db):
        routes, count = {name: plan.nodes for name, plan in driver.engine.plans.items()}, Counter()
        for step, link in product(range(25), ("sa", "sb", "at", "bt")):
            loss_db = 3 + chance.gauss(0, 0.1) + drift_db * step * ("a" in link)
            for one in driver.send(link, loss_db=loss_db):
                count[one.name] += routes[one.name] != one.plan.nodes
                routes[one.name] = one.plan.nodes
        return count

    assert moves(0).total() == 0
    assert max(moves(0.5).values()) == 1
    assert vias(driver.engine.plans) == "bbb"


def test_the_tolls_of_a_traffic_add_up_to_the_same_in_any_order():
    """So they are the changes of one sum, which no circle of moves can keep raising."""
    chance, totals = random.Random(0), []
    claims = [
        [(one, chance.choice([1, 1, 0.5, 0.25])) for one in chance.sample("abcdef", 3)] for _ in range(9)
    ]
    uses = [Use(tuple(claim), chance.uniform(0.1, 9), chance.choice([0, 0.1])) for claim in claims]
    for _ in range(5):
        traffic, total = Traffic(), 0.0
        traffic.put("gone", uses[0])
        traffic = traffic.without("gone")
        for index, use in enumerate(chance.sample(uses, len(uses))):
            total += use.weight * traffic.toll(use)
            traffic.put(str(index), use)
        totals.append(total)
    assert totals == pytest.approx([totals[0]] * 5)


def test_small_networks_come_near_the_best_of_all_routes_and_timetables():
    ratios = []
    for seed in range(8):
        network, requests = mesh(3, 2, 4, 3, seed)
        controller, graph = APCController(network, requests), networkx.Graph(link.nodes for link in network)
        routes = [networkx.all_simple_paths(graph, one.source, one.destination) for one in requests]
        plans = [[controller.plan(path(nodes, 0.85, name="one")) for nodes in own] for own in routes]
        best = max(
            geometric_mean(plan.predicted.rate_hz for plan in choice)
            * best_mean_share(dict(enumerate(plan.links for plan in choice)))
            for choice in product(*plans)
        )
        ratios.append(geometric_mean(plan.predicted.goodput_hz for plan in controller.plan_all()) / best)
    assert 0.95 < min(ratios) <= max(ratios) < 1.001
