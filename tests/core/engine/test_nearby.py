"""Estimates from slopes, against exact predictions."""

import numpy as np
import pytest

from apcd.core.engine.nearby import Nearby
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.requests.planners import planner_for
from apcd.core.routing.router import Router
from apcd.tools.benchmarks.feedback import DESCRIBED
from tests.networks import path


@pytest.mark.parametrize("t2_s", [0.2, 0.02])
def test_estimates_are_close_and_never_on_the_wrong_side_of_the_target_or_a_mark(t2_s):
    links = {link.name: link.updated({"t2_s": t2_s, "loss_db": 3.0}) for link in DESCRIBED.links}
    judge = planner_for(path("abcd", 0.88), Router(Network(links.values())), PlannerOptions())
    plan, nearby, rng = judge.plan(links), Nearby(judge), np.random.default_rng(0)
    mark, estimates = plan.predicted.fidelity + 0.004, 0
    for number in range(600):
        link = links[rng.choice(plan.links)]
        key, sd = (("f0", 0.0005), ("loss_db", 0.03), ("t2_s", 0.01 * t2_s))[number % 3]
        value = getattr(link, key) + rng.normal(0.1 * sd, sd)
        links[link.name] = link.updated({key: value, "up": number % 100 != 50})
        found, exact = nearby.assess(plan, links, mark), judge.assess(plan, links)
        links[link.name] = links[link.name].updated({"up": True})
        assert found.feasible == exact.feasible
        assert (found.predicted.fidelity > mark) == (exact.predicted.fidelity > mark)
        assert found.predicted.fidelity == pytest.approx(exact.predicted.fidelity, abs=2e-4)
        assert found.predicted.rate_hz == pytest.approx(exact.predicted.rate_hz, rel=0.003)
        estimates += found != exact
    assert estimates > 200
