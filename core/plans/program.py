"""A plan's steps as the arrays that the kernels read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.network.options import Protocol
from apcd.core.network.topology import Route
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.maps import GENERATE, LEFT_FIRST, RIGHT_FIRST, SWAP
from apcd.core.physics.operations import stored_after
from apcd.core.plans.plan import Generate, Order, Purify, Rotation, Step, Swap
from apcd.core.plans.steps import check_single_click, spans, streams
from apcd.core.validation.errors import InputError

# The columns of a program. FIRST is the input that is made first, or else the left one. START, MIDDLE and END
# are positions on the path, and STORED tells which of the pair's qubits are in memory.
KIND, FIRST, SECOND, START, MIDDLE, END, STORED = range(7)

_METHODS: dict[int, tuple[Protocol, Rotation]] = {
    maps.DEJMPS_X: ("dejmps", "x"),
    maps.DEJMPS_Y: ("dejmps", "y"),
    maps.DEJMPS_UNROTATED: ("dejmps", "none"),
    maps.BBPSSW: ("bbpssw", "x"),
    maps.EPL: ("epl", "x"),
}
_KINDS = {(name, rotation if name == "dejmps" else None): kind for kind, (name, rotation) in _METHODS.items()}
_ORDERS: tuple[Order, ...] = ("together", "left_first", "right_first")


class Program(NamedTuple):
    code: Indices
    settings: Table
    """Each step's cut-off, which may be infinite. For a raw pair it is ``alpha``, or 0."""


def method_of(step: Purify) -> int:
    return _KINDS[step.protocol, step.rotation if step.protocol == "dejmps" else None]


def purify_step(method: int, keep: int, sacrifice: int, cutoff_s: float | None = None) -> Purify:
    protocol, rotation = _METHODS[method]
    return Purify(protocol=protocol, rotation=rotation, keep=keep, sacrifice=sacrifice, cutoff_s=cutoff_s)


def encode(route: Route, steps: Sequence[Step]) -> Program:
    """Raises ``InputError``, naming the step, if the plan is ill-formed."""
    covered = spans(route.nodes, [link.name for link in route.links], steps)
    check_single_click(route, steps)
    code: list[tuple[int, ...]] = []
    settings = []
    for step, (start, end) in zip(steps, covered, strict=True):
        if isinstance(step, Generate):
            code.append((GENERATE, 0, 0, start, start, end, 0))
            settings.append(step.alpha or 0.0)
            continue
        if isinstance(step, Swap):
            if (step.asap or step.take != "oldest") and not streams(steps):
                raise InputError(f"step {len(code)}: asap and take need generate steps that have qubits")
            kind, middle = SWAP + _ORDERS.index(step.order), covered[step.left][1]
            first, second = (step.right, step.left) if kind == RIGHT_FIRST else (step.left, step.right)
        else:
            kind, middle, first, second = method_of(step), start, step.keep, step.sacrifice
        stored = stored_after(kind, code[first][STORED], code[second][STORED])
        code.append((kind, first, second, start, middle, end, stored))
        settings.append(math.inf if step.cutoff_s is None else step.cutoff_s)
    return Program(np.array(code, dtype=np.int64), np.array(settings, dtype=np.float64))


def decode(route: Route, program: Program) -> tuple[Step, ...]:
    steps: list[Step] = []
    columns = program.code[:, [KIND, FIRST, SECOND, MIDDLE]].T.tolist()
    for kind, first, second, middle, setting in zip(*columns, program.settings.tolist(), strict=True):
        cutoff_s = None if setting == math.inf else setting
        if kind == GENERATE:
            steps.append(Generate(route.links[middle].name, setting or None))
        elif kind < SWAP:
            steps.append(purify_step(kind, first, second, cutoff_s))
        else:
            left, right = (first, second) if kind <= LEFT_FIRST else (second, first)
            node, order = route.nodes[middle], _ORDERS[kind - SWAP]
            steps.append(Swap(node=node, left=left, right=right, cutoff_s=cutoff_s, order=order))
    return tuple(steps)
