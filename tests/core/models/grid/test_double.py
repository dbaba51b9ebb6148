"""Double selection: the grid against the simulator and the testbed, and what refuses it."""

import io
import json
import random

import msgspec
import pytest
from rich.console import Console

from apcd import APCController, GHZRequest
from apcd.commands.render import plan_tree
from apcd.core.models.honours import check_options
from apcd.core.models.registry import path_model
from apcd.core.network.abilities import within
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.lines import decode, encode
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.protocol.operations import FEATURES
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.interop.mqns import Inexpressible, install_path
from apcd.tools.simulator.execution import simulate
from apcd.tools.testbed.execution import execute
from apcd.tools.view.plan_tree import plan_drawing
from tests.random_plans import random_chain
from tests.virtual import AB, BC, SWAPPED, line, plan

OPTIONS = PlannerOptions()
NOISY = {
    "f0": None,
    "bell": (0.85, 0.02, 0.04, 0.09),
    "p1": 0.01,
    "p2": 0.03,
    "p_meas": 0.02,
    "efficiency": 0.2,
}


def double(keep, sacrifice, check, rotation="x", cutoff_s=None):
    return Purify(
        protocol="double", rotation=rotation, keep=keep, sacrifice=sacrifice, check=check, cutoff_s=cutoff_s
    )


def predicted(route, steps, options=OPTIONS):
    return path_model(route, steps, options).predict(route.links, 0.0)


def test_it_passes_the_ceiling_of_two_inputs_with_three_qubits():
    network = line("ab", f0=0.95, p2=1e-3, p_meas=1e-3)
    route, steps = network.route("ab"), [AB, Purify(rotation="none", keep=0, sacrifice=0)]
    steps += [double(1, 0, 0), double(2, 1, 0, "y")]
    found = predicted(route, steps)
    assert found.fidelity > 0.999 and found.raw_pairs < 9 and route.tree(steps).root.qubits == (3, 3)
    nested = [AB, *(Purify(keep=index, sacrifice=index) for index in range(8))]
    assert predicted(route, nested).fidelity < 0.999


def test_lumped_noise_is_that_of_two_rounds_on_the_ideal_output():
    steps, values = [AB, double(0, 0, 0)], {"f0": 0.9, "t_1q_s": 1e-5, "t_2q_s": 1e-4, "t_meas_s": 1e-3}
    ideal = predicted(line("ab", **values).route("ab"), steps)
    route = line("ab", p1=0.01, p2=0.02, p_meas=0.03, **values).route("ab")
    lumped = predicted(route, steps, PlannerOptions(gate_noise="lumped"))
    kept = ((1 - 0.04 / 3) * (1 - 0.32 / 15) * (1 - 0.24 / 15)) ** 4
    assert lumped.fidelity == pytest.approx(0.25 + kept * (ideal.fidelity - 0.25))
    assert lumped.makespan_s == pytest.approx(lumped.raw_pairs / 3 * (3e-3 + 2.22e-3))


@pytest.mark.parametrize("seed", range(6))
def test_the_grid_agrees_with_the_simulator(seed):
    chance = random.Random(seed)
    route = random_chain(chance, 2, t2_s=(0.003, 0.02, 1e6)[seed % 3])
    raw_s = route.links[0].attempt_time_s / route.links[0].attempt_success
    short, long = (4.5 * raw_s, 20 * raw_s) if seed % 2 else (None, None)
    steps = [Generate("l0"), double(0, 0, 0, "y", short), Generate("l1"), Swap(node="n1", left=1, right=2)]
    steps += [Swap(node="n1", left=0, right=2), double(3, 4, 3, "x", long)]
    assert decode(route, encode(route.tree(steps))) == tuple(steps)
    each = path_model(route, steps, OPTIONS).each_step(route.links)
    assert len(each) == len(steps) and each[2].raw_pairs == 1
    measured = simulate(route, steps, OPTIONS, pairs=20_000, seed=seed)
    assert each[-1].rate_hz == pytest.approx(measured.rate_hz, rel=0.03)
    assert each[-1].bell == pytest.approx(measured.bell, abs=4 * measured.fidelity_se + 3e-4)


@pytest.mark.parametrize(
    ("names", "steps", "values", "node"),
    [
        ("ab", [AB, double(0, 0, 0, "y")], {}, {}),
        ("ab", [AB, double(0, 0, 0, "x", 0.0105)], {"t2_s": 0.05}, {"p_store": 0.03, "memory_attempts": 40}),
        ("abc", [*SWAPPED, double(2, 2, 2)], {"t2_s": 0.3, "efficiency": 1.0, "length_km": 50}, {}),
    ],
)
def test_the_grid_agrees_with_the_testbed(names, steps, values, node):
    network = line(names, Node(name="a", t_store_s=1e-3, **node), **NOISY | values)
    expected = predicted(network.route(names), steps)
    measured = execute(plan(names, steps), network, pairs=500, seed=1)
    assert measured.rate_hz == pytest.approx(expected.rate_hz, abs=3.5 * measured.rate_hz_se)
    assert measured.fidelity == pytest.approx(expected.fidelity, abs=3.5 * measured.fidelity_se)


def test_the_belief_is_told_the_chance_that_both_readings_pass():
    route = line("ab", **NOISY).route("ab")
    model = path_model(route, [AB, double(0, 0, 0), Purify(keep=1, sacrifice=0)], OPTIONS)
    (_, passes), (_, first, last) = model.observed(route.links), model.each_step(route.links)
    assert passes == pytest.approx({1: 3 / first.raw_pairs, 2: (first.raw_pairs + 1) / last.raw_pairs})


def test_a_round_of_two_inputs_has_no_check_on_the_wire():
    sent = [json.loads(msgspec.json.encode(step)) for step in (Purify(keep=0, sacrifice=0), double(1, 1, 0))]
    assert [step.get("check", "absent") for step in sent] == ["absent", 0]


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([AB, Purify(protocol="double", keep=0, sacrifice=0)], "has a check if"),
        ([AB, Purify(keep=0, sacrifice=0, check=0)], "has a check if"),
        ([AB, double(0, 0, 0, "none")], 'takes the rotation "x" or "y"'),
        ([AB, BC, double(0, 0, 1)], "but check joins 'b' and 'c'"),
        ([AB, double(0, 0, 5)], "step 5, which is not an earlier step"),
        ([Generate("ab", qubits=(4, 4)), double(0, 0, 0)], "a streaming round .* is not epl or double"),
    ],
)
def test_ill_formed_steps_are_refused(steps, words):
    with pytest.raises(InputError, match=words):
        line("abc").route("abc").tree(steps)


def test_the_papers_model_and_mqns_refuse_it():
    network, steps = line("ab"), [AB, double(0, 0, 0)]
    with pytest.raises(InputError, match=r"step 1: the paper's model .* dejmps or bbpssw"):
        predicted(network.route("ab"), steps, PlannerOptions(model="paper"))
    with pytest.raises(InputError, match='needs "dejmps" or "bbpssw"'):
        check_options(PlannerOptions(model="paper", protocols=("double",)), network)
    with pytest.raises(Inexpressible, match=r"double selection.* which MQNS lacks"):
        install_path(network.route("ab"), steps)


def test_every_node_of_the_path_must_know_it_and_its_ends_need_three_qubits():
    steps = [AB, double(0, 0, 0), BC, Swap(node="b", left=1, right=2)]

    def reason(network):
        return (
            path_model(network.route("abc"), steps, OPTIONS).assess(plan("abc", steps), network.links).reason
        )

    assert reason(line("abc")) is None
    old = within(line("abc"), {}, {"c": frozenset(FEATURES) - {"double"}})
    assert reason(old) == "the plan needs double, which the agent of node 'c' cannot run"
    assert "needs 3 memory qubits at node 'a'" in reason(line("abc", Node(name="a", memory_qubits=2)))


def test_an_arm_of_a_ghz_state_may_have_it():
    network = line("abc", **NOISY | {"efficiency": 1.0})
    request = GHZRequest(name="g", hub="b", leaves=("a", "c"), target_fidelity=0.3)
    controller = APCController(network.links.values(), [request])
    plain = controller.plan(request)
    better = msgspec.structs.replace
    steps = [better(s, steps=(s.steps[0], double(0, 0, 0))) if isinstance(s, Arm) else s for s in plain.steps]
    star = planner_for(request, Router(network), OPTIONS).assess(
        better(plain, steps=tuple(steps)), network.links
    )
    measured = execute(star, network, pairs=400, seed=0)
    old = within(network, {}, {"c": frozenset(FEATURES) - {"double"}})
    only_to_a = better(star, steps=(star.steps[0], *plain.steps[1:]))
    assert "cannot run" in planner_for(request, Router(old), OPTIONS).assess(only_to_a, old.links).reason
    assert star.predicted.fidelity > plain.predicted.fidelity + 0.05
    assert measured.fidelity == pytest.approx(star.predicted.fidelity, abs=3.5 * measured.fidelity_se)
    assert measured.rate_hz == pytest.approx(star.predicted.rate_hz, abs=3.5 * measured.rate_hz_se)


def test_every_output_names_the_check():
    shown = plan("ab", [AB, double(0, 0, 0), double(1, 1, 0, "y")])
    Console(file=(text := io.StringIO()), width=200).print(plan_tree(shown))
    assert "three times: #0 generate" in text.getvalue() and "check: #0 generate" in text.getvalue()
    drawn = "".join(words for part in plan_drawing(shown) for words in part.itertext())
    assert "by double selection, rotation y" in drawn and "keep #1, sacrifice #1, check #0" in drawn
    assert shown.summary() == "1 link, purified twice, double selection"
