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

TO_CHECK = sum(circuit.arity == 3 for circuit in CIRCUITS)
"""From a double selection's ``circuit`` to its check's, which follows those of ``CIRCUITS``."""

_ORDERS: dict[int, Order] = {TOGETHER: "together", LEFT_FIRST: "left_first", RIGHT_FIRST: "right_first"}
_SWAPS = {order: kind for kind, order in _ORDERS.items()}


class Line(NamedTuple):
    """A step. Most of the fields are its branch's.

    Double selection is two lines. Its second input is a check, a round of the other two pairs that takes no
    time of its own, has no cut-off and never fails.
    """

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
    lines: list[Line] = []
    settings: list[float] = []
    places: list[int] = []
    for branch in tree.branches:
        step, line = branch.step, line_of(branch)
        if len(lines) > len(places) or len(branch.inputs) > 2:
            first, second, *third = [places[each.index] for each in branch.inputs] or (0, 0)
            if third:
                lines.append(line._replace(circuit=line.circuit + TO_CHECK, first=second, second=third[0]))
                settings.append(math.inf)
            line = line._replace(first=first, second=len(lines) - 1 if third else second)
        places.append(len(lines))
        lines.append(line)
        cutoff_s = math.inf if step.cutoff_s is None else step.cutoff_s
        settings.append((step.alpha or 0.0) if isinstance(step, Generate) else cutoff_s)
    return Encoded(rows_of(Line, lines), np.array(settings, dtype=np.float64))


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
    made: list[list[int]] = []  # By line: its step, or the two steps of a check.
    columns = [encoded.lines[field].tolist() for field in ("kind", "circuit", "first", "second", "middle")]
    for kind, circuit, a, b, middle, setting in zip(*columns, encoded.settings.tolist(), strict=True):
        first, second, *third = (0, 0) if kind == GENERATE else made[a] + made[b]
        is_check, cutoff_s = circuit >= len(CIRCUITS), None if setting == math.inf else setting
        made.append([first, second] if is_check else [len(steps)])
        if kind == GENERATE:
            steps.append(Generate(route.links[middle].name, setting or None))
        elif kind == PURIFY:
            if not is_check:
                steps.append(Purify.of(CIRCUITS[circuit], first, second, *third, cutoff_s=cutoff_s))
        else:
            left, right = (second, first) if kind == RIGHT_FIRST else (first, second)
            steps.append(
                Swap(node=route.nodes[middle], left=left, right=right, cutoff_s=cutoff_s, order=_ORDERS[kind])
            )
    return tuple(steps)
