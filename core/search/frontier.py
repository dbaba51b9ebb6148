"""A span's frontier, and the way from one of its rows back to a plan's steps."""

import math

import numpy as np

from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.plans.plan import Generate, Step, Swap
from apcd.core.plans.program import purify_step
from apcd.core.search import grid

Sides = list[tuple[int, "Frontier", "Frontier"]]
"""Consecutive splits, each with its left and right frontier."""


class _Recipe:
    """A step with its inputs as objects. On a long path, writing these out is half of a re-plan's time."""

    __slots__ = ("cutoff_s", "first", "index", "kind", "position", "second", "written_to")
    first: "_Recipe"
    second: "_Recipe"

    def __init__(self, kind: int, position: int, cutoff_s: float | None) -> None:
        self.kind, self.position, self.cutoff_s = kind, position, cutoff_s
        self.written_to: object = None
        self.index = 0

    def write(self, route: Route, steps: list[Step], plan: object) -> int:
        """Append this step after its inputs. The depth is at most the rounds times log(path length)."""
        step: Step
        if self.kind == GENERATE:
            step = Generate(route.links[self.position].name)
        else:
            a, b = self.first, self.second
            first = a.index if a.written_to is plan else a.write(route, steps, plan)
            second = b.index if b.written_to is plan else b.write(route, steps, plan)
            if self.kind == SWAP:
                step = Swap(node=route.nodes[self.position], left=first, right=second, cutoff_s=self.cutoff_s)
            else:
                step = purify_step(self.kind, first, second, self.cutoff_s)
        self.written_to, self.index = plan, len(steps)
        steps.append(step)
        return self.index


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
        self._recipe(row).write(route, steps, object())
        return tuple(steps)

    def _recipe(self, row: int) -> _Recipe:
        if row not in self._recipes:
            *numbers, cutoff_s = self.rows[row, grid.KIND : grid.ROLES].tolist()
            kind, position, first, second = map(int, numbers)
            recipe = self._recipes[row] = _Recipe(kind, position, None if cutoff_s == math.inf else cutoff_s)
            left = right = self
            if kind == SWAP:
                _, left, right = self._sides[position - self._sides[0][0]]
            if kind != GENERATE:
                recipe.first, recipe.second = left._recipe(first), right._recipe(second)
        return self._recipes[row]
