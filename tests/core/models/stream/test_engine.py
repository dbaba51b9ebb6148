"""Streams in force: re-planning, sharing and feedback."""

import pytest
from msgspec import structs

from apcd.core.engine.policy import ReplanPolicy, Smoothing
from apcd.core.engine.search import Setup
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.routing.router import Router
from apcd.protocol.plans.steps import streams
from apcd.tools.simulator.execution import simulate
from tests.core.engine.driver import Driver, changes
from tests.core.engine.lab import Lab
from tests.networks import path
from tests.streams import chain

ROUTE = chain(2, length_km=20, efficiency=0.3, t2_s=2.0, p2=0.001)


def executed(plan, links):
    return simulate(Route(ROUTE.nodes, tuple(links)), plan.steps, PlannerOptions(), pairs=20_000, seed=0)


def test_samples_are_checked_without_a_run_until_one_calls_for_a_search(monkeypatch):
    driver = Driver(ROUTE.links, [path("abc", 0.93)], streaming=True, smoothing_s=Smoothing(f0=0, loss_db=0))
    first = driver.plan
    with monkeypatch.context() as patch:
        patch.delattr("apcd.core.models.stream.model.settled")
        assert sum(driver.searches("ab", loss_db=4.0 + 0.01 * n) for n in range(8)) == 0
    assert changes(driver.send("ab", f0=0.94))
    assert streams(first.steps) and streams(driver.plan.steps) and driver.plan.feasible
    measured = executed(driver.plan, driver.engine.links.values())
    assert measured.fidelity >= 0.93
    assert driver.plan.predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.03)


def test_streams_that_share_links_take_turns_that_are_long_against_their_buffers():
    links = [structs.replace(link, efficiency=0.01) for link in ROUTE.links]
    driver = Driver(links, [path("abc"), path("abc", name="other")], streaming=True)
    plan = {decision.plan.path: decision.plan for decision in driver.first}["abc"]
    ((start, end),) = plan.turns.slots
    assert streams(plan.steps) and plan.share == pytest.approx(0.5)
    assert (end - start) * plan.predicted.rate_hz >= 50 * max(plan.steps[0].qubits)


def test_delivered_pairs_correct_a_streams_prediction():
    driver = Lab(ROUTE.links, [path("abc", 0.93)], streaming=True)
    driver.change(f0=0.955, efficiency=0.2)
    assert executed(driver.plan, driver.true.values()).fidelity < 0.92
    driver.run(30, tested=1.0)
    measured = executed(driver.plan, driver.true.values())
    assert driver.plan.feasible and streams(driver.plan.steps) and measured.fidelity > 0.927
    assert driver.plan.predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.1)


def test_a_stream_does_not_stay_in_force_once_streaming_is_off():
    plan, router = Driver(ROUTE.links, [path("abc")], streaming=True).plan, Router(Network(ROUTE.links))
    setups = (Setup(router, PlannerOptions(streaming=on), ReplanPolicy()) for on in (True, False))
    assert [setup.planner(path("abc")).can_follow(plan) for setup in setups] == [True, False]
