"""The search over plan trees, under the operational model.

The frontier of a span comes from swapping the frontiers of its two sides at each split, and purifying the
results. Short paths try every split. Long ones are halved down to small blocks, so that a path of N links
has about 2N spans and each link lies in about log N of them.

On all but the longest paths a quick, coarse scout finds some feasible plan first. No part of the best plan
can be slower than that, so the fine pass spends its whole width below this limit.

Only the search of the whole path sees the exact target. The spans below it see its order of magnitude and
the rounded limit, so a new target nearby is answered from their cached frontiers.
"""

import math
import threading
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from apcd.core import hardware, physics
from apcd.core.hardware import Table
from apcd.core.kernels import grid, operational, span
from apcd.core.network import Route
from apcd.core.options import PlannerOptions
from apcd.core.plan import Alternative, Objective
from apcd.core.predictions import operational_prediction
from apcd.core.search.pareto import undominated
from apcd.core.search.polishing import polished
from apcd.core.search.recipes import Frontier, Sides
from apcd.core.search.spans import SpanCache

_COST_WEIGHTS: dict[Objective, float] = {"cost": 1.0 - 1e-6, "pareto": 0.5}
_KEY_ERROR = 0.1
"""About the error at which secret key rates peak."""
_FLOOR_PER_ERROR = 0.1
_SCOUT_WIDTH = 10
_LIMIT_STEP = 0.15
_LONGEST_TO_POLISH = 32
_MOST_CACHES = 8
_NO_SIDES = np.empty((0, grid.COLUMNS))
_NO_SPLITS = np.empty((0, 3), dtype=np.int64)


class _Effort(NamedTuple):
    longest_path: float
    block: int
    """Spans of up to this many links try every split."""
    width: int
    """The bins in each hundredfold range of time."""
    limited_width: int | None
    """The width below a scout's limit. None for no scouting."""


_EFFORTS = (
    _Effort(3, 3, 48, 160),
    _Effort(10, 10, 16, 80),
    _Effort(64, 4, 16, 48),
    _Effort(math.inf, 3, 20, None),
)


class _Workspace(threading.local):
    """The kernel's scratch arrays, kept because fresh pages cost more than a small span's search.

    They are sized for the worst case, but only the pages that are touched take memory.
    """

    def __init__(self) -> None:
        cells = grid.FREE_CLASSES**2 * grid.cells_per_class(grid.MOST_BINS)
        self.cells, self.marks = np.empty((cells, grid.COLUMNS)), np.empty((cells, 3))
        self.rows = _NO_SIDES

    def reserve(self, rounds: int) -> None:
        if len(self.rows) < (rows := len(self.cells) * (rounds + 1)):
            self.rows = np.empty((rows, grid.COLUMNS))
            self.firsts, self.seconds = np.empty((2, rows), dtype=np.int64)


_workspace = _Workspace()


class _Pass(NamedTuple):
    """All that a span's frontier depends on, apart from its links."""

    floor: float
    width: int
    cost_weight: float
    limit: float
    log_swap_success: float
    block: int


class TreeSearch:
    def __init__(self, length: int, options: PlannerOptions) -> None:
        self.spans_searched = 0
        self._length = length
        self._options = options
        self._effort = next(effort for effort in _EFFORTS if length <= effort.longest_path)
        self._caches: dict[_Pass, SpanCache[Frontier]] = {}

    @property
    def bytes_cached(self) -> int:
        return sum(cache.bytes_held for cache in self._caches.values())

    def forget(self, links: Collection[int]) -> None:
        for cache in self._caches.values():
            cache.forget(links)

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        if objective == "pareto":
            return self._time_against_cost(route, table, target)
        root = self._best_root(table, target, objective)
        champion = root.champion
        if self._options.cutoffs and objective != "cost" and self._length <= _LONGEST_TO_POLISH:
            if tuned := polished(root, route, table, target, objective == "secret_key"):
                return [tuned]
        return [_alternative(root, root.closest if champion is None else champion, route, target)]

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first."""
        root = self._root(table, target, "goodput", self._width(self._effort.width))
        rows = undominated(root.rows[:, operational.MEAN_S], -root.rows[:, 0])
        return [_alternative(root, row, route, target) for row in rows]

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        return float(self._root(table, target, "goodput", _SCOUT_WIDTH).rows[:, 0].max())

    def _time_against_cost(self, route: Route, table: Table, target: float) -> list[Alternative]:
        middle = self._root(table, target, "pareto", self._width(self._effort.width))
        found = [*self.best(route, table, target, "time"), *self.best(route, table, target, "cost")]
        found += [
            _alternative(middle, row, route, target)
            for row in np.flatnonzero(middle.rows[:, 0] >= target).tolist()
        ]
        feasible = [each for each in found if each.predicted.goodput_hz > 0.0]
        points = np.array([(each.predicted.makespan_s, each.predicted.raw_pairs) for each in feasible])
        return [feasible[i] for i in undominated(*points.T)] if feasible else found[:1]

    def _best_root(self, table: Table, target: float, objective: Objective) -> Frontier:
        width = self._width(self._effort.width)
        if self._effort.limited_width is None:
            return self._root(table, target, objective, width)
        scout = self._root(table, target, objective, min(_SCOUT_WIDTH, width), block=2)
        if scout.champion is None:
            scout = self._root(table, target, objective, width)
        if (to_beat := _merit(scout, objective)) == math.inf:
            return scout
        # Rounded, so that small changes of the links or the target leave the cache valid.
        limit = math.ceil((to_beat + grid.ROUGH_EXPENSE_ERROR) / _LIMIT_STEP) * _LIMIT_STEP
        root = self._root(table, target, objective, self._width(self._effort.limited_width), limit)
        return root if _merit(root, objective) <= to_beat + 1e-9 else scout

    def _width(self, usual: int) -> int:
        return self._options.frontier_width or usual

    def _root(
        self,
        table: Table,
        target: float,
        objective: Objective,
        width: int,
        limit: float = math.inf,
        block: int = 0,
    ) -> Frontier:
        error = min(1.0 - target, _KEY_ERROR) if objective == "secret_key" else 1.0 - target
        floor = _FLOOR_PER_ERROR * 2.0 ** round(math.log2(max(error, 1e-9)))
        log_swap_success = math.log(table[:, hardware.P_BSM].max())
        key = _Pass(
            floor,
            width,
            _COST_WEIGHTS.get(objective, 0.0),
            limit,
            log_swap_success,
            block or self._effort.block,
        )
        self._caches[key] = cache = self._caches.pop(key, None) or SpanCache(
            self._length, partial(_splits, key.block)
        )
        if len(self._caches) > _MOST_CACHES:
            del self._caches[next(iter(self._caches))]
        settings = self._settings(key)

        def search(start: int, end: int, sides: Sides) -> Frontier:
            # A span has a swap still to survive on each side where the path goes on.
            settings[span.LIMIT] = limit + ((start > 0) + (end < self._length)) * log_swap_success
            return self._search(table, settings, start, end, sides)

        sides = cache.sides(0, self._length, search)
        settings[span.TARGET], settings[span.SECRET_KEY] = target, objective == "secret_key"
        settings[span.METHODS] = self._methods(thorough=True)
        return search(0, self._length, sides)

    def _settings(self, key: _Pass) -> Table:
        options, thorough = self._options, self._length <= 2
        _workspace.reserve(options.max_rounds)
        goal = [key.floor, math.log(100.0) / key.width, key.cost_weight, math.inf, False, key.limit]
        return np.array(
            [*goal, options.max_rounds, self._methods(thorough=thorough), thorough, options.cutoffs]
        )

    def _methods(self, *, thorough: bool) -> int:
        """BBPSSW lies between the rotations of DEJMPS, so it seldom wins but in just meeting the target."""
        protocols = self._options.protocols
        methods = (
            [physics.DEJMPS_X, physics.DEJMPS_Y, physics.DEJMPS_UNROTATED] if "dejmps" in protocols else []
        )
        if "bbpssw" in protocols and (thorough or not methods):
            methods.append(physics.BBPSSW)
        return sum(1 << method for method in methods)

    def _search(self, table: Table, settings: Table, start: int, end: int, sides: Sides) -> Frontier:
        self.spans_searched += 1
        splits, inputs, work = _NO_SPLITS, _NO_SIDES, _workspace
        if sides:
            splits = np.array([(middle, len(left.rows), len(right.rows)) for middle, left, right in sides])
            inputs = np.concatenate([side.rows for _, *pair in sides for side in pair])
        count = span.search_span(
            table,
            start,
            end,
            splits,
            inputs,
            settings,
            work.cells,
            work.marks,
            work.rows,
            work.firsts,
            work.seconds,
        )
        return Frontier(work.rows[:count].copy(), sides)


def _splits(block: int, start: int, end: int) -> Sequence[int]:
    return range(start + 1, end) if end - start <= block else ((start + end) // 2,)


def _alternative(root: Frontier, row: int, route: Route, target: float) -> Alternative:
    return Alternative(root.steps(row, route), operational_prediction(root.rows[row], target))


def _merit(root: Frontier, objective: Objective) -> float:
    if root.champion is None:
        return math.inf
    row = root.rows[root.champion].tolist()
    spent = grid.expense(
        _COST_WEIGHTS.get(objective, 0.0), row[operational.MEAN_S], row[operational.RAW_PAIRS]
    )
    return grid.merit(objective == "secret_key", (row[0], row[1], row[2], row[3]), spent)
