from apcd.daemon.switching.instructions import instructions
from apcd.protocol.operations import AwaitSwap, Generate, Purify, Swap
from tests.plans import plan_on


def test_each_node_gets_its_own_side_of_every_step():
    parts = instructions(plan_on("abcd", rounds=1, share=0.25), version=7)
    purify = {"step": 5, "protocol": "dejmps", "rotation": "x", "keep": 4, "sacrifice": 4, "cutoff_s": None}
    assert parts["a"].operations == (
        Generate(step=0, link="a-b", partner="b"),
        AwaitSwap(step=2, pair=0, swapper="b", partner="c", side="left", cutoff_s=None),
        AwaitSwap(step=4, pair=2, swapper="c", partner="d", side="left", cutoff_s=None),
        Purify(partner="d", side="left", **purify),
    )
    assert parts["c"].operations == (
        Generate(step=1, link="b-c", partner="b"),
        AwaitSwap(step=2, pair=1, swapper="b", partner="a", side="right", cutoff_s=None),
        Generate(step=3, link="c-d", partner="d"),
        Swap(step=4, left=2, right=3, left_partner="a", right_partner="d", cutoff_s=None),
    )
    assert parts["d"].operations[-1] == Purify(partner="a", side="right", **purify)
    assert {node: set(part.partners) for node, part in parts.items()} == {
        "a": set("bcd"), "b": set("ac"), "c": set("abd"), "d": set("ac"),
    }  # fmt: skip
    assert {(part.version, part.share) for part in parts.values()} == {(7, 0.25)}


def test_nodes_that_are_not_to_work_are_told_why():
    parts = instructions(plan_on("abc", feasible=False), version=1, working=False)
    assert [(part.operations, part.reason) for part in parts.values()] == [((), "too noisy")] * 3
