"""Equipment that links share, from the config to the testbed."""

import re
from functools import partial
from itertools import pairwise
from pathlib import Path

import pytest
from msgspec import structs

from apcd import APCController, Generate, GHZRequest, InputError, Node, PlannerOptions, Resource, Swap
from apcd.config import build_config
from apcd.core.jobs.menu import search_menu
from apcd.core.models.paper.choices import chain_steps
from apcd.core.models.registry import path_model
from apcd.core.network.topology import Network
from apcd.core.routing.claims import claim_of
from apcd.core.routing.router import Router
from apcd.daemon.switching.programs import program_of
from apcd.protocol.wire.jobs import JobOrder, JobRequest
from apcd.tools.benchmarks.turns import delivered_parts
from apcd.tools.execute.plan_file import check_runnable
from apcd.tools.rehearsal.run import rehearse
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.core.engine.driver import Driver
from tests.networks import links, path

SLOW = {"loss_db": 13, "attempt_s": 1e-3, "f0": 0.98}


def line(*shared, capacity=1, nodes=(), **values):
    resources = [Resource(name="r", links=shared, capacity=capacity)] if shared else []
    return Network(links("ab", "bc", "cd", **SLOW | values), nodes, resources)


def config(*resources, names=("ab", "bc", "cd"), **tables):
    own = [{"name": name, "nodes": list(name), **SLOW} for name in names]
    return build_config({"link": own, "resource": list(resources), **tables}, Path())


def by_hand(network, order, cutoff_s=None):
    """a to c is made together, and then joined to c-d, which is no neighbour of a-b."""
    steps = (
        *map(Generate, ("ab", "bc", "cd")),
        Swap(node="b", left=0, right=1),
        Swap(node="c", left=3, right=2, order=order, cutoff_s=cutoff_s),
    )
    route, like = network.route("abcd"), APCController(line().links.values()).plan(path("abcd", 0.6))
    return path_model(route, steps, PlannerOptions()).assess(
        structs.replace(like, steps=steps), network.links
    )


@pytest.mark.parametrize(
    ("tables", "error"),
    [
        ([{"links": ["ab", "bd"]}], "[[resource]]: links of 'r': there is no link 'bd'"),
        ([{"links": ["ab", "ab"]}], "[[resource]] 'r': links names 'ab' twice"),
        ([{"links": []}], "[[resource]] 'r': links must be a list of 1 or more"),
        ([{}], "[[resource]] 'r': links is missing"),
        ([{"links": ["ab"], "capacity": 0}], "[[resource]] 'r': capacity must be a whole number from 1"),
        ([{"links": ["ab"]}, {"links": ["bc"]}], "[[resource]]: name 'r' is given to two resources"),
    ],
)
def test_a_bad_table_names_its_key(tables, error):
    with pytest.raises(InputError, match=re.escape(error)):
        config(*({"name": "r"} | table for table in tables))


def test_a_plan_that_breaks_a_capacity_is_refused_and_the_testbed_would_notice():
    network, words = line("ab", "cd"), "attempts 2 links of resource 'r' at once, which has capacity = 1"
    plan = by_hand(network, "together")
    assert (plan.feasible, plan.reason) == (False, f"the plan {words}")
    with pytest.raises(InputError, match=words):
        check_runnable(network.route("abcd"), plan.steps, PlannerOptions())
    with pytest.raises(InputError, match="resource 'r' has capacity = 1, but ab, cd attempted at once"):
        execute(by_hand(line(), "together"), line(), network, pairs=5, seed=0)


@pytest.mark.parametrize("order", ["left_first", "right_first"])
@pytest.mark.parametrize("nodes", [(), [Node(name=name, delay_s=2e-3) for name in "ab"]])
def test_a_side_that_is_cut_off_stops_before_the_next_starts(order, nodes):
    network = line("ab", "cd", nodes=nodes, length_km=60, p_bsm=0.7)
    plan = by_hand(network, order, cutoff_s=0.02)
    assert plan.feasible
    assert (
        execute(plan, network, pairs=60, seed=1).raw_pairs > 1.2 * by_hand(network, order).predicted.raw_pairs
    )


@pytest.mark.parametrize(
    ("shared", "capacity", "orders"),
    [
        (("ab", "cd"), 1, ["together", "left_first"]),
        (("ab", "bc"), 1, ["left_first", "together"]),
        (("ab", "bc", "cd"), 1, ["left_first", "left_first"]),
        (("ab", "bc", "cd"), 2, ["together", "left_first"]),
    ],
)
def test_a_baseline_orders_just_the_swaps_that_it_must(shared, capacity, orders):
    route = line(*shared, capacity=capacity).route("abcd")
    steps = chain_steps(route, [0, 0, 0], 0)
    assert [step.order for step in steps if isinstance(step, Swap)] == orders
    check_runnable(route, steps, PlannerOptions())


def test_a_claim_is_the_part_that_the_plan_needs_at_once():
    network = line("ab", "bc", "cd", capacity=2)
    assert dict(claim_of(by_hand(network, "left_first"), network.links))["r/resource"] == 1.0
    requests = [path(name) for name in network.links]
    shares = [plan.share for plan in APCController(network.links.values(), requests).plan_all()]
    assert sum(shares) == pytest.approx(2) and min(shares) >= 0.5


def test_the_arms_of_a_ghz_state_take_turns():
    network = line("ab", "cd")
    request = GHZRequest(name="g", hub="b", leaves=("a", "d"), target_fidelity=0.6)
    plan = APCController(network.links.values()).plan(request)
    assert [arm.after for arm in plan.arms] == [None, 0]
    assert execute(plan, network, pairs=300, seed=0).rate_hz == pytest.approx(
        plan.predicted.rate_hz, rel=0.12
    )


def test_a_reload_brings_turns_and_takes_them_away():
    driver = Driver(line().links.values(), [path("ab"), path("cd")])
    engine = driver.engine
    for network, share in ((line("ab", "cd"), 0.5), (line(), 1.0)):
        engine.reconfigure(
            network, list(engine.requests.values()), PlannerOptions(), engine.setup.policy, driver.now
        )
        driver.wait(1.0)
        assert [plan.share for plan in engine.plans.values()] == pytest.approx([share] * 2)


@pytest.mark.parametrize("shared", [("ab", "bc"), ("ab", "cd")])
def test_probes_keep_to_the_capacity(shared):
    paths = [{"name": name, "nodes": list(name), "target_fidelity": 0.97} for name in shared]
    own = config({"name": "r", "links": list(shared)}, path=paths)
    result = rehearse(own, own.network, duration_s=45, seed=0)
    assert not result.problems
    assert all(sum(one.pairs for one in course.moments) > 100 for course in result.requests.values())


def test_a_job_pauses_a_path_with_which_it_shares_no_node():
    network, seen = line("ab", "cd"), []
    testbed, plan = VirtualNetwork(network, seed=0), APCController(network.links.values()).plan(path("cd"))
    testbed.start(orders(plan, network))
    Witness(testbed, "cd", plan.parties, seen.append)
    option = search_menu(Router(network), PlannerOptions(), network.links, set(), "a", "b").options[0]
    order = JobOrder(
        name="j",
        asker="a",
        request=JobRequest(partner="b", fidelity=0.9),
        phase="running",
        left_s=9,
        program=program_of(option.plan, network.links),
        whole_nodes=option.whole_nodes,
    )
    counts = [(0, 0)]
    for second, running in enumerate(([], [order], []), 1):
        for node in map(testbed.node, ("a", "b", *option.whole_nodes)):
            node.do(partial(node.machine.run_jobs, running))
        testbed.clock.run(second)
        counts.append((len(seen), testbed.lab.raw_pairs - len(seen)))
    made = [
        (path - path_before > 0, job - job_before > 0)
        for (path_before, job_before), (path, job) in pairwise(counts)
    ]
    assert made == [(True, False), (False, True), (True, False)]
    assert not testbed.lab.crowding.found


@pytest.mark.parametrize("attempt_s", [3e-3, 1e-5])
def test_paths_that_take_turns_deliver_their_predicted_goodput(attempt_s):
    assert delivered_parts(("ab", "de"), attempt_s, 2000) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(("count", "capacity"), [(3, 2), (4, 3), (5, 2), (7, 4)])
def test_links_share_a_capacity_evenly(count, capacity):
    names = ["ab", "cd", "ef", "gh", "ij", "kl", "mn"][:count]
    switch = Resource(name="r", links=tuple(names), capacity=capacity)
    plans = APCController(links(*names), map(path, names), resources=[switch]).plan_all()
    assert [plan.share for plan in plans] == pytest.approx([capacity / count] * count)
    slots = [slot for plan in plans for slot in plan.turns.slots]
    assert max(sum(a <= start + 1e-9 < b for a, b in slots) for start, _ in slots) == capacity
