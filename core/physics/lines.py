"""A plan's tree as the records that the kernels read."""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats, Rows, rows_of
from apcd.core.network.topology import Route
from apcd.protocol.plans.circuits import CIRCUITS
from apcd.protocol.plans.steps import Generate, Order, Purify, Step, Swap
from apcd.protocol.plans.tree import Branch, Tree

# The kinds of step. The last three are swaps.
GENERATE, PURIFY, TOGETHER, LEFT_FIRST, RIGHT_FIRST = range(5)

_ORDERS: dict[int, Order] = {TOGETHER: "together", LEFT_FIRST: "left_first", RIGHT_FIRST: "right_first"}
_SWAPS = {order: kind for kind, order in _ORDERS.items()}


class Line(NamedTuple):
    """A step. Most of the fields are its branch's."""

    kind: int
    circuit: int
    """Of a round: its place in ``CIRCUITS``."""
    first: int
    second: int
    start: int
    middle: int
    end: int
    stored: int


class Encoded(NamedTuple):
    lines: Rows[Line]
    settings: Floats
    """Each step's cut-off, which may be infinite. For a raw pair it is ``alpha``, or 0."""


def encode(tree: Tree) -> Encoded:
    settings = [
        (step.alpha or 0.0)
        if isinstance(step, Generate)
        else math.inf
        if step.cutoff_s is None
        else step.cutoff_s
        for step in tree.steps
    ]
    return Encoded(rows_of(Line, list(map(line_of, tree.branches))), np.array(settings, dtype=np.float64))


def line_of(branch: Branch) -> Line:
    step, place = branch.step, (branch.start, branch.middle, branch.end, branch.stored)
    if isinstance(step, Generate):
        return Line(GENERATE, 0, 0, 0, *place)
    kind, circuit = (
        (_SWAPS[step.order], 0) if isinstance(step, Swap) else (PURIFY, CIRCUITS.index(step.circuit))
    )
    return Line(kind, circuit, branch.inputs[0].index, branch.inputs[1].index, *place)


def decode(route: Route, encoded: Encoded) -> tuple[Step, ...]:
    steps: list[Step] = []
    columns = [encoded.lines[field].tolist() for field in ("kind", "circuit", "first", "second", "middle")]
    for kind, circuit, first, second, middle, setting in zip(
        *columns, encoded.settings.tolist(), strict=True
    ):
        cutoff_s = None if setting == math.inf else setting
        if kind == GENERATE:
            steps.append(Generate(route.links[middle].name, setting or None))
        elif kind == PURIFY:
            steps.append(Purify.of(CIRCUITS[circuit], first, second, cutoff_s))
        else:
            left, right = (second, first) if kind == RIGHT_FIRST else (first, second)
            steps.append(
                Swap(node=route.nodes[middle], left=left, right=right, cutoff_s=cutoff_s, order=_ORDERS[kind])
            )
    return tuple(steps)
