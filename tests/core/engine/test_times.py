"""The times that nodes take of themselves."""

import pytest

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network


@pytest.mark.parametrize("t_store_s", [9e-4, 4e-3])
def test_a_measured_store_slows_a_stream_and_does_not_rule_it_out(t_store_s):
    links = [Link(name=a + b, nodes=(a, b), f0=0.97, loss_db=20, attempt_s=2e-4) for a, b in ("ab", "bc")]
    request = PathRequest(name="ac", nodes=("a", "b", "c"), target_fidelity=0.9)
    engine = Engine(Network(links), [request], PlannerOptions(streaming=True), ReplanPolicy())
    engine.settle(0.0)
    before = engine.plans["ac"]
    engine.observe("b", {"t_store_s": t_store_s}, 1.0, of_node=True)
    engine.mark_due(force=True)
    engine.settle(1.0)
    after = engine.plans["ac"]
    assert before.streams and after.streams and after.feasible
    assert after.predicted.makespan_s == pytest.approx(before.predicted.makespan_s + t_store_s, rel=0.03)
