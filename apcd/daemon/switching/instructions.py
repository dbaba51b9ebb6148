"""Splitting a plan into what each node does."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from msgspec import structs

from apcd.protocol import operations as ops
from apcd.protocol.plans import cv, ghz
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.plans.tree import Tree
from apcd.protocol.wire.messages import Instruction

_Side = Literal["left", "right"]


class _Part(NamedTuple):
    """One node's part of a plan."""

    partners: tuple[str, ...]
    operations: tuple[ops.Operation, ...]


def instructions(plan: AnyPlan, version: int, *, working: bool = True) -> dict[str, Instruction]:
    """By node. Unless the path is ``working``, they have no operations."""
    work = split(plan) if working else dict.fromkeys(plan.nodes, _Part((), ()))
    return {
        node: Instruction(
            node=node,
            path=plan.path,
            version=version,
            kind=plan.kind,
            partners=own.partners,
            operations=own.operations,
            share=plan.share,
            reason=plan.reason,
            turns=plan.turns,
        )
        for node, own in work.items()
    }


def split(plan: AnyPlan) -> dict[str, _Part]:
    """The last few results are kept, so a search's own thread can do this for a long path ahead of time."""
    return _split(plan.kind, plan.nodes, plan.parties, plan.steps)


@lru_cache(maxsize=8)
def _split(
    kind: str, nodes: tuple[str, ...], parties: tuple[str, ...], steps: tuple[Any, ...]
) -> dict[str, _Part]:
    operations: Iterator[tuple[str, ops.Operation]]
    if kind == "path":
        operations = _pair_operations(nodes, steps)
    else:
        operations = _ghz_operations(parties, steps) if kind == "ghz" else _cv_operations(nodes, steps)
    by_node: dict[str, list[ops.Operation]] = {node: [] for node in nodes}
    for node, operation in operations:
        by_node[node].append(operation)
    return {
        node: _Part(tuple(dict.fromkeys(other for other in _named_nodes(own) if other != node)), tuple(own))
        for node, own in by_node.items()
    }


def _pair_operations(nodes: Sequence[str], steps: Sequence[Step]) -> Iterator[tuple[str, ops.PairOperation]]:
    for branch in Tree(nodes, steps).branches:
        index, step, first, last = branch.index, branch.step, branch.left, branch.right
        ends: tuple[tuple[str, str, _Side], ...] = ((first, last, "left"), (last, first, "right"))
        for node, partner, side in ends:
            yield node, _end_operation(index, step, partner, side)
        if isinstance(step, Swap):
            keys = structs.asdict(step)
            yield keys.pop("node"), ops.Swap(step=index, left_partner=first, right_partner=last, **keys)


def _end_operation(index: int, step: Step, partner: str, side: _Side) -> ops.PairOperation:
    if isinstance(step, Generate):
        qubits = step.qubits[side == "right"] if step.qubits else None
        return ops.Generate(
            step=index, link=step.link, partner=partner, alpha=step.alpha, modes=step.modes, qubits=qubits
        )
    if isinstance(step, Purify):
        return ops.Purify(step=index, partner=partner, side=side, **structs.asdict(step))
    pair = step.left if side == "left" else step.right
    return ops.AwaitSwap(
        step=index,
        pair=pair,
        swapper=step.node,
        partner=partner,
        side=side,
        cutoff_s=step.cutoff_s,
        order=step.order,
        asap=step.asap,
    )


def _ghz_operations(
    parties: Sequence[str], steps: Sequence[ghz.GHZStep]
) -> Iterator[tuple[str, ops.Operation]]:
    hub, *leaves = parties
    for index, step in enumerate(steps):
        if isinstance(step, Arm):
            by_node = defaultdict(list)
            for node, operation in _pair_operations(step.nodes, step.steps):
                by_node[node].append(operation)
            leaf = step.nodes[-1]
            for node, own in by_node.items():
                yield node, ops.Arm(step=index, hub=hub, leaf=leaf, after=step.after, operations=tuple(own))
        elif isinstance(step, ghz.Fuse):
            yield from ((node, ops.Fuse(step=index, hub=hub, leaves=tuple(leaves))) for node in parties)
        else:
            yield from ((node, ops.Stabilise(step=index, passes=step.passes)) for node in parties)


def _cv_operations(nodes: Sequence[str], steps: Sequence[cv.CVStep]) -> Iterator[tuple[str, ops.Operation]]:
    for index, step in enumerate(steps):
        for node, partner in (nodes, nodes[::-1]):
            if isinstance(step, cv.Squeeze):
                yield node, ops.Squeeze(step=index, partner=partner, **structs.asdict(step))
            elif isinstance(step, cv.Amplify):
                yield node, ops.Amplify(step=index, **structs.asdict(step))
            else:
                yield node, ops.Gaussify(step=index, rounds=step.rounds)


def _named_nodes(operations: Sequence[ops.Operation]) -> Iterator[str]:
    for operation in operations:
        if isinstance(operation, ops.Generate | ops.Purify | ops.Squeeze):
            yield operation.partner
        elif isinstance(operation, ops.AwaitSwap):
            yield from (operation.swapper, operation.partner)
        elif isinstance(operation, ops.Arm):
            yield from _named_nodes(operation.operations)
        elif isinstance(operation, ops.Fuse):
            yield from (operation.hub, *operation.leaves)
