"""Stars on nodes with their own limits, and on single-click links."""

import pytest
from pytest import approx

from apcd.controller import APCController
from apcd.core.network.node import Node
from tests.core.models.ghz.stars import link, request, star

SURE = {"f0": 1.0, "attempt_s": 1e-3}


def plan(links, target=0.0, **tables):
    nodes = [Node(name=name.removeprefix("leaf"), **keys) for name, keys in tables.items()]
    return APCController(links, nodes=nodes).plan(request(links, target))


def test_a_hub_with_one_interface_runs_its_arms_in_turn():
    found = plan(star({}, {}, {}, **SURE), hub={"interfaces": 1})
    assert [arm.after for arm in found.arms] == [None, 0, 1]
    assert found.predicted.rate_hz == approx(1000 / 3)


def test_each_links_duty_counts_once():
    links = [link("hub", "r", duty=0.5, **SURE), link("r", "0", **SURE), link("r", "1", duty=0.8, **SURE)]
    predicted = plan(links).predicted
    assert predicted.rate_hz * predicted.makespan_s == approx(0.4)


def test_a_hub_purifies_only_within_its_own_memory_and_is_named_if_that_is_too_little():
    links = star({}, {}, f0=0.9)
    assert [plan(links, 0.83, hub={"memory_qubits": qubits}).feasible for qubits in (2, 4)] == [False, True]
    assert "2 memory qubits at node 'hub'" in plan(links, hub={"memory_qubits": 1}).reason


@pytest.mark.parametrize("key", [{"p2": 0.02}, {"t2_s": 0.01}, {"t_meas_s": 1e-3}, {"p_bsm": 0.5}])
def test_a_value_at_every_node_equals_that_value_on_every_link(key):
    common = {"f0": 0.95, "loss_db": 10, "attempt_s": 1e-3}
    by_link = plan(star({}, {}, **common, **key)).predicted
    by_node = plan(star({}, {}, **common), hub=key, leaf0=key, leaf1=key).predicted
    assert by_link != plan(star({}, {}, **common)).predicted
    assert (by_node.fidelity, by_node.rate_hz) == approx((by_link.fidelity, by_link.rate_hz))


def test_single_click_arms_get_an_alpha_that_meets_the_target():
    found = plan(star({}, {}, **SURE, efficiency=0.01, alpha=(0.01, 0.5)), 0.81)
    first, second = (arm.steps[-1].alpha for arm in found.arms)
    assert found.predicted.fidelity == approx((1 - first) * (1 - second))
    assert 0.81 <= found.predicted.fidelity < 0.84
