"""What the daemon needs: run-time changes, restarts, refusals, and searches that take time or fail."""

import pytest
from msgspec import structs

from apcd.core.engine.estimation.table import SavedBeliefs
from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.models import reasons
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.errors import InputError
from apcd.protocol.plans.steps import depth
from tests.core.engine.driver import Driver, changes
from tests.networks import links, path, routed


def test_requests_come_and_go_and_the_shares_follow():
    driver = Driver(links("ab", "bc"), [path("ab")])
    driver.engine.set_request(path("abc", weight=3))
    assert [(d.name, d.cause, d.plan.share) for d in driver.wait(0)] == [
        ("ab", "share", 0.25),
        ("abc", "request", 0.75),
    ]
    driver.engine.remove_request("abc")
    driver.engine.take_decisions(driver.now)
    assert driver.engine.plans == driver.from_scratch()
    assert driver.searches("bc", f0=0.8) == 0


def test_a_request_with_no_route_is_refused_and_changes_nothing():
    driver = Driver(links("ab", "cd"), [path("ab")])
    with pytest.raises(InputError, match="no route from 'a' to 'd'"):
        driver.engine.set_request(routed("ad"))
    with pytest.raises(InputError, match="no request 'ad'"):
        driver.engine.remove_request("ad")
    assert list(driver.engine.requests) == ["ab"]


def test_a_new_target_is_answered_from_the_cache(monkeypatch):
    planners = set()
    plan = OneAtATimePlanner.plan
    monkeypatch.setattr(
        OneAtATimePlanner, "plan", lambda self, *a, **k: planners.add(self) or plan(self, *a, **k)
    )
    driver = Driver(links("ab", "bc", "cd"), [path("abcd", 0.91)])
    (planner,) = planners
    searched = planner.spans_searched
    driver.engine.set_request(path("abcd", 0.9))
    (decision,) = driver.wait(0)
    assert planners == {planner}
    assert planner.spans_searched < searched + 3  # The whole path only.
    assert decision.plan == driver.from_scratch()["abcd"]


def test_a_reload_keeps_telemetry_and_good_plans():
    driver = Driver(links("ab", "bc"), [path("ab"), path("bc")])
    driver.send("ab", f0=0.85)
    network = Network([*links("ab", "cd"), *links("bd", f0=0.8)])
    driver.engine.reconfigure(network, [path("ab"), path("cd")], PlannerOptions(), ReplanPolicy(), driver.now)
    assert [decision.name for decision in driver.wait(5)] == ["cd"]
    assert driver.engine.links["ab"].f0 == 0.85
    assert driver.engine.plans == driver.from_scratch()


def test_a_reload_that_takes_qubits_away_replaces_the_plan():
    driver = Driver(links("ab", f0=0.85), [path("ab")])
    smaller = Network(links("ab", f0=0.85, memory_qubits=1))
    driver.engine.reconfigure(smaller, [path("ab")], PlannerOptions(), ReplanPolicy(), driver.now)
    (decision,) = driver.wait(0)
    assert (decision.cause, decision.plan.feasible, depth(decision.plan.steps)) == ("config", False, 0)


def test_after_a_restart_the_same_plans_are_served_and_nothing_is_published():
    requests = [
        path("ab"),
        path("abc", weight=2),
        path("bc", 1.0),
        GHZRequest(name="ghz", hub="b", leaves=("a", "c"), target_fidelity=0.88),
        CVRequest(name="cv", link="ab", squeezing=1.2, target_fidelity=0.74),
    ]
    before = Driver(links("ab", "bc"), requests, hysteresis=5)
    before.send("ab", f0=0.89, loss_db=3.2)
    before.send("ab", f0=0.91, loss_db=3)
    before.wait(2)
    assert before.engine.plans != before.from_scratch()

    after = Driver(links("ab", "bc"), requests, start=False, hysteresis=5)
    status = before.engine.telemetry.status("ab", before.now)
    after.engine.telemetry.restore("ab", status.reported, status.stamps, SavedBeliefs())
    assert all(after.engine.restore_plan(plan) for plan in before.engine.plans.values())
    while jobs := after.engine.take_searches(0.0):
        jobs[0].run()
        after.engine.finish(jobs[0], 0.0)
        assert after.engine.take_decisions(5.0) == []
    assert after.engine.plans == before.engine.plans


def test_a_stored_plan_for_another_target_is_replaced():
    stored = Driver(links("ab"), [path("ab")]).plan
    driver = Driver(links("ab"), [path("ab", 0.99)], start=False)
    assert not driver.engine.restore_plan(stored)
    assert not driver.engine.restore_plan(structs.replace(stored, path="gone"))
    assert driver.wait(0)[0].plan == driver.from_scratch()["ab"]


@pytest.mark.parametrize("options", [{"protocols": ("bbpssw",)}, {"max_rounds": 1}, {"model": "paper"}])
def test_a_stored_plan_that_the_options_now_forbid_is_not_kept(options):
    network, requests = links("ab", f0=0.85), [path("ab", 0.95)]
    engine = Engine(Network(network), requests, PlannerOptions(**options), ReplanPolicy())
    assert not engine.restore_plan(Driver(network, requests).plan)


def test_first_plans_wait_for_each_other_so_that_their_shares_are_right():
    engine = Driver(links("ab", "bc"), [path("ab"), path("abc")], start=False).engine
    published = []
    while jobs := engine.take_searches(0.0):
        jobs[0].run()
        engine.finish(jobs[0], 0.0)
        published += engine.take_decisions(0.0)
    assert [decision.plan.share for decision in published] == [0.5, 0.5]


def test_a_slow_first_search_holds_the_other_plans_for_a_second_at_most():
    engine = Driver(links("ab", "bc"), [path("ab"), path("bc")], start=False).engine
    quick, _slow = engine.take_searches(0.0, 2)
    quick.run()
    engine.finish(quick, 0.0)
    assert engine.settle(0.0) == []
    assert [decision.name for decision in engine.settle(engine.next_deadline())] == ["ab"]


def test_a_refused_plan_is_offered_again_later_and_the_old_one_is_told_truthfully():
    driver = Driver(links("ab"), [path("ab")], retry_s=5)
    old = driver.plan
    (offer,) = driver.send("ab", f0=0.85)
    driver.engine.refuse("ab", old, driver.now)
    assert not changes(driver.send("ab", f0=0.85) + driver.wait(4))
    assert (driver.plan.steps, driver.plan.feasible) == (old.steps, False)
    assert "not every node has accepted it" in driver.plan.reason
    (again,) = changes(driver.wait(1))
    assert (again.cause, again.plan) == ("retry", offer.plan)


def test_a_refusal_is_no_longer_blamed_once_nothing_meets_the_target():
    driver = Driver(links("ab"), [path("ab")])
    old = driver.plan
    driver.send("ab", f0=0.85)
    driver.engine.refuse("ab", old, driver.now)
    driver.send("ab", f0=0.4)
    assert "raw fidelity" in driver.plan.reason


def test_a_refusal_is_moot_once_the_old_plan_is_right_again():
    driver = Driver(links("ab"), [path("ab")])
    old = driver.plan
    driver.send("ab", f0=0.85)
    driver.engine.refuse("ab", old, driver.now)
    driver.wait(1)
    assert driver.engine.is_blocked("ab")
    assert not changes(driver.send("ab", f0=0.97) + driver.wait(10))
    assert (driver.engine.is_blocked("ab"), driver.plan) == (False, old)


def blocked_on_its_old_route():
    driver = Driver(links("ab", "bc", "ad", "dc"), [path("abc", name="ac")], retry_s=3600)
    old = driver.plan
    driver.engine.set_request(path("adc", name="ac"))
    driver.wait(0)
    driver.engine.refuse("ac", old, driver.now)
    driver.wait(0)
    assert driver.plan == old
    return driver


@pytest.mark.parametrize(("sample", "reason"), [({"f0": 0.6}, "accepted"), ({"up": False}, "'bc' is down")])
def test_a_route_that_is_no_longer_asked_for_is_told_truthfully_while_it_stays(sample, reason):
    driver = blocked_on_its_old_route()
    driver.send("bc", f0=0.96)
    driver.wait(2)
    assert driver.plan.predicted.fidelity == pytest.approx(0.97 * 0.96 + 0.03 * 0.04 / 3)
    assert not changes(driver.send("bc", **sample))
    assert (driver.plan.feasible, driver.plan.share) == (False, 0.0)
    assert reason in driver.plan.reason


def test_the_retry_offers_the_asked_route_although_the_old_one_is_as_good():
    driver = blocked_on_its_old_route()
    (again,) = changes(driver.wait(3600))
    assert again.plan.nodes == tuple("adc")


def test_a_blocked_plan_stops_if_the_config_lost_its_link():
    driver = Driver(links("ab", "bc", "ad", "dc"), [routed("ac")])
    old, engine = driver.plan, driver.engine
    rest = [link for link in engine.links.values() if link.name != old.links[0]]
    engine.reconfigure(Network(rest), [routed("ac")], PlannerOptions(), ReplanPolicy(), driver.now)
    driver.wait(0)
    engine.refuse("ac", old, driver.now)
    engine.take_decisions(driver.now)
    assert (driver.plan.feasible, driver.plan.predicted.goodput_hz) == (False, 0)
    assert "no longer fits the config" in driver.plan.reason


def test_an_idle_path_whose_plan_is_refused_waits_for_the_retry():
    driver = Driver(links("ab"), [path("ab")], retry_s=5)
    driver.send("ab", up=False)
    idle = driver.plan
    driver.send("ab", up=True)
    driver.engine.refuse("ab", idle, driver.now)
    driver.send("ab", f0=0.99)
    assert not driver.plan.feasible and "accepted" in driver.plan.reason
    assert driver.wait(4) == []
    assert [(one.cause, one.plan.feasible) for one in driver.wait(1)] == [("retry", True)]


def test_a_refreshed_plan_keeps_its_frontier_on_the_new_values():
    hops = links("ab", f0=0.9, length_km=20) + links("bc", f0=0.9, length_km=2)
    driver = Driver(hops, [path("abc", 0.93, objective="pareto")])
    before = driver.plan.frontier
    (refresh,) = driver.send("ab", loss_db=4.08)
    assert refresh.cause == "refresh" and len(before) > 1
    route = Route(("a", "b", "c"), (hops[0].updated({"loss_db": 4.08}), hops[1]))
    figures = {
        one.steps: path_model(route, one.steps, PlannerOptions()).predict(route.links, 0.93) for one in before
    }
    assert dict(map(structs.astuple, refresh.plan.frontier)) == {
        steps: predicted for steps, predicted in figures.items() if predicted.fidelity >= 0.93
    }
    assert refresh.plan.frontier and refresh.plan.frontier != before


def test_a_sample_that_arrives_during_a_search_is_answered_after_it():
    driver = Driver(links("ab"), [path("ab")])
    engine = driver.engine
    engine.observe("ab", {"f0": 0.89}, 0.0)
    (job,) = engine.take_searches(0.0)
    engine.observe("ab", {"f0": 0.8}, 0.0)
    assert engine.take_searches(0.0) == []
    job.run()
    engine.finish(job, 0.0)
    driver.wait(0)
    assert engine.plans == driver.from_scratch()


def test_a_miss_is_admitted_if_its_search_takes_long():
    driver = Driver(links("ab"), [path("ab")])
    driver.engine.observe("ab", {"f0": 0.85}, 0.0)
    (job,) = driver.engine.take_searches(0.0)
    assert driver.wait(0.9) == []
    (interim,) = driver.wait(0.2)
    assert (interim.cause, interim.changed, interim.plan.feasible) == ("below_target", False, False)
    job.run()
    driver.engine.finish(job, driver.now)
    assert driver.wait(0)[0].plan == driver.from_scratch()["ab"]


def test_a_search_that_fails_is_tried_again():
    driver = Driver(links("ab"), [path("ab")], retry_s=5)
    driver.engine.observe("ab", {"f0": 0.85}, 0.0)
    (job,) = driver.engine.take_searches(0.0)
    driver.engine.finish(job, 0.0)
    assert [decision.plan.feasible for decision in driver.wait(4)] == [False]
    assert driver.wait(2)[0].plan == driver.from_scratch()["ab"]


def test_the_search_of_a_request_that_was_changed_or_removed_meanwhile_is_dropped():
    driver = Driver(links("ab", "bc"), [path("ab"), path("bc")], start=False)
    jobs = driver.engine.take_searches(0.0, 2)
    driver.engine.set_request(path("ab", 0.99))
    driver.engine.remove_request("bc")
    for job in jobs:
        job.run()
        driver.engine.finish(job, 0.0)
    assert [decision.plan for decision in driver.wait(0)] == [driver.from_scratch()["ab"]]


def test_a_path_that_breaks_without_end_does_not_starve_the_others():
    driver = Driver(links("ab", "bc", "cd", f0=0.85), [path("ab"), path("bc"), path("cd")])
    engine = driver.engine
    engine.observe("cd", {"f0": 0.97}, 0.0)
    for turn in range(8):
        for link in ("ab", "bc"):
            engine.observe(link, {"f0": 0.83 - 0.02 * turn}, 0.0)
        for job in engine.take_searches(0.0):
            job.run()
            engine.finish(job, 0.0)
        engine.take_decisions(0.0)
    assert depth(engine.plans["cd"].steps) == 0


def test_a_frontier_is_that_of_the_newest_values():
    driver = Driver(links("ab"), [path("ab")])
    driver.send("ab", f0=0.93)
    assert driver.engine.frontier_search("ab")()[0].predicted.fidelity == pytest.approx(0.93)


def test_a_broken_plan_is_diagnosed_only_if_it_is_published(monkeypatch):
    engine = Engine(Network(links("ab")), [path("ab")], PlannerOptions(), ReplanPolicy())
    engine.settle(0.0)
    reason, given = reasons.reason, []
    monkeypatch.setattr(reasons, "reason", lambda *all_of: given.append(reason(*all_of)) or given[-1])
    engine.observe("ab", {"f0": 0.88}, 10.0)
    (search,) = engine.take_searches(10.0)
    search.run()
    assert search.plan.feasible
    assert not given
    engine.take_searches(12.0)  # The search has not come back.
    (stop,) = engine.take_decisions(12.0)
    assert (stop.cause, stop.plan.feasible, [stop.plan.reason]) == ("below_target", False, given)
    assert stop.plan.reason.startswith("limited by raw fidelity")
