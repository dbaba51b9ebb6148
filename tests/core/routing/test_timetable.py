import random
from itertools import pairwise
from statistics import geometric_mean

import networkx
import pytest
from hypothesis import given, settings, strategies as st
from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.core.routing.claims import claim_of
from apcd.core.routing.timetable import LONGEST_CYCLE_S, PAIRS_PER_TURN, Timetable
from apcd.protocol.plans.steps import Generate, Purify, Swap
from tests.core.routing.best import best_mean_share, geometric
from tests.plans import plan_on

BASE = plan_on("ab")


def name_of(a, b):
    return "-".join(sorted((str(a), str(b))))


def plan(name, nodes, rate_hz=100.0, order="together", rounds=0):
    nodes = tuple(map(str, nodes))
    steps = [Generate(name_of(*nodes[:2]))]
    for a, b in pairwise(nodes[1:]):
        steps += [Generate(name_of(a, b)), Swap(node=a, left=len(steps) - 1, right=len(steps), order=order)]
    for _ in range(rounds):
        steps.append(Purify(keep=len(steps) - 1, sacrifice=len(steps) - 1))
    predicted = structs.replace(BASE.predicted, rate_hz=rate_hz, goodput_hz=rate_hz, makespan_s=1 / rate_hz)
    return structs.replace(BASE, path=name, nodes=nodes, steps=tuple(steps), predicted=predicted)


def links_of(graph, *nodes):
    links = [Link(name=name_of(a, b), nodes=(str(a), str(b)), f0=0.9) for a, b in graph.edges]
    return Network(links, nodes).links


class Table:
    """Checks after each change, from the published turns alone, that no resource is overbooked."""

    def __init__(self, links=None):
        self.timetable, self.links, self.alone, self.plans = Timetable(), links or {}, {}, {}

    def put(self, plan, weight=1.0, min_rate_hz=None):
        self.alone[plan.path] = plan
        self.timetable.put(plan, self.links, weight, min_rate_hz)
        return self

    def remove(self, name):
        del self.alone[name], self.plans[name]
        self.timetable.remove(name)
        return self

    def shares(self):
        self.renewed = self.timetable.arrange(self.alone) & self.alone.keys()
        self.plans |= {name: self.timetable.applied(self.alone[name]) for name in self.renewed}
        edges, cycles = {}, {}
        for one in (one for one in self.plans.values() if one.feasible):
            cycle_s, slots = (one.turns.cycle_s, one.turns.slots) if one.turns else (1.0, ((0.0, 1.0),))
            assert sum(end - start for start, end in slots) / cycle_s == pytest.approx(one.share)
            assert all(0 <= a < b <= cycle_s for a, b in pairwise(time for slot in slots for time in slot))
            for resource, part in claim_of(one, self.links):
                assert not one.turns or cycles.setdefault(resource, cycle_s) == cycle_s
                for start, end in slots:
                    edges.setdefault(resource, []).extend(
                        [(start / cycle_s + 1e-13, part), (end / cycle_s, -part)]
                    )
        for changes in edges.values():
            load = 0.0
            assert all((load := load + change) <= 1 + 1e-6 for _, change in sorted(changes))
        return {name: one.share for name, one in self.plans.items()}


def table_of(*routes, links=None, **options):
    table = Table(links)
    for nodes in routes:
        table.put(plan(nodes, nodes, **options))
    return table


def test_three_paths_that_overlap_pairwise_get_a_third_each():
    assert list(table_of("abc", "bca", "cab").shares().values()) == pytest.approx([1 / 3] * 3)


def test_what_a_bottlenecked_path_leaves_goes_to_the_others():
    """The long path pays for both links, so it gets its weight's part of all the weight on them."""
    table = table_of("abc", "ab", "bc", "xy").put(plan("heavy", "bc"), weight=2)
    assert table.shares() == pytest.approx(
        {"abc": 1 / 5, "ab": 4 / 5, "bc": 4 / 15, "heavy": 8 / 15, "xy": 1}
    )
    assert table.plans["ab"].predicted.goodput_hz == pytest.approx(80)
    assert table.plans["xy"].turns is None


@pytest.mark.parametrize(
    ("hub", "options", "share"),
    [
        ({}, {}, 1),
        ({"interfaces": 1}, {"order": "left_first"}, 0.5),
        ({"interfaces": 2}, {"order": "left_first"}, 1),
        ({"interfaces": 3}, {}, 0.5),
        ({"memory_qubits": 3}, {}, 0.5),
        ({"memory_qubits": 4}, {"rounds": 2}, 1),
    ],
)
def test_paths_that_only_meet_at_a_node_take_turns_if_it_cannot_serve_both(hub, options, share):
    links = links_of(networkx.star_graph("habcd"), Node(name="h", **hub))
    assert list(table_of("ahb", "chd", links=links, **options).shares().values()) == [share, share]


@pytest.mark.parametrize(("rounds", "qubits", "share"), [(0, 2, 1), (1, 3, 0.5), (1, 4, 1), (1, 0, 1)])
def test_purifying_holds_more_of_an_end_nodes_memory(rounds, qubits, share):
    links = links_of(networkx.star_graph("hab"), Node(name="h", memory_qubits=qubits))
    assert list(table_of("ha", "bh", links=links, rounds=rounds).shares().values()) == [share, share]


@settings(max_examples=50)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4), st.floats(0.01, 100)), min_size=1, max_size=10)
)
def test_on_a_line_the_shares_are_the_best(paths):
    table = Table()
    for index, (first, count, weight) in enumerate(paths):
        table.put(plan(str(index), range(first, first + count + 1)), weight)
    shares, weights = table.shares(), {str(index): path[2] for index, path in enumerate(paths)}
    mean = geometric(shares, weights)
    assert mean >= 0.998 * best_mean_share({name: one.links for name, one in table.plans.items()}, weights)


def random_route(graph, chance):
    return networkx.shortest_path(graph, *chance.sample(list(graph), 2))


@pytest.mark.parametrize(
    "graph", [networkx.cycle_graph(9), networkx.grid_2d_graph(3, 3)], ids=["ring", "grid"]
)
def test_the_mean_share_is_near_the_best_that_any_timetable_has(graph):
    chance, ratios = random.Random(0), []
    for _ in range(25):
        table = Table()
        for index in range(16):
            table.put(plan(str(index), random_route(graph, chance)))
        mean = geometric_mean(table.shares().values())
        ratios.append(mean / best_mean_share({name: one.links for name, one in table.plans.items()}))
    assert 0.95 <= min(ratios) <= max(ratios) <= 1 + 1e-3
    assert sum(ratios) / len(ratios) > 0.99


def test_a_least_rate_is_served_first_and_the_rest_is_shared():
    table = table_of("ab").put(plan("sure", "abc"), min_rate_hz=80)
    assert table.shares() == pytest.approx({"ab": 0.1, "sure": 0.9})


def test_a_least_rate_that_cannot_be_met_says_by_how_much_and_takes_nothing():
    table = Table().put(plan("late", "ab")).put(plan("early", "ab"), min_rate_hz=70)
    table.shares()
    assert table.put(plan("late", "ab"), min_rate_hz=45).shares() == {"early": 1, "late": 0}
    late = table.plans["late"]
    assert (late.feasible, late.predicted.goodput_hz) == (False, 0)
    assert late.reason.startswith("min_rate_hz 45 is missed by 15 Hz: it makes 30 Hz in the time")
    assert table.remove("early").shares() == {"late": 1}


def test_raising_a_least_rate_is_a_new_request_and_an_outage_is_not():
    table = Table().put(plan("first", "ab"), min_rate_hz=50).put(plan("second", "ab"), min_rate_hz=40)
    table.shares()
    table.put(structs.replace(plan("first", "ab"), feasible=False), min_rate_hz=50).shares()
    assert table.put(plan("first", "ab", rate_hz=60), min_rate_hz=50).shares() == {"first": 1, "second": 0}
    assert table.put(plan("first", "ab"), min_rate_hz=70).shares() == {"first": 0, "second": 1}


def test_those_admitted_move_to_make_room():
    table = Table()
    for nodes in ("ab", "cde", "bcd", "abc"):  # In this order they would fill both halves of the cycle.
        table.put(plan(nodes, nodes), min_rate_hz=50)
    assert list(table.shares().values()) == pytest.approx([0.5] * 4)


def test_a_path_with_no_time_left_says_so():
    table = table_of("ab").put(plan("all", "ab"), min_rate_hz=100)
    assert table.shares() == {"ab": 0, "all": 1}
    assert "reserved for the min_rate_hz" in table.plans["ab"].reason


def test_turns_are_long_against_the_time_to_a_pair_and_a_drift_leaves_them_alone():
    table = table_of("ab").put(plan("slow", "abc", rate_hz=0.5), weight=0.25)
    table.shares()
    ((start, end),) = table.plans["slow"].turns.slots
    assert PAIRS_PER_TURN * 2 <= end - start <= 3 * PAIRS_PER_TURN * 2
    assert not table.put(plan("slow", "abc", rate_hz=0.45), weight=0.25).timetable.changed
    table.put(plan("slow", "abc", rate_hz=1e-9)).shares()
    assert table.plans["ab"].turns.cycle_s == LONGEST_CYCLE_S


@pytest.mark.parametrize("count", [12, 120])
def test_through_many_changes_nothing_is_overbooked_and_every_admitted_rate_is_met(count):
    graph, chance = networkx.grid_2d_graph(7, 7), random.Random(count)
    kinds = ({}, {}, {"interfaces": 1}, {"interfaces": 4}, {"memory_qubits": 7})
    table = Table(links_of(graph, *(Node(name=str(node), **chance.choice(kinds)) for node in graph)))
    asked = {str(index): chance.choice([None, None, None, 2, 9]) for index in range(count)}
    for step, name in enumerate([*asked, *chance.choices(list(asked), k=30)]):
        route = random_route(graph, chance)[:5]
        table.put(plan(name, route, chance.uniform(50, 200)), chance.choice([1e-6, 1, 1, 3]), asked[name])
        if step % 10 == 0 or step >= count:
            table.shares()
            for one in table.plans.values():
                assert one.feasible
                assert one.predicted.goodput_hz >= (asked[one.path] or 1e-12)


def test_in_a_large_network_a_change_disturbs_few_and_nobody_is_left_far_behind():
    graph, chance, table = networkx.grid_2d_graph(20, 20), random.Random(0), Table()
    for index in range(400):
        table.put(plan(str(index), random_route(graph, chance)[:6]))
    table.shares()
    shares = table.put(plan("0", random_route(graph, chance)[:6])).shares()
    assert len(table.renewed) < 100
    for name, one in table.plans.items():  # The best shares give each 1 / that many at least.
        assert shares[name] >= 0.8 / sum(
            not {*one.links}.isdisjoint(other.links) for other in table.plans.values()
        )


def test_in_a_large_group_the_mean_share_is_near_the_best():
    """A long path crosses 50 links, each with a short path. Equal shares would give 0.53 of the best."""
    table = Table().put(plan("long", range(51)))
    for index in range(50):
        table.put(plan(str(index), (index, index + 1)))
    best = geometric_mean([1 / 51, *[50 / 51] * 50])
    assert geometric_mean(table.shares().values()) > 0.95 * best


def test_the_limit_is_the_full_resource_and_not_the_most_used_one():
    table = Table().put(plan("mine", "abc")).put(plan("rival", "ab"))
    for index in range(3):
        table.put(plan(str(index), "bcd"))
    table.put(plan("heavy", "cd"), weight=100).put(plan("free", "xy")).shares()
    assert [table.timetable.limit(name) for name in ("mine", "0", "free")] == ["link a-b", "link c-d", None]
    links = links_of(networkx.star_graph("habcd"), Node(name="h", interfaces=3))
    (table := table_of("ahb", "chd", links=links)).shares()
    assert table.timetable.limit("ahb") == "the interfaces of node h"
