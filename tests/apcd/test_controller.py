import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import apcd
from apcd import APCController, CVRequest, GHZRequest, InputError, PlannerOptions
from apcd.core.network.node import Node
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from tests.helpers import ROOT
from tests.networks import links, path, routed

NAMES = ("ab", "bc", "cd", "ad", "de")
REQUESTS = [
    path("abcde", 0.85),
    path("bc", 0.95, objective="cost"),
    routed("ac", weight=2),
    GHZRequest(name="ghz", hub="d", leaves=("b", "e"), target_fidelity=0.8),
    CVRequest(name="cv", link="ab", squeezing=1.0, target_fidelity=0.7),
]
values = st.one_of(
    st.fixed_dictionaries({"f0": st.sampled_from([0.9, 0.97]) | st.floats(0.7, 1)}),
    st.fixed_dictionaries({"loss_db": st.floats(0, 12), "t2_s": st.floats(0.01, 10)}),
    st.fixed_dictionaries({"p2": st.floats(0, 0.01), "bell": st.just((0.93, 0.01, 0.01, 0.05))}),
    st.fixed_dictionaries({"up": st.booleans()}),
)
targets = st.none() | st.floats(0.6, 0.99)


@pytest.mark.parametrize("model", ["operational", "paper"])
@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from(NAMES), values, targets), min_size=1, max_size=5))
def test_after_any_updates_the_plans_equal_those_from_scratch(model, updates):
    options = PlannerOptions(model=model)
    controller = APCController(links(*NAMES, t2_s=0.5), REQUESTS, options)
    for link, values, target in updates:
        controller.plan_all()
        if target:
            controller.plan(path("abcde", target))
        controller.update(link, **values)
    assert controller.plan_all() == APCController(controller.links.values(), REQUESTS, options).plan_all()


def test_an_update_searches_only_the_paths_that_use_the_link(monkeypatch):
    controller = APCController(links("ab", "bc", "cd"), [path("abc"), path("cd")])
    controller.plan_all()
    searched, plan = [], OneAtATimePlanner.plan
    monkeypatch.setattr(
        OneAtATimePlanner, "plan", lambda *a, **k: searched.append(a[2].name) or plan(*a, **k)
    )
    controller.update("bc", f0=0.9)
    controller.plan_all()
    assert searched == ["abc"]


def test_a_file_gives_a_typed_plan():
    plan = apcd.APCController.from_file(ROOT / "examples/chain.toml").plan("ad")
    assert isinstance(plan, apcd.Plan)
    assert (plan.path, plan.nodes, plan.feasible) == ("ad", ("a", "b", "c", "d"), True)


def test_objects_need_no_file_and_numpy_values_are_fine():
    controller = APCController(links("ab"))
    controller.update("ab", f0=np.float32(0.85))
    assert controller.plan(path("ab", 0.88)).predicted.fidelity == pytest.approx(0.884146, abs=1e-6)


def test_a_named_request_has_its_share_and_an_object_is_planned_as_if_alone():
    controller = APCController(links("ab", "bc"), [path("ab"), path("abc", weight=3)])
    shared, alone = controller.plan("ab"), controller.plan(path("ab"))
    assert (shared.share, alone.share) == (0.25, 1)
    assert shared.predicted.goodput_hz == alone.predicted.goodput_hz / 4


def test_the_frontier_trades_rate_for_fidelity():
    frontier = APCController(links("ab", "bc", f0=0.9)).frontier(path("abc"))
    rates, fidelities = zip(*((a.predicted.rate_hz, a.predicted.fidelity) for a in frontier), strict=True)
    assert list(rates) == sorted(rates, reverse=True)
    assert list(fidelities) == sorted(fidelities)
    assert fidelities[0] == pytest.approx(0.9**2 + 0.1**2 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.plan("abcd"), "no request 'abcd'; did you mean 'abcde'"),
        (lambda c: c.plan(path("ac")), "no link joins them"),
        (lambda c: c.update("xy", f0=0.9), "no link 'xy'"),
        (lambda c: c.update("ab", f0=93), "f0 must be a number from 0 to 1"),
        (lambda c: c.update("ab", t2=1), "did you mean 't2_s'"),
        (lambda c: c.frontier("cv"), "only paths have a frontier"),
        (lambda c: APCController(links("ab"), [path("ab"), path("ab")]), "given to two requests"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(APCController(links(*NAMES), REQUESTS))


def test_a_config_keeps_its_nodes(tmp_path):
    (tmp_path / "net.toml").write_text(
        'defaults = {f0 = 1, attempt_s = 1e-3}\nnode = [{name = "b", interfaces = 1}]\n'
        'link = [{name = "ab", nodes = ["a", "b"]}, {name = "bc", nodes = ["b", "c"]}]\n'
    )
    plan = APCController.from_file(tmp_path / "net.toml").plan(path("abc"))
    assert plan.predicted.rate_hz == pytest.approx(500)


def test_the_papers_model_honours_duty_and_the_gates_of_a_node():
    def predicted(nodes=(), **values):
        controller = APCController(links("ab", "bc", **values), (), PlannerOptions(model="paper"), nodes)
        found = controller.plan(path("abc", 0.6)).predicted
        return found.fidelity, found.rate_hz

    fidelity, rate_hz = predicted(p2=0.05)
    assert predicted([Node(name="b", p2=0.05)], duty=0.5) == pytest.approx((fidelity, rate_hz / 4))
