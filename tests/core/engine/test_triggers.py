"""When the engine searches, and what it publishes."""

import random

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from apcd.core.engine.estimation.table import SavedBeliefs
from apcd.core.engine.policy import Smoothing, Thresholds
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.request import PathRequest
from apcd.protocol.plans.steps import depth
from tests.core.engine.driver import Driver, changes
from tests.core.engine.lab import FAST_CHAIN
from tests.helpers import chain
from tests.networks import links, path

EXACT = {
    "thresholds": Thresholds(f0=0, loss_db=0, p1=0, p2=0, p_meas=0, t2_fraction=0),
    "smoothing_s": Smoothing(f0=0, loss_db=0, p1=0, p2=0, p_meas=0, t2_s=0),
    "hysteresis": 0,
    "caution": 0,
    "refresh_s": 0,
}
CALM = {"smoothing_s": Smoothing(f0=1000), "hold_down_s": 1000, "hysteresis": 10, "refresh_s": 1000}


def one_link(f0=0.97, target=0.9, **policy):
    return Driver(links("ab", f0=f0), [path("ab", target)], **policy)


def test_the_first_plans_are_those_of_planning_once():
    requests = [
        path("abc"),
        path("bcd", 0.95, weight=2),
        path("cd", 1.0),
        GHZRequest(name="ghz", hub="b", leaves=("a", "c"), target_fidelity=0.9),
        CVRequest(name="cv", link="cd", squeezing=1.0, target_fidelity=0.6),
    ]
    driver = Driver(links("ab", "bc", "cd", t2_s=0.05), requests)
    assert {decision.name: decision.plan for decision in driver.first} == driver.from_scratch()
    assert [decision.cause for decision in driver.first] == ["start"] * 5


@pytest.mark.parametrize("policy", [{}, CALM, {"thresholds": Thresholds(f0=1)}])
def test_nothing_delays_the_answer_to_a_miss(policy):
    driver = one_link(**policy)
    driver.send("ab", f0=0.97)
    for f0 in (0.89, 0.85):
        (decision,) = driver.send("ab", f0=f0)
        assert (decision.cause, decision.changed) == ("below_target", True)
        assert decision.plan == driver.from_scratch()["ab"]
        assert decision.plan.feasible


@pytest.mark.parametrize("policy", [{}, CALM])
def test_nothing_delays_the_answer_to_a_link_that_goes_down_or_returns(policy):
    driver = one_link(f0=0.85, **policy)
    working = driver.plan
    (down,) = driver.send("ab", up=False)
    assert (down.cause, down.plan.feasible, down.plan.share) == ("link_down", False, 0)
    assert "down" in down.plan.reason
    (up,) = driver.send("ab", up=True)
    assert up.plan == working


def test_a_clear_improvement_gives_the_cheaper_plan_with_no_message_before_it():
    driver = one_link(f0=0.85)
    (decision,) = driver.send("ab", f0=0.95)
    assert (decision.cause, depth(decision.plan.steps)) == ("threshold", 0)
    assert decision.why == "ab f0 went from 0.85 to 0.95"


def test_a_sender_that_waits_for_each_answer_is_never_kept_waiting():
    """Small jumps to and fro are no noise, since each value comes again exactly."""
    driver = one_link(f0=0.91)
    for _ in range(30):
        assert depth(driver.send("ab", after_s=0.001, f0=0.89)[-1].plan.steps) > 0
        driver.send("ab", after_s=0.001, f0=0.91)
        assert depth(driver.plan.steps) == 0


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("f0", (0.974, 0.978, 0.982)),
        ("loss_db", (1.4, 1.8, 2.2)),
        ("p2", (4e-4, 8e-4, 12e-4)),
        ("t2_s", (1.2, 1.4, 1.6)),
    ],
)
def test_slow_drift_adds_up_against_the_values_last_planned_on(key, values):
    thresholds = Thresholds(f0=0.01, loss_db=1, p2=1e-3, t2_fraction=0.5)
    driver = Driver(links("ab", t2_s=1), [path("ab")], thresholds=thresholds)
    assert [driver.searches("ab", **{key: value}) for value in values] == [0, 0, 1]


def test_another_mix_of_errors_at_the_same_fidelity_is_a_change():
    driver = one_link(f0=0.85)
    driver.send("ab", bell=(0.85, 0.15, 0, 0))
    assert driver.plan == driver.from_scratch()["ab"]
    assert driver.engine.searches == 2


def test_only_requests_that_use_the_link_are_searched():
    driver = Driver(links("ab", "bc", "cd", "de"), [path("ab"), path("abc"), path("cd")])
    assert [driver.searches(link, f0=0.99) for link in ("ab", "bc", "cd", "de")] == [2, 1, 1, 0]


def test_a_long_path_is_checked_like_a_short_one():
    route = chain(*[{}] * 70, f0=0.999)
    driver = Driver(route.links, [PathRequest(name="long", nodes=route.nodes, target_fidelity=0.9)])
    (decision,) = driver.send("l35", f0=0.9)
    assert (decision.cause, decision.plan) == ("below_target", driver.from_scratch()["long"])


def test_the_schedule_finds_what_stayed_below_the_thresholds():
    driver = one_link(f0=0.85, thresholds=Thresholds(f0=1))
    assert not changes(driver.send("ab", f0=0.95))
    driver.engine.mark_due()
    (decision,) = driver.wait(0)
    assert (decision.cause, depth(decision.plan.steps)) == ("schedule", 0)
    driver.engine.mark_due()
    assert driver.wait(10) == []


def test_hysteresis_keeps_a_plan_that_is_nearly_as_good_and_force_does_not():
    driver = one_link(f0=0.89, hysteresis=5)
    assert not changes(driver.send("ab", f0=0.91))
    driver.engine.mark_due(["ab"], force=True)
    (decision,) = changes(driver.wait(0))
    assert (decision.cause, depth(decision.plan.steps)) == ("forced", 0)


def test_hold_down_postpones_an_improvement_until_it_ends():
    driver = one_link(hold_down_s=30)
    driver.send("ab", after_s=100, f0=0.85)
    assert not changes(driver.send("ab", after_s=1, f0=0.97) + driver.wait(28.9))
    (decision,) = changes(driver.wait(0.2))
    assert depth(decision.plan.steps) == 0


def test_smoothing_ignores_a_good_spike_and_follows_a_lasting_change():
    driver = one_link(f0=0.85, smoothing_s=Smoothing(f0=10))
    spike = [0.85, 0.85, 0.97, 0.85, 0.85]
    assert not changes([d for f0 in spike for d in driver.send("ab", after_s=0.05, f0=f0)])
    # From 0.85 towards 0.97, the level passes the target 0.9 after 10 s × ln(0.12 / 0.07) = 5.4 s.
    depths = [(driver.send("ab", after_s=1, f0=0.97), depth(driver.plan.steps))[1] for _ in range(7)]
    assert depths.index(0) == 5


def test_a_margin_raises_what_is_aimed_at_but_not_what_is_promised():
    driver = one_link(f0=0.905, margin=0.02)
    assert driver.plan.target_fidelity == 0.9
    assert driver.plan.predicted.fidelity >= 0.92


def test_a_margin_that_cannot_be_had_does_not_make_a_path_infeasible():
    driver = Driver(links("ab", f0=0.905, memory_qubits=1), [path("ab")], margin=0.02)
    assert driver.plan.feasible


def test_a_kept_plan_is_published_again_when_its_prediction_is_no_longer_true():
    driver = one_link()
    (decision,) = driver.send("ab", f0=0.95)
    assert (decision.cause, decision.changed) == ("refresh", False)
    assert driver.send("ab", f0=0.93, loss_db=11) == []
    (decision,) = driver.wait(1)
    assert decision.plan.predicted.fidelity == pytest.approx(0.93)
    assert decision.plan.predicted.rate_hz == pytest.approx(10**-1.1 / 35e-6)
    assert driver.send("ab", after_s=5, f0=0.9301) + driver.wait(5) == []


def test_noise_at_the_edge_of_a_plan_does_not_flap_it():
    noise, driver, naive = random.Random(1), one_link(f0=0.9), one_link(f0=0.9, **EXACT)
    flaps = naive_flaps = 0
    for _ in range(500):
        f0 = noise.gauss(0.9, 0.003)
        flaps += len(changes(driver.send("ab", f0=f0)))
        naive_flaps += len(changes(naive.send("ab", f0=f0)))
        assert driver.plan.feasible
    assert naive_flaps > 200
    assert flaps < naive_flaps / 10


samples = st.tuples(
    st.sampled_from(["ab", "bc", "cd"]),
    st.fixed_dictionaries(
        {},
        optional={
            "f0": st.floats(0.8, 1),
            "loss_db": st.floats(0, 10),
            "t2_s": st.floats(0.005, 1),
            "p2": st.floats(0, 0.01),
            "up": st.sampled_from([True, True, False]),
        },
    ),
)


@settings(max_examples=25)
@given(st.lists(samples, max_size=8))
def test_with_every_damper_off_the_plans_are_as_good_as_those_from_scratch(samples):
    driver = Driver(links("ab", "bc", "cd", t2_s=0.1), [path("abc"), path("bcd", 0.85)], **EXACT)
    for link, values in samples:
        driver.send(link, **values)
    for name, fresh in driver.from_scratch().items():
        plan = driver.engine.plans[name]
        assert plan.feasible >= fresh.feasible
        if fresh.feasible:
            assert plan.predicted.rate_hz >= 0.989 * fresh.predicted.rate_hz


def test_an_engine_with_saved_beliefs_goes_on_as_if_it_had_not_stopped():
    def started():
        return Driver(FAST_CHAIN, [path("abcd", 0.88)])

    rng, first, second = np.random.default_rng(0), started(), started()
    for _ in range(60):
        first.send("a-b", 3, f0=rng.normal(0.93, 0.02), loss_db=rng.normal(4, 0.1))
    saved = SavedBeliefs(
        first.engine.telemetry.saved_beliefs("a-b", 1000.0, of_node=False), 1000.0 + first.now
    )
    second.engine.telemetry.restore(
        "a-b", first.engine.telemetry.status("a-b", first.now).reported, {}, saved
    )
    for _ in range(20):
        sample = {"f0": rng.normal(0.93, 0.02), "loss_db": rng.normal(4, 0.1)}
        for driver in (first, second):
            driver.send("a-b", 3, **sample)
        assert second.engine.links == first.engine.links
