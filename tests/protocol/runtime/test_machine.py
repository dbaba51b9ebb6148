"""Turns, reports, applications, refusals and faults of the runtime, on a virtual clock."""

import gc
from functools import partial

import pytest
from msgspec import structs

from apcd.core.network.node import Node
from apcd.protocol.operations import Stabilise
from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.steps import Purify, Swap
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import Herald
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire.messages import Delivered
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.faults import Schedule, UnreliableNetwork, given_plan
from apcd.tools.testbed.network import VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.virtual import AB, BC, CD, SWAPPED, line, plan, running


@pytest.mark.parametrize("seed", range(30))
def test_faults_leak_no_qubit_hang_no_path_and_mismatch_no_halves(seed):
    assert Schedule(seed).run() == []


def test_an_end_that_hears_late_of_a_cut_off_takes_no_pair_of_the_next_try():
    network, seen = line("abc", efficiency=0.4), []
    testbed = UnreliableNetwork(network, seed=0)
    testbed.late, testbed.latest_s = 1.0, 0.005
    testbed.start(orders(plan("abc", [AB, BC, structs.replace(SWAPPED[2], cutoff_s=1e-3)]), network))
    Witness(testbed, "ac", "ac", seen.append)
    testbed.clock.run(0.5)
    assert len(seen) > 20
    assert {pair.fidelity for pair in seen} == {1}


def test_paths_keep_to_their_turns_at_a_node_with_one_interface():
    network = line("abc", Node(name="b", interfaces=1, memory_qubits=1), length_km=2)
    testbed, seen = VirtualNetwork(network, seed=0), {"ab": [], "bc": []}
    for names, step, slot in (("ab", AB, (0.0, 0.025)), ("bc", BC, (0.025, 0.1))):
        turns = Turns(cycle_s=0.1, slots=(slot,))
        testbed.start(structs.replace(part, turns=turns) for part in orders(plan(names, [step]), network))
        Witness(testbed, names, names, seen[names].append)
    testbed.clock.run(0.4)
    assert [len(pairs) for pairs in seen.values()] == [4 * 24, 4 * 74]
    assert all(pair.time % 0.1 < 0.025 for pair in seen["ab"])
    assert not testbed.breaks


def test_tests_take_their_fraction_and_are_reported_in_the_frame_of_phi_plus():
    settings = NodeSettings(test_fraction=0.3, link_test_fraction=0.2, report_s=1.5)
    # A Z error on every pair of one link.
    network = line("abc", each=[{"f0": None, "bell": (0, 0, 0, 1)}], efficiency=0.5)
    testbed, seen = running(network, "abc", SWAPPED, settings=settings)
    reports = []
    testbed.reported = reports.append
    testbed.clock.run(1.5)
    (delivered,) = (report for report in reports if isinstance(report, Delivered))
    links = {report.link: report for report in reports if report is not delivered}

    def agreement(report):
        return {basis: same / total for basis, (same, total) in report.counts.items()}

    assert agreement(delivered) == agreement(links["ab"]) == {"xx": 0, "yy": 1, "zz": 1}
    assert agreement(links["bc"]) == {"xx": 1, "yy": 0, "zz": 1}
    tested = sum(total for _, total in delivered.counts.values())
    assert (delivered.pairs, delivered.seconds) == (len(seen) + tested, 1.5)
    assert tested / delivered.pairs == pytest.approx(0.3, abs=0.07)
    assert links["bc"].heralds / links["bc"].attempts == pytest.approx(0.5, abs=0.06)


def test_a_path_pauses_while_its_application_holds_all_that_it_asked_for():
    testbed, _ = running(line("abc"), "abc", SWAPPED, watched=False)
    node, taken = testbed.node("c"), []
    application = Application(lambda name, half: taken.append(half), lambda name: "z", hold=2)
    node.do(partial(node.machine.attach, "ac", application))
    testbed.clock.run(0.1)
    assert len(taken) == len(testbed.lab.qubits["c"]) == 2
    node.do(partial(node.machine.release, "ac", taken[0], free=True))
    testbed.clock.run(0.2)
    assert len(taken) == 3


@pytest.mark.parametrize("slow", ["a", "d", "ad"])
def test_a_slow_application_neither_ages_the_next_pair_nor_lowers_the_reported_rate(slow):
    network, seen, reports = line("abcd", Node(name="b", t2_s=1), Node(name="c", t2_s=1)), [], []
    testbed = VirtualNetwork(network, seed=0)
    testbed.reported = reports.append
    steps = [*SWAPPED, CD, Swap(node="c", left=2, right=3)]
    testbed.start(orders(given_plan("p", list("abcd"), tuple(steps), 1e-3), network))
    Witness(testbed, "p", "ad", seen.append, busy_s=lambda node: (node in slow) * (3 if node == "a" else 4))
    testbed.clock.run(41)
    assert len(seen) > 10
    assert {pair.fidelity for pair in seen} == {1}
    delivered = [report for report in reports if isinstance(report, Delivered)]
    rate_hz = sum(each.pairs for each in delivered) / sum(each.seconds for each in delivered)
    assert rate_hz == pytest.approx(1000, rel=0.06)
    assert not testbed.breaks


def test_a_herald_that_reaches_only_one_end_does_not_hang_the_path():
    class Deaf(VirtualDevice):
        missed = False

        async def create(self, request):
            herald = await super().create(request)
            if request.partner == "b" and not Deaf.missed and herald.made_pair:
                Deaf.missed = True
                await self.free(herald.qubit)
                return Herald(attempts=1)
            return herald

    testbed, seen = running(line("abc"), "abc", SWAPPED, device=Deaf)
    testbed.clock.run(10, lambda: len(seen) > 5)
    assert [pair.fidelity for pair in seen] == [1] * 6
    assert "no round finished" in testbed.breaks[0]


@pytest.mark.parametrize(
    ("hardware", "node", "reason"),
    [
        (line("abc", Node(name="b", interfaces=1)), "b", "attempts 2 links at once"),
        (line("abc", Node(name="b", memory_qubits=1)), "b", "holds 2 qubits at once"),
        (line("abc", Node(name="c", memory_qubits=0)), "c", "holds 2 qubits at once, and the device has 0"),
    ],
)
def test_a_node_refuses_what_its_device_cannot_run(hardware, node, reason):
    parts = orders(plan("abc", [*SWAPPED, Purify(keep=2, sacrifice=2)]), line("abc"))
    refusals = VirtualNetwork(hardware, seed=0).start(parts)
    assert list(refusals) == [node]
    assert reason in refusals[node]


def test_a_node_refuses_an_operation_with_no_circuit_and_a_missing_link():
    part = orders(plan("abc", SWAPPED), line("abc"))[1]
    assert (
        "'stabilise'"
        in VirtualNetwork(line("abc"), seed=0).start(
            [structs.replace(part, operations=(Stabilise(step=0, passes=1),))]
        )["b"]
    )
    assert VirtualNetwork(line("bc"), seed=0).node("b").machine.check(part) == "the device has no link 'ab'"


async def _raises(self, *_):
    raise OSError("the laser is off")


async def _hangs(self, *_):
    await self._lab.clock.create_future()


async def _forgets_to_return(self, *_):
    pass


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (_raises, "the device's purify() raised OSError: the laser is off"),
        (_hangs, "the device's purify() did not return within 5 s"),
        (_forgets_to_return, "the device's purify() returned None, not 0 or 1"),
    ],
)
def test_a_faulty_device_stops_its_node_and_the_peers_let_go(method, fault):
    def device(lab, node):
        return (type("Faulty", (VirtualDevice,), {"purify": method}) if node == "b" else VirtualDevice)(
            lab, node
        )

    testbed, seen = running(
        line("abc"),
        "abc",
        [*SWAPPED[:2], Purify(keep=0, sacrifice=0), structs.replace(SWAPPED[2], left=2)],
        device=device,
    )
    testbed.clock.run(6)
    assert testbed.node("b").machine.fault == fault
    assert not (seen or testbed.lab.qubits["a"] or testbed.lab.qubits["c"] or testbed.lab.asking("b"))
    assert len(testbed.lab.qubits["b"]) == 2  # Those of the failed call are left to the device's close().


def test_memory_stays_flat():
    settings = NodeSettings(test_fraction=0.3, link_test_fraction=0.2)
    steps = [
        AB,
        Purify(keep=0, sacrifice=0, cutoff_s=100),
        BC,
        structs.replace(SWAPPED[2], left=1, right=2, cutoff_s=4e-3),
    ]
    testbed, _ = running(line("abc", efficiency=0.4, f0=0.9), "abc", steps, watched=False, settings=settings)
    objects = []
    for until in (0.3, 2.3):
        testbed.clock.run(until)
        gc.collect()
        objects.append(len(gc.get_objects()))
    assert testbed.lab.raw_pairs > 1000
    assert objects[1] - objects[0] < 100  # One object for each delivered pair would be more.


@pytest.mark.parametrize(("hold", "other_path_runs"), [(1, False), (2, True)])
def test_no_attempt_runs_over_an_applications_qubit_until_it_is_stored(hold, other_path_runs):
    network = line("abc", Node(name="b", interfaces=1))
    testbed, _ = running(network, "ab", [AB], watched=False)
    node = testbed.node("b")
    node.do(partial(node.machine.attach, "ab", Application(lambda *_: None, lambda name: "z", hold)))
    testbed.clock.run(0.01)
    testbed.start(orders(plan("bc", [BC]), network))
    testbed.clock.run(0.02)
    assert (testbed.lab.raw_pairs > hold) == other_path_runs


def test_the_leader_names_the_node_that_it_waits_for_however_short_its_turns():
    testbed, turns = VirtualNetwork(line("abc"), seed=0), Turns(cycle_s=1.0, slots=((0.0, 0.6),))
    a, b, c = (structs.replace(part, turns=turns) for part in orders(plan("abc", SWAPPED), line("abc")))
    testbed.start([a, c])
    testbed.clock.run(4.9)
    assert testbed.node("a").machine.waiting_for == {"b"}
    testbed.start([b])
    testbed.clock.run(5.01)
    assert testbed.node("a").machine.waiting_for == set()
