"""A span's frontier, and the way from one of its rows back to a program."""

import numpy as np

from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.maps import GENERATE, RIGHT_FIRST, SWAP
from apcd.core.plans.program import Program
from apcd.core.search import grid

Sides = list[tuple[int, "Frontier", "Frontier"]]
"""Consecutive splits, each with its left and right frontier."""


class _Recipe:
    """A step with its inputs as objects. On a long path, writing these out is much of a re-plan's time."""

    __slots__ = ("first", "index", "kind", "place", "second", "setting", "written_to")
    first: "_Recipe"
    second: "_Recipe"

    def __init__(self, kind: int, place: tuple[int, int, int, int], setting: float) -> None:
        self.kind, self.place, self.setting = kind, place, setting
        self.written_to: object = None
        self.index = 0

    def write(self, code: list[int], settings: list[float], program: object) -> int:
        """Append this step after its inputs. The depth is at most the rounds times log(path length)."""
        first = second = 0
        if self.kind != GENERATE:
            a, b = self.first, self.second
            first = a.index if a.written_to is program else a.write(code, settings, program)
            second = b.index if b.written_to is program else b.write(code, settings, program)
        self.written_to, self.index = program, len(settings)
        code += (self.kind, first, second, *self.place)
        settings.append(self.setting)
        return self.index


class Frontier:
    __slots__ = ("_recipes", "_sides", "_span", "rows")

    def __init__(self, rows: Table, start: int, end: int, sides: Sides) -> None:
        self.rows = rows
        self._span, self._sides = (start, end), sides
        self._recipes: dict[int, _Recipe] = {}

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def rows_in_role(self, role: int) -> Indices:
        return np.flatnonzero(self.rows[:, grid.ROLES].astype(np.int64) & role)

    def program(self, row: int) -> Program:
        code: list[int] = []
        settings: list[float] = []
        self._recipe(row).write(code, settings, object())
        return Program(np.array(code, dtype=np.int64).reshape(len(settings), -1), np.array(settings))

    def _recipe(self, row: int) -> _Recipe:
        if row not in self._recipes:
            *numbers, setting = self.rows[row, grid.STORED : grid.ROLES].tolist()
            stored, kind, middle, first, second = map(int, numbers)
            start, end = self._span
            recipe = self._recipes[row] = _Recipe(kind, (start, middle, end, stored), setting)
            left = right = self
            if SWAP <= kind < GENERATE:
                _, left, right = self._sides[middle - self._sides[0][0]]
            if kind != GENERATE:
                inputs = left._recipe(first), right._recipe(second)
                recipe.first, recipe.second = reversed(inputs) if kind == RIGHT_FIRST else inputs
        return self._recipes[row]
