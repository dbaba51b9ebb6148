"""A span's frontier, and the way from one of its rows back to a plan."""

from struct import Struct

import numpy as np

from apcd.core.kernels.records import Indices, dtype_of, rows_of, view_of
from apcd.core.models.grid.pairs import PairRow
from apcd.core.physics.lines import GENERATE, PURIFY, RIGHT_FIRST, Encoded, Line
from apcd.core.search.bins import Candidate, Candidates

Sides = list[tuple[int, "Frontier", "Frontier"]]
"""Consecutive splits, each with its left and right frontier."""

_ORIGIN = Struct(f"{dtype_of(PairRow).itemsize}x6q16xd8x")
"""The fields of a ``Candidate`` that say how it is made. NumPy takes ten times as long to read them."""


class _Recipe:
    """A step with its inputs as objects. On a long path, writing these out is much of a re-plan's time."""

    __slots__ = ("first", "index", "line", "second", "setting", "written_to")
    first: "_Recipe"
    second: "_Recipe"

    def __init__(self, line: tuple[int, ...], setting: float) -> None:
        self.line, self.setting = line, setting
        self.written_to: object = None
        self.index = 0

    def encoded(self) -> Encoded:
        lines: list[tuple[int, ...]] = []
        settings: list[float] = []
        self.write(lines, settings, object())
        return Encoded(rows_of(Line, lines), np.array(settings))

    def write(self, lines: list[tuple[int, ...]], settings: list[float], plan: object) -> int:
        """Append this step after its inputs. The depth is at most the rounds times log(path length)."""
        (kind, circuit, _, _, start, middle, end, stored), first, second = self.line, 0, 0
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
        return self._recipe(row).encoded()

    def spans(self, found: dict[tuple[int, int], "Frontier"]) -> dict[tuple[int, int], "Frontier"]:
        """Adds this frontier and all that it was made from."""
        if self._span not in found:
            found[self._span] = self
            for _, left, right in self._sides:
                right.spans(left.spans(found))
        return found

    def _recipe(self, row: int) -> _Recipe:
        if (recipe := self._recipes.get(row)) is None:
            kind, circuit, middle, first, second, stored, setting = _ORIGIN.unpack_from(
                self.content, row * _ORIGIN.size
            )
            start, end = self._span
            recipe = self._recipes[row] = _Recipe((kind, circuit, 0, 0, start, middle, end, stored), setting)
            if kind == PURIFY:
                recipe.first, recipe.second = self._recipe(first), self._recipe(second)
            elif kind != GENERATE:
                _, left, right = self._sides[middle - self._sides[0][0]]
                a, b = left._recipe(first), right._recipe(second)
                recipe.first, recipe.second = (b, a) if kind == RIGHT_FIRST else (a, b)
        return recipe


def grafted(plan: Encoded, start: int, grafts: dict[int, tuple[Frontier, int]]) -> Encoded:
    """Its lines count from ``start``. An input before that is a graft: a row of a frontier."""
    recipes = {name: frontier._recipe(row) for name, (frontier, row) in grafts.items()}
    for index, (line, setting) in enumerate(
        zip(plan.lines.tolist(), plan.settings.tolist(), strict=True), start
    ):
        recipe = recipes[index] = _Recipe(line, setting)
        kind, _, first, second, *_ = line
        if kind != GENERATE:
            recipe.first, recipe.second = recipes[first], recipes[second]
    return recipe.encoded()
