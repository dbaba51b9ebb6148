"""A span's frontier, and the way from one of its rows back to a plan."""

import numpy as np

from apcd.core.kernels.records import Indices, rows_of, view_of
from apcd.core.physics.lines import GENERATE, PURIFY, RIGHT_FIRST, Encoded, Line
from apcd.core.search.bins import Candidate, Candidates

Sides = list[tuple[int, "Frontier", "Frontier"]]
"""Consecutive splits, each with its left and right frontier."""


class _Recipe:
    """A step with its inputs as objects. On a long path, writing these out is much of a re-plan's time."""

    __slots__ = ("first", "index", "line", "second", "setting", "written_to")
    first: "_Recipe"
    second: "_Recipe"

    def __init__(self, line: Line, setting: float) -> None:
        self.line, self.setting = line, setting
        self.written_to: object = None
        self.index = 0

    def write(self, lines: list[tuple[int, ...]], settings: list[float], plan: object) -> int:
        """Append this step after its inputs. The depth is at most the rounds times log(path length)."""
        kind, circuit, first, second, start, middle, end, stored = self.line
        if kind != GENERATE:
            a, b = self.first, self.second
            first = a.index if a.written_to is plan else a.write(lines, settings, plan)
            second = b.index if b.written_to is plan else b.write(lines, settings, plan)
        self.written_to, self.index = plan, len(settings)
        lines.append((kind, circuit, first, second, start, middle, end, stored))
        settings.append(self.setting)
        return self.index


class Frontier:
    __slots__ = ("_recipes", "_sides", "_span", "content", "size")

    def __init__(self, rows: Candidates, start: int, end: int, sides: Sides) -> None:
        self.content, self.size = rows.tobytes(), len(rows)
        self._span, self._sides = (start, end), sides
        self._recipes: dict[int, _Recipe] = {}

    @property
    def rows(self) -> Candidates:
        return view_of(Candidate, self.content)

    @property
    def nbytes(self) -> int:
        return len(self.content)

    def rows_in_role(self, role: int) -> Indices:
        return np.flatnonzero(self.rows["roles"] & role)

    def encoded(self, row: int) -> Encoded:
        lines: list[tuple[int, ...]] = []
        settings: list[float] = []
        self._recipe(row).write(lines, settings, object())
        return Encoded(rows_of(Line, lines), np.array(settings))

    def _recipe(self, row: int) -> _Recipe:
        if row not in self._recipes:
            _, kind, circuit, middle, first, second, stored, _, _, setting, _ = self.rows.item(row)
            line = Line(kind, circuit, 0, 0, self._span[0], middle, self._span[1], stored)
            recipe = self._recipes[row] = _Recipe(line, setting)
            if kind != GENERATE:
                _, left, right = (
                    (0, self, self) if kind == PURIFY else self._sides[middle - self._sides[0][0]]
                )
                inputs = left._recipe(first), right._recipe(second)
                recipe.first, recipe.second = reversed(inputs) if kind == RIGHT_FIRST else inputs
        return self._recipes[row]
