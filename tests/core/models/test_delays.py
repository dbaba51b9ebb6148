"""Slow messages: the predictions against real runtimes on the virtual testbed, and against sums by hand."""

import math
from collections import Counter

import pytest

from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.honours import unused
from apcd.core.models.registry import path_model
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.planners.explanation import explain_request
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.simulator.execution import simulate
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.states import States
from tests.networks import path
from tests.virtual import AB, BC, CD, SWAPPED, line, plan

OPTIONS, T2_S = PlannerOptions(), 0.05
STREAM = (Generate("ab", qubits=(1, 1)), Generate("bc", qubits=(1, 1)), Swap(node="b", left=0, right=1))


def slow(names, delay_s=1.5e-3, interfaces=None, **values):
    nodes = (Node(name=name, delay_s=delay_s, interfaces=interfaces) for name in names)
    return line(names, *nodes, **({"t2_s": T2_S} | values))


def predicted(network, names, steps):
    route = network.route(names)
    return path_model(route, steps, OPTIONS).predict(route.links, 0.0)


def third(order, cutoff_s=None):
    return (*SWAPPED, CD, Swap(node="c", left=2, right=3, order=order, cutoff_s=cutoff_s))


@pytest.fixture
def exposed(monkeypatch):
    """Adds up the testbed's dephasing in place of drawing it, so that a few pairs give the fidelity."""
    total = Counter()
    monkeypatch.setattr(
        States, "flip", lambda _, chance, qubit, which: total.update(sum=-math.log1p(-2 * chance))
    )
    return total


@pytest.mark.parametrize(
    ("names", "steps"),
    [("abc", SWAPPED), *(("abcd", third(order)) for order in ("together", "left_first", "right_first"))],
)
def test_links_that_never_fail_take_and_age_as_predicted(exposed, names, steps):
    network = slow(names)
    expected, measured = (
        predicted(network, names, steps),
        execute(plan(names, steps), network, pairs=50, seed=1),
    )
    assert measured.rate_hz == pytest.approx(expected.rate_hz, rel=1e-3)
    assert (1 + math.exp(-exposed["sum"] / 51)) / 2 == pytest.approx(expected.fidelity, abs=1e-3)


@pytest.mark.parametrize("interfaces", [None, 1])
def test_so_does_a_ghz_state(exposed, interfaces):
    network, request = (
        slow("abcd", interfaces=interfaces),
        GHZRequest(name="g", hub="b", leaves=("a", "d"), target_fidelity=0.6),
    )
    star = planner_for(request, Router(network), OPTIONS).plan(network.links)
    assert execute(star, network, pairs=50, seed=1).rate_hz == pytest.approx(star.predicted.rate_hz, rel=1e-3)
    assert (1 + math.exp(-exposed["sum"] / 51)) / 2 == pytest.approx(star.predicted.fidelity, abs=2e-3)


@pytest.mark.parametrize(
    ("names", "steps"),
    [
        ("ab", (AB, Purify(protocol="dejmps", keep=0, sacrifice=0, cutoff_s=0.000202))),
        ("abc", (AB, BC, Swap(node="b", left=0, right=1, cutoff_s=0.000202))),
        ("abcd", third("right_first", 0.0067)),
        ("abc", STREAM),
    ],
)
def test_cut_offs_and_streams(names, steps):
    network = slow(names, efficiency=0.5, attempt_s=2e-4)
    expected, drawn = (
        predicted(network, names, steps),
        simulate(network.route(names), steps, OPTIONS, pairs=20000, seed=1),
    )
    assert drawn.rate_hz == pytest.approx(expected.rate_hz, rel=0.02)
    assert drawn.fidelity == pytest.approx(expected.fidelity, abs=1e-3)
    measured = execute(plan(names, steps), network, pairs=300, seed=1)
    assert measured.rate_hz == pytest.approx(expected.rate_hz, abs=3 * measured.rate_hz_se)


def test_no_cut_off_is_kept_that_is_shorter_than_its_news():
    assert predicted(slow("abcd"), "abcd", third("right_first", 0.002)).makespan_s is None
    network = slow("abcde", interfaces=1, efficiency=0.02, attempt_s=2e-4, t2_s=0.2)
    found = planner_for(path("abcde", 0.9), Router(network), OPTIONS).plan(network.links)
    assert found.feasible and any(step.cutoff_s for step in found.steps)


def test_a_streams_model_notices_a_new_delay():
    quick, later = (slow("abc", delay_s).route("abc") for delay_s in (0.0, 1.5e-3))
    model = path_model(quick, STREAM, OPTIONS)
    assert model.predict(quick.links, 0.0).rate_hz == pytest.approx(1000)
    assert model.predict(later.links, 0.0).rate_hz == pytest.approx(250)


def test_explain_counts_it_as_signalling_and_tries_halving_it():
    explained = explain_request(path("abc", 0.6), slow("abc"), OPTIONS)
    assert explained.time_share["signalling"] == pytest.approx(0.75)
    assert (explained.upgrades[0].change, explained.upgrades[0].gain) == ("halve delay_s", pytest.approx(0.6))


def test_the_papers_model_says_that_it_does_not_use_it():
    paper, request = PlannerOptions(model="paper"), path("abc", 0.6)
    plans = [
        planner_for(request, Router(each), paper).plan(each.links) for each in (slow("abc"), slow("abc", 0.0))
    ]
    assert plans[0] == plans[1]
    assert list(unused([request], slow("abc"), paper)) == ['model = "paper" does not use delay_s']
