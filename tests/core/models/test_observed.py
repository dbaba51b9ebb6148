"""The chance that a round passes, against rounds that real runtimes count on the virtual testbed."""

import math
from collections import defaultdict

import pytest

from apcd.core.models.registry import path_model
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans.circuits import circuit_named
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.runtime.steps import Steps
from tests.virtual import AB, BC, line, running

NOISY = {"f0": 0.95, "efficiency": 0.2, "t2_s": 0.02, "p2": 0.02, "p_meas": 0.03}
CLICK = {"efficiency": 0.3, "alpha": (0.1, 0.5), "t2_s": 0.05, "p_meas": 0.02}


def purify(keep, sacrifice, cutoff_s=None, protocol="dejmps"):
    return Purify.of(circuit_named(protocol), keep, sacrifice, cutoff_s=cutoff_s)


CASES = {
    "ageing": ("ab", NOISY, (AB, purify(0, 0))),
    "a cut-off": ("ab", NOISY, (AB, purify(0, 0, 0.00301))),
    "nested": ("abc", NOISY, (AB, purify(0, 0), BC, Swap(node="b", left=1, right=2), purify(3, 3))),
    "single click": ("ab", CLICK, (Generate("ab", 0.3), purify(0, 0, protocol="epl"))),
    "double selection": ("ab", NOISY, (AB, Purify(protocol="double", keep=0, sacrifice=0, check=0))),
    "a stream": ("ab", NOISY, (Generate("ab", qubits=(3, 3)), purify(0, 0), purify(1, 1))),
}


def counted(monkeypatch, network, names, steps, rounds):
    """By step, whether each round passed at which both ends measured."""
    outcomes, real = defaultdict(list), Steps.round

    async def watched(self, branch, step, keep, sacrifice, name, announce, *check):
        def note(value, wear):
            outcomes[branch.index, name].append(value)
            announce(value, wear)

        await real(self, branch, step, keep, sacrifice, name, note, *check)

    monkeypatch.setattr(Steps, "round", watched)
    testbed, _ = running(network, names, steps, watched=False)
    testbed.clock.run(1e6, lambda: len(outcomes) > rounds)
    found = defaultdict(list)
    for (index, _), values in outcomes.items():
        if len(values) == 2:
            found[index].append(steps[index].circuit.accepts(*values))
    return found


@pytest.mark.parametrize("case", CASES)
def test_rounds_pass_as_often_as_the_model_says(monkeypatch, case):
    names, values, steps = CASES[case]
    network = line(names, **values)
    route = network.route(names)
    passes = path_model(route, steps, PlannerOptions()).observed(route.links)[1]
    found = counted(monkeypatch, network, names, steps, 1500)
    assert passes.keys() == found.keys()
    for index, chance in passes.items():
        error = math.sqrt(chance * (1 - chance) / len(found[index]))
        assert sum(found[index]) / len(found[index]) == pytest.approx(chance, abs=3 * error)


def test_a_cut_off_leaves_the_rounds_that_waited_least():
    """By hand: the kept pair waits one attempt or two, and a turn about x makes its phase errors show."""
    route = line("ab", efficiency=0.5, t2_s=0.004).route("ab")
    model = path_model(route, (AB, purify(0, 0, 0.00201)), PlannerOptions())
    kept = (2 * math.exp(-0.5) + math.exp(-1.0)) / 3
    assert model.observed(route.links)[1] == {1: pytest.approx((1 + kept) / 2, abs=1e-6)}


def test_a_streams_waits_count_with_their_spread():
    """By hand: the kept pair waits k attempts with the chance 2^-k. A pinned model follows T2 smoothly."""
    steps = (Generate("ab", qubits=(2, 2)), purify(0, 0))
    routes = [line("ab", efficiency=0.5, t2_s=0.004 * factor).route("ab") for factor in (1, 1.001, 1.002)]
    model = path_model(routes[0], steps, PlannerOptions())
    model.pin(routes[0].by_name)
    a, b, c = (model.observed(route.links)[1][1] for route in routes)
    assert a == pytest.approx((1 + 1 / (2 * math.exp(0.5) - 1)) / 2, abs=0.003)
    assert b > a and c - b == pytest.approx(b - a, rel=0.01)


def test_the_figures_do_not_ask_whether_the_plan_can_run():
    steps = CASES["ageing"][2]
    able, unable = line("ab", **NOISY), line("ab", Node(name="a", memory_qubits=1), up=False, **NOISY)
    found = [
        path_model(route, steps, PlannerOptions()).observed(route.links)
        for route in (able.route("ab"), unable.route("ab"))
    ]
    assert found[0] == found[1] and found[0][0].seconds < 1


def test_the_papers_model_tells_no_chances():
    route = line("ab", **NOISY).route("ab")
    figures, passes = path_model(route, (AB, purify(0, 0)), PlannerOptions(model="paper")).observed(
        route.links
    )
    assert passes == {} and figures.state[0] > 0.5
