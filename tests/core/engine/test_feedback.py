"""Learning from delivered pairs, on hardware that differs from the config."""

import math

import numpy as np
import pytest
from msgspec import structs

from apcd.core.belief.evidence import Report
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.search import AS_MEASURED
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.wire.replies import Correction
from apcd.tools.benchmarks.feedback import DESCRIBED, drawn_report, true_route, truly
from tests.core.engine.driver import Driver, changes
from tests.networks import path

TARGET = 0.88
HOPELESS = Route(DESCRIBED.nodes, tuple(structs.replace(link, f0=0.75, p2=0.03) for link in DESCRIBED.links))


def hardware(**values):
    return Route(DESCRIBED.nodes, tuple(structs.replace(link, **values) for link in DESCRIBED.links))


def cutoffs(plan):
    return [step.cutoff_s for step in plan.steps if getattr(step, "cutoff_s", None) is not None]


class Loop(Driver):
    def __init__(self, **policy):
        super().__init__(DESCRIBED.links, [path("abcd", TARGET)], gate_noise="lumped", **policy)
        self.rng = np.random.default_rng(1)

    def report(self, route, times=1):
        decisions = []
        for _ in range(times):
            if self.plan.feasible:
                self.engine.take_report("abcd", drawn_report(self.plan, route, self.rng))
            decisions += self.wait(0.1)
        return decisions

    def report_pairs(self, pairs, seconds=5.0):
        if (plan := self.plan).feasible:
            report = Report(nodes=plan.nodes, steps=plan.steps, seconds=seconds, pairs=pairs)
            self.engine.take_report("abcd", report)
        return self.wait(seconds)

    @property
    def effect(self):
        return self.engine.feedback("abcd", self.plan)[1]


@pytest.mark.parametrize("truth", ["worse gates", "memories that dephase", "one bad link", "better links"])
def test_the_true_fidelity_meets_the_target_at_most_of_the_best_rate(truth):
    loop, route = Loop(), true_route(truth)
    loop.report(route, 15)
    true, best = (
        truly(loop.plan, route),
        OneAtATimePlanner(PlannerOptions(gate_noise="lumped")).plan(route, path("abcd", TARGET)),
    )
    assert loop.plan.feasible
    assert true.fidelity >= TARGET - 0.003
    assert true.rate_hz >= 0.75 * best.predicted.rate_hz
    assert loop.plan.predicted.fidelity == pytest.approx(true.fidelity, abs=0.01)
    assert loop.plan.predicted.rate_hz == pytest.approx(true.rate_hz, rel=0.1)


def test_a_config_that_is_right_is_left_alone_even_by_wild_reports():
    loop = Loop()
    for route, times in ((HOPELESS, 1), (DESCRIBED, 7), (HOPELESS, 1), (DESCRIBED, 7)):
        assert not changes(loop.report(route, times))
    measured, _ = loop.engine.feedback("abcd", loop.plan)
    assert measured.fidelity.value == pytest.approx(truly(loop.plan, DESCRIBED).fidelity, abs=0.005)


def test_a_path_that_cannot_work_says_so_and_is_tried_again_until_it_is_mended():
    loop = Loop(retry_s=10)
    loop.report(HOPELESS, 6)
    for wait_s in (10, 20):
        assert not loop.plan.feasible
        assert loop.plan.reason.startswith(AS_MEASURED)
        loop.wait(wait_s - 1)
        assert not loop.plan.feasible
        loop.wait(1)
        assert loop.plan.feasible
        assert loop.engine.feedback("abcd", loop.plan)[1].on_trial
        loop.report(HOPELESS if wait_s == 10 else DESCRIBED, 8)
    assert loop.plan.feasible
    assert not loop.engine.feedback("abcd", loop.plan)[1].on_trial


def test_cutoffs_that_let_no_pair_through_are_given_up():
    loop, route = Loop(), hardware(t2_s=0.012)
    loop.report(route, 2)
    assert cutoffs(loop.plan)
    loop.report_pairs(0)
    assert cutoffs(loop.plan)
    loop.report_pairs(0)
    assert loop.effect.without_cutoffs
    for _ in range(4):
        assert not (loop.plan.feasible and cutoffs(loop.plan))
        loop.report(route)
        loop.wait(5)


def test_an_outage_is_not_blamed_on_cutoffs_that_have_delivered():
    loop = Loop()
    loop.report(hardware(t2_s=0.012), 5)
    loop.report(hardware(t2_s=0.012))
    assert cutoffs(loop.plan)
    for _ in range(2):
        loop.report_pairs(0)
    assert not loop.effect.without_cutoffs


def believing_in_decay(factor):
    loop = Loop()
    loop.report(DESCRIBED)
    learning = loop.engine.learning("abcd")
    correction = Correction((0.0, 0.0, 0.0, 0.0, math.log(factor), 0.0, *[0.0] * 6))
    routes = (structs.replace(learning.routes[0], correction=correction),)
    loop.engine.restore_learning("abcd", structs.replace(learning, routes=routes))
    loop.engine.mark_due(force=True)
    loop.wait(1)
    return loop


@pytest.mark.parametrize("decay", [22, 23, 23.3])
def test_a_plan_too_slow_to_be_measured_does_not_keep_a_sound_path_slow(decay):
    best_hz, loop = Loop().plan.predicted.rate_hz, believing_in_decay(decay)
    loop.send("a-b", p1=1.01e-4)
    loop.wait(2)
    if loop.plan.feasible:
        assert loop.effect.too_slow
        assert loop.plan.predicted.rate_hz > 1e-3
    else:
        assert loop.plan.reason.startswith(AS_MEASURED)
        assert loop.plan.predicted.goodput_hz == 0.0
    for _ in range(6):
        if loop.plan.predicted.goodput_hz > 1.0:  # These nodes report only when they have pairs.
            loop.report(DESCRIBED)
        loop.wait(5)
    assert loop.plan.predicted.goodput_hz > 0.5 * best_hz


def test_reports_of_hardly_any_pairs_add_up():
    loop = Loop(feedback=False)
    for number in range(60):
        loop.report_pairs(int(number % 20 == 0))
    measured, _ = loop.engine.feedback("abcd", loop.plan)
    assert measured.reports == 60
    assert measured.rate_hz.value == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("how", ["reset", "switched off", "described anew"])
def test_the_correction_goes_when_it_is(how):
    loop, route = Loop(), true_route("one bad link")
    first, engine = loop.plan, loop.engine
    loop.report(route, 3)
    assert loop.plan.steps != first.steps
    if how == "reset":
        engine.reset_learning("abcd")
    else:
        links, policy = (DESCRIBED.links, {"feedback": False}) if how == "switched off" else (route.links, {})
        engine.reconfigure(
            Network(links),
            [path("abcd", TARGET)],
            PlannerOptions(gate_noise="lumped"),
            ReplanPolicy(**policy),
            loop.now,
        )
    loop.wait(2)
    assert engine.feedback("abcd", loop.plan)[1] is None
    described = route if how == "described anew" else DESCRIBED
    assert loop.plan.predicted.fidelity == pytest.approx(truly(loop.plan, described).fidelity, abs=0.0005)
