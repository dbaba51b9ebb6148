import msgspec
import pytest
from hypothesis import given, strategies as st

from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.interop.mqns import Inexpressible, install_path
from tests.helpers import chain


def route_of(links):
    return chain(*[{}] * links, f0=0.9)


def test_a_whole_message():
    steps = [
        Generate("l0"),
        Purify(keep=0, sacrifice=0),
        Purify(keep=1, sacrifice=1),
        Generate("l1"),
        Generate("l2"),
        Swap(node="n2", left=3, right=4, cutoff_s=0.004),
        Purify(keep=5, sacrifice=5),
        Swap(node="n1", left=2, right=6),
    ]
    assert msgspec.to_builtins(install_path(route_of(3), steps, path_id=7)) == {
        "cmd": "INSTALL_PATH",
        "path_id": 7,
        "instructions": {
            "req_id": 7,
            "route": ["n0", "n1", "n2", "n3"],
            "swap": [2, 1, 0, 2],
            "swap_cutoff": [-1, -1, 4000, 4000],
            "m_v": [(3, 3), (2, 2), (2, 2)],
            "purif": {"n0-n1": 2, "n1-n3": 1},
        },
    }


def test_one_link_has_swapping_turned_off():
    assert install_path(route_of(1), [Generate("l0")]).instructions.swap == [0, 0]


@st.composite
def nested_trees(draw, first, last):
    """(rounds, link) or (rounds, (node, cut-off in slots, left, right))"""
    rounds = draw(st.integers(0, 2))
    if last - first == 1:
        return rounds, f"l{first}"
    middle = draw(st.integers(first + 1, last - 1))
    sides = draw(nested_trees(first, middle)), draw(nested_trees(middle, last))
    return rounds, (f"n{middle}", draw(st.sampled_from([-1, 0, 250])), *sides)


def spell(tree, steps):
    rounds, below = tree
    if isinstance(below, str):
        steps.append(Generate(below))
    else:
        node, slots, left, right = below
        cutoff_s = None if slots < 0 else slots / 1000
        steps.append(Swap(node=node, left=spell(left, steps), right=spell(right, steps), cutoff_s=cutoff_s))
    for _ in range(rounds):
        steps.append(Purify(keep=len(steps) - 1, sacrifice=len(steps) - 1))
    return len(steps) - 1


def forward(message):
    """What forwarders make of it: a node swaps once neither partner has a lower rank."""
    route, rank, purif = message.route, message.swap, dict(message.purif)
    holders = list(range(len(route)))
    pairs = [(purif.pop(f"{route[i]}-{route[i + 1]}", 0), f"l{i}") for i in holders[:-1]]
    while len(pairs) > 1:
        at = next(
            i
            for i in range(1, len(pairs))
            if rank[holders[i]] == min(rank[j] for j in holders[i - 1 : i + 2])
        )
        left, node, right = holders[at - 1 : at + 2]
        assert rank[node] not in (rank[left], rank[right]), "equal ranks would swap in either order"
        (cutoff,) = set(message.swap_cutoff[2 * node - 2 : 2 * node])
        swap = (route[node], cutoff, *pairs[at - 1 : at + 1])
        pairs[at - 1 : at + 1] = [(purif.pop(f"{route[left]}-{route[right]}", 0), swap)]
        del holders[at]
    assert not purif
    return pairs[0]


@given(st.data(), st.integers(1, 9))
def test_following_the_ranks_gives_the_same_tree(data, links):
    tree, steps = data.draw(nested_trees(0, links)), []
    spell(tree, steps)
    assert forward(install_path(route_of(links), steps, slots_per_second=1000).instructions) == tree


def test_a_recipe_spelt_twice_is_one_round_and_unused_steps_are_ignored():
    steps = [
        Generate("l0"),
        Generate("l0"),
        Purify(keep=0, sacrifice=0, rotation="y"),
        Purify(keep=0, sacrifice=1),
    ]
    assert install_path(route_of(1), steps).instructions.purif == {"n0-n1": 1}


@pytest.mark.parametrize(
    ("last", "reason"),
    [
        (Purify(keep=1, sacrifice=0), "unequal inputs"),
        (Purify(keep=1, sacrifice=1, cutoff_s=0.1), "cut-off on a purification"),
        (Generate("l0", alpha=0.1), "single-click"),
    ],
)
def test_what_the_message_cannot_say_is_refused(last, reason):
    with pytest.raises(Inexpressible, match=f"step 2 .*{reason}"):
        install_path(route_of(1), [Generate("l0"), Purify(keep=0, sacrifice=0), last])


def test_an_ordered_swap_is_refused():
    steps = [Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1, order="left_first")]
    with pytest.raises(Inexpressible, match="step 2 has the order 'left_first'"):
        install_path(route_of(2), steps)


def test_earlier_revisions_have_a_cutoff_for_each_node():
    steps = [Generate(f"l{i}") for i in range(3)]
    steps += [Swap(node="n2", left=1, right=2, cutoff_s=0.004), Swap(node="n1", left=0, right=3)]
    assert install_path(route_of(3), steps, layout="per-node").instructions.swap_cutoff == [-1, -1, 4000, -1]


def test_a_hyphen_matters_only_where_a_node_purifies():
    route = Network([Link(name="l0", nodes=("lab-1", "b"), f0=0.9)]).route(["lab-1", "b"])
    assert install_path(route, [Generate("l0")]).instructions.route == ["lab-1", "b"]
    with pytest.raises(Inexpressible, match="step 1 purifies at 'lab-1'"):
        install_path(route, [Generate("l0"), Purify(keep=0, sacrifice=0)])


def test_an_ill_formed_plan_is_refused():
    with pytest.raises(InputError, match="step 0: the last step is delivered"):
        install_path(route_of(2), [Generate("l0")])
