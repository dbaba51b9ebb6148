"""Routes and shared links, as the engine runs them."""

import json
import math
from collections import Counter
from itertools import combinations

import msgspec
import pytest
from hypothesis import given, settings, strategies as st
from msgspec import structs

from apcd.core.models.ghz.request import GHZRequest
from apcd.protocol.plans.plan import Plan
from tests.core.engine.driver import Driver, changes
from tests.core.engine.starlight import starlight
from tests.daemon_process import DaemonProcess, wait_until
from tests.helpers import run_apcd
from tests.networks import links, path, routed


def diamond(**policy):
    """From s to t by a, or by b with a decibel more loss."""
    return Driver([*links("sa", "at", loss_db=3), *links("sb", "bt", loss_db=4)], [routed("st")], **policy)


def via(driver):
    return "".join(driver.plan.nodes[1:-1])


def test_the_route_is_chosen_by_goodput_and_not_by_hops():
    assert via(Driver([*links("st", loss_db=20), *links("sa", "at")], [routed("st")])) == "a"
    assert via(Driver([*links("st", loss_db=2), *links("sa", "at")], [routed("st")])) == ""


def test_a_path_moves_at_once_when_a_link_fails_and_back_when_it_returns():
    driver = diamond(hold_down_s=10)
    (decision,) = driver.send("at", up=False)
    assert (decision.cause, decision.plan.feasible, via(driver)) == ("link_down", True, "b")
    driver.send("at", up=True)
    assert via(driver) == "b"
    driver.wait(10)
    assert via(driver) == "a"


def test_a_path_moves_only_to_a_route_that_is_clearly_better():
    driver = diamond()
    for link in ("sb", "bt"):
        assert not changes(driver.send(link, loss_db=2.8))
    for link in ("sb", "bt"):
        driver.send(link, loss_db=1)
    assert via(driver) == "b"


def test_a_reason_names_a_link_of_the_route_if_one_has_moved():
    driver = diamond()
    driver.send("sb", loss_db=1)
    (decision,) = driver.send("bt", loss_db=1)
    assert decision.why == "bt loss_db went from 4 to 1, on a route that was not in use"
    for link, loss_db in (("sa", 3.5), ("bt", 9)):
        driver.engine.observe(link, {"loss_db": loss_db}, 0.0)
    (decision,) = driver.wait(0)
    assert decision.why == "bt loss_db went from 1 to 9"


def test_when_every_candidate_is_down_a_further_route_is_found():
    ways = [links(f"s{node}", f"{node}t", loss_db=loss_db) for loss_db, node in enumerate("abcde")]
    driver = Driver([link for way in ways for link in way], [routed("st")])
    assert driver.searches("se", f0=0.96) == 0
    for node in "abcd":
        driver.engine.observe(f"s{node}", {"up": False}, 0.0)
    driver.wait(0)
    assert (via(driver), driver.plan.feasible) == ("e", True)
    driver.send("se", up=False)
    assert not driver.plan.feasible
    driver.send("sd", up=True)
    assert (via(driver), driver.plan.feasible) == ("d", True)


def test_an_infeasible_path_takes_no_share():
    driver = Driver(links("ab", "bc"), [path("ab"), path("abc", weight=3)])
    alone = driver.engine.plans["ab"].predicted.rate_hz
    assert driver.engine.plans["ab"].predicted.goodput_hz == pytest.approx(alone / 4)
    driver.send("bc", f0=0.3)
    assert [(plan.share, plan.predicted.goodput_hz) for plan in driver.engine.plans.values()] == [
        (1, pytest.approx(alone)),
        (0, 0),
    ]


def load(plans):
    total = Counter()
    for plan in plans.values():
        total.update(dict.fromkeys(plan.links, plan.share))
    return total


def as_toml(heading, value):
    fields = {
        key: item
        for key, item in structs.asdict(value).items()
        if item not in (None, (None, None), (), math.inf)
    }
    return f"[[{heading}]]\n" + "".join(f"{key} = {json.dumps(item)}\n" for key, item in fields.items())


def test_a_daemon_serves_the_36_pairs_of_starlight_around_a_failed_link(tmp_path):
    network, requests = starlight()
    config = "".join([*(as_toml("link", link) for link in network), *(as_toml("path", r) for r in requests)])
    failing = "UChicago_PME-Argonne_1"
    with DaemonProcess(tmp_path, config) as daemon:

        def served(*, using_it):
            plans = {name: msgspec.convert(update.plan, Plan) for name, update in daemon.snapshot().items()}
            all_feasible = [plan.feasible for plan in plans.values()] == [True] * 36
            return all_feasible and (failing in load(plans)) == using_it and plans

        wait_until(lambda: served(using_it=True))
        daemon.send(failing, up=False)
        assert max(load(wait_until(lambda: served(using_it=False))).values()) <= 1 + 1e-9


def test_a_daemon_and_an_explanation_follow_the_route_in_use_and_name_the_limit(tmp_path):
    network = [*links("sa", "at", loss_db=3), *links("sb", "bt", loss_db=4)]
    requests = [routed("st"), path("sa"), path("sa", name="again")]
    config = "".join([*(as_toml("link", link) for link in network), *(as_toml("path", r) for r in requests)])
    with DaemonProcess(tmp_path, config) as daemon:
        expected = [(tuple("sbt"), None), *[(tuple("sa"), "link sa")] * 2]
        wait_until(lambda: [(one.nodes, one.limited_by) for one in daemon.status().paths] == expected)
    (file := tmp_path / "explained.toml").write_text(config)
    plans = json.loads(run_apcd("plan", file, "--explain", "--json").stdout)
    assert [(tuple(one["nodes"]), one["explanation"]["limited_by"]) for one in plans] == expected
    assert {one["link"] for one in plans[0]["explanation"]["upgrades"]} == {"sb", "bt", None}


RING = ("ab", "bc", "cd", "da", "ac")
events = st.tuples(
    st.sampled_from(RING),
    st.sampled_from(
        [{"up": False}, {"up": True}, {"f0": 0.4}, {"f0": 0.97}, {"loss_db": 15}, {"loss_db": 1}]
    ),
    st.integers(0, 6),
)


@settings(max_examples=25)
@given(st.lists(events, max_size=8), st.lists(st.floats(0.1, 10), min_size=6, max_size=6))
def test_no_link_ever_gives_out_more_than_its_whole(events, weights):
    """Also halfway through answering an event, when only some of the searches are done."""
    requests = [routed(a + b, weight=w) for (a, b), w in zip(combinations("abcd", 2), weights, strict=True)]
    requests.append(GHZRequest(name="ghz", hub="a", leaves=("b", "d"), target_fidelity=0.8))
    engine = Driver(links(*RING), requests).engine
    for now, (link, values, searches) in enumerate(events):
        engine.observe(link, values, now)
        for _ in range(searches):
            for job in engine.take_searches(now):
                job.run()
                engine.finish(job, now)
            engine.take_decisions(now)
            assert max(load(engine.plans).values()) <= 1 + 1e-9
    engine.settle(len(events))
    total = load(engine.plans)
    for plan in engine.plans.values():
        assert (
            max(total[link] for link in plan.links) == pytest.approx(1) if plan.feasible else not plan.share
        )
