"""A span's frontier, and the way from one of its rows back to a plan's steps."""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.hardware import Table
from apcd.core.kernels import grid
from apcd.core.network import Route
from apcd.core.plan import Generate, Step, Swap
from apcd.core.program import GENERATE, SWAP, purify_step

Sides = list[tuple[int, "Frontier", "Frontier"]]


class _Recipe(NamedTuple):
    kind: int
    position: int
    cutoff_s: float | None
    inputs: "tuple[_Recipe, ...]"


class Frontier:
    __slots__ = ("_recipes", "_sides", "rows")

    def __init__(self, rows: Table, sides: Sides) -> None:
        self.rows = rows
        self._sides = sides
        self._recipes: dict[int, _Recipe] = {}

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    @property
    def champion(self) -> int | None:
        """On a whole path, the row that meets the target best."""
        rows = np.flatnonzero(self.rows[:, grid.ROLES] >= grid.AS_CHAMPION)
        return int(rows[0]) if len(rows) else None

    @property
    def closest(self) -> int:
        return int(self.rows[:, 0].argmax())

    def steps(self, row: int, route: Route) -> tuple[Step, ...]:
        steps: list[Step] = []
        written: dict[int, int] = {}

        # The depth is bounded by the rounds times the logarithm of the path's length.
        def write(recipe: _Recipe) -> int:
            if (index := written.get(id(recipe))) is not None:
                return index
            kind, position, cutoff_s, inputs = recipe
            step: Step
            if kind == GENERATE:
                step = Generate(route.links[position].name)
            elif kind == SWAP:
                step = Swap(
                    node=route.nodes[position],
                    left=write(inputs[0]),
                    right=write(inputs[1]),
                    cutoff_s=cutoff_s,
                )
            else:
                step = purify_step(kind, write(inputs[0]), write(inputs[1]), cutoff_s)
            index = written[id(recipe)] = len(steps)
            steps.append(step)
            return index

        write(self._recipe(row))
        return tuple(steps)

    def _recipe(self, row: int) -> _Recipe:
        if row not in self._recipes:
            *numbers, cutoff_s = self.rows[row, grid.KIND : grid.ROLES].tolist()
            kind, position, first, second = map(int, numbers)
            left = right = self
            if kind == SWAP:
                _, left, right = next(side for side in self._sides if side[0] == position)
            inputs = () if kind == GENERATE else (left._recipe(first), right._recipe(second))
            self._recipes[row] = _Recipe(kind, position, None if cutoff_s == math.inf else cutoff_s, inputs)
        return self._recipes[row]
