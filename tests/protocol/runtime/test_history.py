"""Each pair's expected fidelity and age, and the floor, on the virtual testbed."""

import math
from functools import partial

import pytest
from msgspec import structs

from apcd.core.models.registry import path_model
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.daemon.switching.programs import noise_of
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.runtime.application import Application
from apcd.protocol.wire.measuring import Measuring
from apcd.tools.benchmarks.goodness import CASES as BENCHMARKED, Case, bins, sample
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.virtual import AB, SWAPPED, line, plan, running

STREAM = (Generate("ab", qubits=(4, 4)), Generate("bc", qubits=(4, 4)), Swap(node="b", left=0, right=1))
DOUBLE = (AB, Purify(protocol="double", keep=0, sacrifice=0, check=0))
CASES = BENCHMARKED | {"double selection": Case("ab", DOUBLE, {"t2_s": 0.03, "f0": 0.9}, {"p_store": 0.01})}


@pytest.mark.parametrize("name", CASES)
def test_the_claims_are_what_the_true_states_show(name):
    """The benchmark takes enough pairs to show 0.01."""
    seen = sample(CASES[name], 1200, seed=1)
    assert len(seen) == 1200
    for claim, truth, error in bins(seen):
        assert claim == pytest.approx(truth, abs=3 * error)
    assert max(abs(each.expected[0] - each.expected[1]) for each in seen) < 0.01


def taken(network, steps, seconds, device=VirtualDevice, **terms):
    """By end, each pair's name, time, fidelity and age."""
    testbed, _ = running(network, "abc", steps, watched=False, device=device)
    found = {"a": [], "c": []}

    def take(node, name, half):
        now = testbed.clock.now
        found[node.name].append((name, now, half.history.fidelity(now), now - half.history.born))
        testbed.clock.call_at(now, partial(node.do, partial(node.machine.release, "ac", half, free=True)))

    for node in map(testbed.node, found):
        node.do(partial(node.machine.attach, "ac", Application(partial(take, node), lambda _: "z", **terms)))
    testbed.clock.run(seconds, lambda: False)
    testbed.stop("ac")
    testbed.clock.run(seconds + 1, lambda: False)
    assert not any(testbed.lab.qubits.values()) and not testbed.breaks
    return found.values()


@pytest.mark.parametrize("rotation", ["x", "y"])
def test_with_no_chance_in_the_waits_double_selection_claims_what_the_grid_predicts(rotation):
    values = {"f0": None, "bell": (0.9, 0.05, 0.02, 0.03), "p1": 0.01, "p2": 0.02, "p_meas": 0.03}
    network = line("abc", t2_s=0.02, **values)
    steps = (*SWAPPED, Purify(protocol="double", rotation=rotation, keep=2, sacrifice=2, check=2))
    route = network.route("abc")
    expected = path_model(route, steps, PlannerOptions()).predict(route.links, 0.0).fidelity
    for end in taken(network, steps, 0.1):
        assert end[0][2] == pytest.approx(expected)


def test_both_ends_tell_of_a_calibration_at_an_inner_node():
    class Calibrating(VirtualDevice):
        async def bell_measure(self, left, right):
            await self._sleep(0.1)
            return await super().bell_measure(left, right)

    network = line("abc", t2_s=1.0, each=[{}, {"attempt_s": 0.021}])
    for end in taken(network, SWAPPED, 0.5, Calibrating):
        # Two qubits dephase for 0.12 s, and two for 0.1 s.
        assert end[0][2:] == pytest.approx(((1 + math.exp(-0.44)) / 2, 0.12))


@pytest.mark.parametrize("steps", [SWAPPED, STREAM])
@pytest.mark.parametrize("terms", [{}, {"hold": 3, "together": True}])
def test_both_ends_are_handed_the_same_pairs_and_none_under_the_floor(steps, terms):
    network = line("abc", t2_s=0.3, loss_db=10, length_km=20)
    ends = taken(network, steps, 5.0, floor=0.88, **terms)
    one, other = ([name for name, *_ in end] for end in ends)
    assert one == other and len(one) > 30
    assert min(fidelity for end in ends for _, _, fidelity, _ in end) >= 0.88
    for end in ends if terms else ():
        assert {len({time for _, time, *_ in end[at : at + 3]}) for at in range(0, len(end), 3)} == {1}
    unfiltered, _ = taken(network, steps, 5.0, **terms)
    assert min(fidelity for _, _, fidelity, _ in unfiltered) < 0.85


@pytest.mark.parametrize("together", [False, True])
def test_a_half_whose_storing_failed_is_not_handed_over(together):
    network = line("abc", Node(name="a", store_success=0.5))
    lossy, other = taken(network, SWAPPED, 0.4, hold=2, together=together)
    assert min(fidelity for _, _, fidelity, _ in lossy) == pytest.approx(1)
    assert {name for name, *_ in lossy} <= {name for name, *_ in other}
    assert 0.4 < len(lossy) / 400 < 0.6 and (len(other) == len(lossy)) == together


@pytest.mark.parametrize("steps", [SWAPPED, (*SWAPPED, Purify(keep=2, sacrifice=2)), STREAM])
def test_nothing_is_claimed_behind_a_node_that_tells_no_waits(steps):
    network, seen = line("abc"), []
    testbed = VirtualNetwork(network, seed=1)
    testbed.start(
        structs.replace(part, program=structs.replace(part.program, noise=None)) if part.node == "b" else part
        for part in orders(plan("abc", steps), network)
    )
    Witness(testbed, "ac", "ac", seen.append)
    testbed.clock.run(0.05, lambda: False)
    assert {each.expected for each in seen} == {(None, None)}


def test_a_new_belief_reaches_a_run_without_ending_it():
    testbed, seen = running(line("ab", f0=0.9), "ab", [AB])
    testbed.clock.run(0.01, lambda: False)
    believed = plan("ab", [AB])
    believed = structs.replace(believed, predicted=structs.replace(believed.predicted, fidelity=0.75))
    for node in testbed.nodes.values():
        noise = noise_of(believed, line("ab", f0=0.8).links, PlannerOptions(), -0.05, node.name)
        node.do(partial(node.machine.measure_as, Measuring(noise={"ab": noise})))
    testbed.clock.run(0.02, lambda: False)
    assert (*seen[0].expected, *seen[-1].expected) == pytest.approx((0.9, 0.9, 0.75, 0.75))
    assert len({each.name.partition("/")[0] for each in seen}) == 1


@pytest.mark.parametrize("exponent", [0.5, 3.0])
def test_claims_and_true_states_age_a_qubit_by_its_whole_age(exponent):
    memory = {"t2_s": 0.012, "memory_noise": "dephasing", "decay_exponent": exponent, "memory_attempts": 8}
    network = line("abc", Node(name="c", **memory), each=[{"attempt_s": 3e-3}, {}])
    steps = (*SWAPPED, *(Purify(keep=keep, sacrifice=2, rotation="none") for keep in (2, 3)))
    # The kept qubit waits 2 ms for its swap, and 3 ms and one attempt for each sacrifice, which waits 2 ms.
    exposure = (8 / 12) ** exponent + (2 / 8) ** exponent + 2 * (2 / 12) ** exponent
    fidelity = (1 + math.exp(-exposure)) / 2
    for end in taken(network, steps, 0.1):
        assert end[0][2] == pytest.approx(fidelity)
    measured = execute(plan("abc", steps), network, pairs=1000, seed=3)
    assert measured.fidelity == pytest.approx(fidelity, abs=0.045)
