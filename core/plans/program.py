"""A plan's steps as the arrays that the kernels read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.network.options import Protocol
from apcd.core.network.topology import Route
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.plans.plan import Generate, Purify, Rotation, Step, Swap
from apcd.core.plans.steps import spans

# The columns of a program. START, MIDDLE and END are positions on the path; only a swap has a middle.
KIND, FIRST, SECOND, START, MIDDLE, END = range(6)

_METHODS: dict[int, tuple[Protocol, Rotation]] = {
    maps.DEJMPS_X: ("dejmps", "x"),
    maps.DEJMPS_Y: ("dejmps", "y"),
    maps.DEJMPS_UNROTATED: ("dejmps", "none"),
    maps.BBPSSW: ("bbpssw", "x"),
}
_DEJMPS_METHODS = {rotation: method for method, (name, rotation) in _METHODS.items() if name == "dejmps"}


class Program(NamedTuple):
    code: Indices
    cutoffs: Table
    """Infinite where a step has none."""


def method_of(step: Purify) -> int:
    return maps.BBPSSW if step.protocol == "bbpssw" else _DEJMPS_METHODS[step.rotation]


def purify_step(method: int, keep: int, sacrifice: int, cutoff_s: float | None = None) -> Purify:
    protocol, rotation = _METHODS[method]
    return Purify(protocol=protocol, rotation=rotation, keep=keep, sacrifice=sacrifice, cutoff_s=cutoff_s)


def encode(route: Route, steps: Sequence[Step]) -> Program:
    """Raises ``InputError``, naming the step, if the plan is ill-formed."""
    covered = spans(route.nodes, [link.name for link in route.links], steps)
    code = []
    for step, (start, end) in zip(steps, covered, strict=True):
        if isinstance(step, Generate):
            code.append((GENERATE, 0, 0, start, 0, end))
        elif isinstance(step, Swap):
            code.append((SWAP, step.left, step.right, start, covered[step.left][1], end))
        else:
            code.append((method_of(step), step.keep, step.sacrifice, start, 0, end))
    cutoffs = [math.inf if isinstance(s, Generate) or s.cutoff_s is None else s.cutoff_s for s in steps]
    return Program(np.array(code, dtype=np.int64), np.array(cutoffs, dtype=np.float64))
