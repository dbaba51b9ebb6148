"""Probes, free evidence and times on a virtual clock, against closed forms and the hardware's own values."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest
from msgspec import UNSET, structs

from apcd.core.network.link import FIBRE_KM_PER_S
from apcd.core.network.node import Node
from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.program import Program
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.wire import measuring
from apcd.protocol.wire.measuring import Abilities, Measuring, Probe
from apcd.protocol.wire.messages import Delivered, Telemetry
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.network import UNTESTED, VirtualNetwork, orders
from apcd.tools.testbed.witness import Witness
from tests.virtual import AB, BC, SWAPPED, line, plan

PURIFIED = (AB, Purify(keep=0, sacrifice=0))


class Bench(VirtualNetwork):
    """All nodes have an empty order, and every message takes ``late_s`` more than light."""

    def __init__(self, network, *, late_s=0.0, order=Measuring(), **options):  # noqa: B008
        super().__init__(network, seed=1, **options)
        self.network, self.late_s, self.reports = network, late_s, []
        self.reported = self.reports.append
        self.order(order)

    def light_s(self, path, one, other):
        return abs(ord(one) - ord(other)) * self.network.link("ab").length_km / FIBRE_KM_PER_S + self.late_s

    def order(self, order):
        for node in map(self.node, self.lab.nodes):
            node.do(partial(node.machine.measure_as, order))

    def probe(self, names="ab", steps=None, **keys):
        program = orders(plan(names, steps or [Generate(names)]), self.network)[0].program
        return Probe(link=names, version=1, program=program, **keys)

    def probing(self, *probes):
        self.order(Measuring(probes=probes))

    def path(self, names, steps, watched=""):
        seen = []
        assert self.start(orders(plan(names, steps), self.network)) == {}
        Witness(self, names[0] + names[-1], watched, seen.append)
        return seen

    def probed(self, link="ab"):
        return [each.probe for each in self.telemetry("probe") if each.link == link]

    def telemetry(self, key):
        return [each for each in self.reports if isinstance(each, Telemetry) and key in each.values]

    def delivered(self):
        return [each for each in self.reports if isinstance(each, Delivered)]

    def times(self, node):
        return {k: v for r in self.reports if getattr(r, "node", "") == node for k, v in r.values.items()}


def counted(reports, basis=None):
    pairs = [pair for r in reports for key, pair in (r.counts or {}).items() if basis in (None, key)]
    return sum(same for same, _ in pairs), sum(total for _, total in pairs)


def assert_chance(hits, tries, chance):
    assert tries > 200
    assert abs(hits / tries - chance) <= 3.5 * math.sqrt(chance * (1 - chance) / tries)


def passes(f):
    """The chance that two Werner pairs pass a round."""
    e = (1 - f) / 3
    return (f + e) ** 2 + 4 * e**2


def test_a_held_probe_shows_the_memory_while_the_link_goes_on():
    bench = Bench(line("ab", t2_s=0.4, memory_noise="dephasing", memory_qubits=8))
    bench.probing(bench.probe(hold_s=0.1, at_once=5))
    bench.clock.run(20)
    found = bench.probed()
    assert_chance(*counted(found, "xx"), (1 + math.exp(-2 * 0.1 / 0.4)) / 2)
    assert_chance(*counted(found, "zz"), 1)
    assert sum(each.seconds for each in found) == pytest.approx(20)
    assert sum(each.pairs for each in found) == pytest.approx(20 * 5 / 0.101, abs=5)
    assert {each.hold_s for each in found} == {0.1}
    assert not bench.telemetry("counts") + bench.delivered()


def test_a_held_probe_tests_only_pairs_that_both_ends_stored_and_keeps_its_gap():
    bench = Bench(line("ab", *(Node(name=name, store_success=0.6) for name in "ab")))
    bench.probing(bench.probe(hold_s=0.01, at_once=4))
    bench.clock.run(10)
    pairs = sum(each.pairs for each in bench.probed())
    assert 950 < pairs <= 1001
    assert_chance(counted(bench.probed())[1], pairs, 0.6 * 0.6)
    same, total = counted(bench.probed(), "zz")
    assert same == total > 50


def test_a_purified_probe_counts_its_rounds_and_keeps_its_gap():
    bench = Bench(line("ab", f0=0.7))
    bench.probing(bench.probe(steps=PURIFIED))
    bench.clock.run(10)
    found = bench.probed()
    rounds = [parity for each in found for parity in each.rounds]
    assert_chance(sum(each.passed for each in rounds), sum(each.tried for each in rounds), passes(0.7))
    assert_chance(*counted(found, "zz"), (0.8**2) / passes(0.7))
    assert 950 < sum(each.pairs for each in found) <= 1001
    assert sum(each.heralds for each in bench.telemetry("probe")) // 2 == sum(each.tried for each in rounds)


def test_an_end_with_no_memory_is_probed_at_once_and_skips_what_it_cannot_run():
    bench = Bench(line("ab", Node(name="b", memory_qubits=0)))
    for until, keys in enumerate([{"hold_s": 0.1}, {"steps": PURIFIED}], 1):
        bench.probing(bench.probe(**keys))
        bench.clock.run(until)
    assert not bench.lab.raw_pairs
    bench.probing(bench.probe())
    bench.clock.run(5)
    same, total = counted(bench.probed(), "xx")
    assert same == total > 20
    assert counted(bench.probed(), "yy")[0] == 0


@pytest.mark.parametrize("steps", [None, [AB], [Generate("ab", qubits=(2, 2))]])
def test_a_dark_link_shows_in_the_first_report(steps):
    bench = Bench(line("ab", loss_db=200), settings=replace(UNTESTED, silence_s=100))
    bench.path("ab", steps) if steps else bench.probing(bench.probe())
    bench.clock.run(5)
    (report,) = bench.telemetry("attempts")
    assert (report.attempts, report.heralds) == (pytest.approx(4000, abs=2), 0)
    assert steps or (report.probe.seconds, report.probe.pairs) == (5, 0)


def test_a_probe_that_is_dark_or_alone_is_no_problem():
    bench = Bench(line("abc", loss_db=200))
    bench.probing(bench.probe(), bench.probe("bc"))
    bench.kill("c")
    bench.clock.run(30)
    assert not (bench.breaks or bench.node("b").machine.waiting_for)


def test_an_idle_probe_gives_way_to_a_path_even_outside_its_turns():
    bench = Bench(line("abc"))
    bench.probing(bench.probe(hold_s=0.5, at_once=2), bench.probe("bc"))
    bench.clock.run(1.1)
    later = Turns(cycle_s=100, slots=((50, 60),))
    bench.start(structs.replace(part, turns=later) for part in orders(plan("ab", [AB]), bench.network))
    bench.clock.run(1.1)
    assert not bench.lab.qubits["a"]
    bench.clock.run(5)
    assert [bench.probed(link)[0].seconds for link in ("ab", "bc")] == pytest.approx([1.1, 5])


def test_a_probe_that_goes_first_pauses_a_path_and_nobody_is_missed():
    bench = Bench(line("abc", attempt_s=0.02))
    seen = bench.path("abc", SWAPPED, "ac")
    bench.probing(bench.probe("bc", goes_first=True, turns=Turns(cycle_s=10, slots=((1, 9),))))
    bench.clock.run(8.9)
    assert not any(node.machine.waiting_for for node in bench.nodes.values())
    bench.clock.run(10)
    assert Counter(int(pair.time) for pair in seen if pair.time % 1).keys() == {0, 9}
    assert sum(each.seconds for each in bench.probed("bc")) == pytest.approx(8)
    assert sum(each.seconds for each in bench.delivered()) == pytest.approx(2)
    assert not bench.breaks


def test_a_probe_does_not_attempt_over_an_applications_qubit():
    bench, taken = Bench(line("ab")), []
    bench.path("ab", [AB])
    node = bench.node("b")
    node.do(
        partial(node.machine.attach, "ab", Application(lambda _, half: taken.append(half), lambda _: "z"))
    )
    bench.clock.run(1)
    bench.probing(bench.probe(goes_first=True))
    bench.clock.run(4)
    assert (bench.lab.raw_pairs, list(bench.lab.qubits["b"])) == (1, [taken[0].qubit])
    node.do(partial(node.machine.release, "ab", taken[0], free=True))
    bench.clock.run(5)
    assert bench.probed()[0].pairs == pytest.approx(100, abs=2)


def test_a_whole_node_runs_one_probe_at_a_time():
    bench = Bench(line("abc"))
    first = bench.probe(whole_nodes=("b",), turns=Turns(cycle_s=5, slots=((0, 2),)))
    bench.probing(bench.probe("bc", whole_nodes=("b",)), first)
    bench.clock.run(5)
    assert [bench.probed(link)[0].seconds for link in ("ab", "bc")] == pytest.approx([2, 3])


def test_new_turns_keep_a_probes_pairs_and_the_end_of_the_order_frees_them():
    bench = Bench(line("ab"))
    bench.probing(probe := bench.probe(hold_s=3.0, at_once=2))
    bench.clock.run(1)
    bench.probing(structs.replace(probe, turns=Turns(cycle_s=10, slots=((0, 9),))))
    bench.clock.run(3.5)
    bench.order(None)
    bench.clock.run(10)
    (found,) = bench.probed()
    assert (found.seconds, found.pairs, counted([found])[1]) == (3.5, 4, 2)
    assert not any(bench.lab.qubits.values())


@pytest.mark.parametrize(("own", "tested"), [(None, (0.1, 0.6)), (0.3, (0.3, 0.3))])
def test_the_daemon_chooses_a_fraction_unless_the_lab_has(own, tested):
    bench = Bench(line("ab", attempt_s=0.01), settings=NodeSettings(test_fraction=own))
    bench.path("ab", [AB], "ab")
    bench.clock.run(5)
    bench.order(Measuring(testing={"ab": measuring.Testing(test_fraction=0.6, link_test_fraction=0.0)}))
    bench.clock.run(10)
    for report, chance in zip(bench.delivered(), tested, strict=True):
        assert_chance(counted([report])[1], report.pairs, chance)
    assert bench.telemetry("attempts")[-1].counts is UNSET
    assert bench.node("a").machine.abilities == Abilities(links=("ab",), modes={"ab": 1}, test_fraction=own)


@pytest.mark.parametrize("qubits", [None, (4, 4)])
def test_rounds_are_counted_by_their_left_end_whatever_is_cut_off(qubits):
    bench = Bench(line("abc", f0=0.7, efficiency=0.5, attempt_s=0.004, length_km=100, t_meas_s=1e-3))
    links = [structs.replace(step, qubits=qubits) for step in (AB, BC)]
    bench.path("abc", [*links, Purify(keep=1, sacrifice=1), Swap(node="b", left=0, right=2, cutoff_s=0.012)])
    bench.clock.run(20)
    reports = [each for each in bench.delivered() if each.rounds]
    assert {(r.seconds, r.pairs, each.step, each.arm) for r in reports for each in r.rounds} == {(0, 0, 2, 0)}
    assert_chance(
        *(sum(getattr(r.rounds[0], key) for r in reports) for key in ("passed", "tried")), passes(0.7)
    )


@pytest.mark.parametrize("order", [Measuring(), None])
def test_a_ghz_state_is_reported_by_arm_to_a_daemon_that_takes_it(order):
    bench = Bench(line("abc", f0=0.7, attempt_s=0.005), order=order)
    chains = [
        orders(plan(*arm), bench.network)[0].program.chains[0] for arm in (("bc", [BC]), ("ba", PURIFIED))
    ]
    part = structs.replace(
        orders(plan("bc", [BC]), bench.network)[0], kind="ghz", program=Program(chains=tuple(chains))
    )
    bench.start(structs.replace(part, node=node) for node in "abc")
    seen = []
    Witness(bench, "bc", "abc", seen.append)
    bench.clock.run(5)
    assert len(bench.delivered()) == (order is not None)
    for report in bench.delivered():
        (parity,) = report.rounds
        assert (report.seconds, report.pairs, report.counts) == (5, len(seen), None)
        assert (parity.arm, parity.step, parity.passed) == (1, 1, len(seen))
        assert_chance(parity.passed, parity.tried, passes(0.7))


def test_a_daemon_that_orders_nothing_gets_nothing_new():
    bench = Bench(line("ab", attempt_s=0.01), order=None)
    bench.path("ab", PURIFIED)
    bench.clock.run(10)
    assert [each.rounds for each in bench.delivered()] == [(), ()]
    assert {key for each in bench.reports for key in getattr(each, "values", ())} == {"attempts", "heralds"}


@pytest.mark.parametrize("qubits", [None, (2, 2)])
@pytest.mark.parametrize("watched", ["", "a", "b"])
def test_a_pair_that_neither_end_takes_is_tested(qubits, watched):
    bench = Bench(line("ab", f0=0.85, attempt_s=0.005))
    bench.path("ab", [Generate("ab", qubits=qubits)])
    for node in map(bench.node, watched):
        take = partial(
            lambda node, _, half: node.do(partial(node.machine.release, "ab", half, free=True)), node
        )
        node.do(partial(node.machine.attach, "ab", Application(take, lambda name: "z")))
    bench.clock.run(5)
    (report,) = bench.delivered()
    assert counted([report])[1] == (0 if watched else pytest.approx(report.pairs, abs=1))
    assert report.pairs > 900
    if not watched:
        assert_chance(*counted([report], "yy"), 0.1)


GATES = {"t_1q_s": 2e-4, "t_2q_s": 1.5e-3, "t_meas_s": 7e-4}
CHAIN = [*PURIFIED, BC, Purify(keep=2, sacrifice=2), Swap(node="b", left=1, right=3, order="right_first")]


def test_a_node_reports_the_hardwares_times_once_and_then_only_now_and_then():
    nodes = [Node(name=name, t_store_s=4e-4) for name in "abc"]
    bench = Bench(line("abc", *nodes, efficiency=0.1, length_km=20, **GATES), late_s=3e-3)
    bench.path("abc", CHAIN)
    bench.clock.run(75)
    for node in "abc":
        assert bench.times(node) == pytest.approx(GATES | {"t_store_s": 4e-4, "delay_s": 1.5e-3})
    assert [(each.link, each.attempt_s) for each in bench.telemetry("attempt_s")] == 2 * [
        ("ab", pytest.approx(1e-3)),
        ("bc", pytest.approx(1e-3)),
    ]


def test_a_node_that_runs_only_double_selection_reports_its_gates_times():
    bench = Bench(line("ab", attempt_s=0.02, **GATES))
    bench.path("ab", [AB, Purify(protocol="double", keep=0, sacrifice=0, check=0)])
    bench.clock.run(5)
    assert {key: bench.times("a")[key] for key in GATES} == pytest.approx(GATES)


def test_an_attempts_time_leaves_out_the_wait_for_the_partner_and_follows_a_change():
    bench = Bench(line("abc", attempt_s=0.01))
    bench.path("abc", [AB, BC, Swap(node="b", left=0, right=1, order="right_first")])
    for until, attempt_s in ((5, 0.011), (15, 0.02), (25, 0.02)):
        bench.clock.run(until)
        bench.lab.change(structs.replace(bench.network.link("ab"), attempt_s=attempt_s))
    assert [each.attempt_s for each in bench.telemetry("attempt_s") if each.link == "ab"] == [0.01, 0.02]


def test_whole_operations_take_as_long_in_the_model_as_on_the_device():
    class Sequenced(VirtualDevice):
        async def purify(self, keep, sacrifice, rotations):
            await self._sleep(4e-3)
            return await super().purify(keep, sacrifice, rotations)

        async def bell_measure(self, left, right):
            await self._sleep(5e-3)
            return await super().bell_measure(left, right)

    bench = Bench(line("abc"), device=Sequenced)
    bench.path("abc", CHAIN)
    bench.clock.run(5)
    one, two, read = (bench.times("b")[key] for key in GATES)
    assert (2 * one + two + read, 2 * one + two + 2 * read) == pytest.approx((4e-3, 5e-3))
