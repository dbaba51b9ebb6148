"""The times that nodes take of themselves."""

import pytest

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network


@pytest.mark.parametrize(("t_store_s", "streams"), [(5e-5, True), (5e-3, False)])
def test_only_a_store_that_really_takes_time_rules_out_a_new_stream(t_store_s, streams):
    links = [Link(name=a + b, nodes=(a, b), f0=0.97, loss_db=20, attempt_s=2e-4) for a, b in ("ab", "bc")]
    request = PathRequest(name="ac", nodes=("a", "b", "c"), target_fidelity=0.9)
    engine = Engine(Network(links), [request], PlannerOptions(streaming=True), ReplanPolicy())
    engine.settle(0.0)
    assert engine.plans["ac"].streams
    engine.observe("b", {"t_store_s": t_store_s}, 1.0, of_node=True)
    engine.mark_due(force=True)
    engine.settle(1.0)
    assert (engine.plans["ac"].feasible, engine.plans["ac"].streams) == (True, streams)
