import msgspec

from apcd.daemon.switching.instructions import instructions
from apcd.protocol.operations import AwaitSwap, Generate, Purify, Swap
from apcd.protocol.plans import steps as plan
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


def on_the_wire(steps):
    parts = instructions(msgspec.structs.replace(plan_on("abc"), steps=steps), version=1)
    return {node: msgspec.to_builtins(part.operations) for node, part in parts.items()}


def test_alpha_epl_and_the_order_reach_every_node_of_their_step():
    wire = on_the_wire((
        plan.Generate("a-b", alpha=0.2),
        plan.Purify(protocol="epl", rotation="none", keep=0, sacrifice=0),
        plan.Generate("b-c"),
        plan.Swap(node="b", left=1, right=2, order="right_first"),
    ))  # fmt: skip
    assert [wire[node][0]["alpha"] for node in "ab"] == [0.2, 0.2]
    assert [wire[node][1]["protocol"] for node in "ab"] == ["epl", "epl"]
    assert [wire[node][-1]["order"] for node in "abc"] == ["right_first"] * 3


def test_their_defaults_stay_off_the_wire_and_a_null_cutoff_stays_on_it():
    wire = on_the_wire((plan.Generate("a-b"), plan.Generate("b-c"), plan.Swap(node="b", left=0, right=1)))
    generate, wait = wire["a"]
    assert set(generate) == {"op", "step", "link", "partner"}
    assert set(wait) == {"op", "step", "pair", "swapper", "partner", "side", "cutoff_s"}
    assert set(wire["b"][-1]) == {"op", "step", "left", "right", "left_partner", "right_partner", "cutoff_s"}
