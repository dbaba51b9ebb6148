"""Learning from delivered pairs, on hardware that differs from the config."""

import numpy as np
import pytest
from msgspec import structs

from apcd.core.engine.job import AS_MEASURED
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.search.planner import PathPlanner
from apcd.tools.benchmarks.feedback import DESCRIBED, drawn_report, true_route, truly
from tests.core.engine.driver import Driver, changes
from tests.networks import path

TARGET = 0.88
HOPELESS = Route(DESCRIBED.nodes, tuple(structs.replace(link, f0=0.75, p2=0.03) for link in DESCRIBED.links))


class Loop(Driver):
    def __init__(self, **policy):
        super().__init__(DESCRIBED.links, [path("abcd", TARGET)], **policy)
        self.rng = np.random.default_rng(1)

    def report(self, route, times=1):
        decisions = []
        for _ in range(times):
            if self.plan.feasible:
                self.engine.take_report("abcd", drawn_report(self.plan, route, self.rng))
            decisions += self.wait(0.1)
        return decisions


@pytest.mark.parametrize("truth", ["worse gates", "memories that dephase", "one bad link", "better links"])
def test_the_true_fidelity_meets_the_target_at_most_of_the_best_rate(truth):
    loop, route = Loop(), true_route(truth)
    loop.report(route, 15)
    true, best = truly(loop.plan, route), PathPlanner(PlannerOptions()).plan(route, path("abcd", TARGET))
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
            Network(links), [path("abcd", TARGET)], PlannerOptions(), ReplanPolicy(**policy), loop.now
        )
    loop.wait(2)
    assert engine.feedback("abcd", loop.plan)[1] is None
    described = route if how == "described anew" else DESCRIBED
    assert loop.plan.predicted.fidelity == pytest.approx(truly(loop.plan, described).fidelity, abs=0.0005)
