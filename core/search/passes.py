"""One pass of the span search over a path, with the caches that make the next one cheap."""

import math
import threading
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.network.options import PlannerOptions
from apcd.core.physics import hardware, maps
from apcd.core.physics.hardware import Table
from apcd.core.search import grid, span
from apcd.core.search.cache import SpanCache
from apcd.core.search.frontier import Frontier, Sides

_MOST_CACHES = 12
_LOG_SLOWEST = math.log(1e9)
"""Ever tighter cut-offs buy ever less fidelity. A pair in thirty years is where the search gives up."""
_NO_SIDES = np.empty((0, grid.COLUMNS))
_NO_SPLITS = np.empty((0, 3), dtype=np.int64)


class Pass(NamedTuple):
    """All that the frontier of a span below the whole path depends on, apart from its links."""

    floor: float
    cost_weight: float
    bins: int
    """The most that a span's range of expense is cut into. This bounds the work."""
    block: int
    """Spans of up to this many links try every split."""
    thorough: bool
    """Whether to try every method on every pair, and not only the likely ones."""
    off_middle: int = 0
    """Longer spans try the splits this near to their middle."""
    limit: float = math.inf
    eager: bool = False
    enough: float = 0.0
    """The error of the whole path below which a pair is no better. A span has its share of this."""

    def splits(self, start: int, end: int) -> Sequence[int]:
        if end - start <= self.block:
            return range(start + 1, end)
        return range((start + end) // 2 - self.off_middle, (start + end) // 2 + self.off_middle + 1)


class _Workspace(threading.local):
    """The kernel's scratch arrays, kept because fresh pages cost more than a small span's search.

    They are sized for the worst case, but only the pages that are touched take memory.
    """

    def __init__(self) -> None:
        self._rounds = -1

    def search(self, table: Table, settings: Table, start: int, end: int, sides: Sides) -> Frontier:
        if self._rounds < settings[span.ROUNDS]:
            self._allocate(int(settings[span.ROUNDS]))
        splits, inputs = _NO_SPLITS, _NO_SIDES
        if sides:
            splits = np.array([(middle, len(left.rows), len(right.rows)) for middle, left, right in sides])
            inputs = np.concatenate([side.rows for _, *pair in sides for side in pair])
        count = span.search_span(
            table, start, end, splits, inputs, settings, *self._grid, self._rows, *self._lists
        )
        return Frontier(self._rows[:count].copy(), start, end, sides)

    def _allocate(self, rounds: int) -> None:
        self._rounds, rows = rounds, grid.CELLS * (rounds + 1) + span.MOST_ALPHAS
        self._grid = (np.empty((grid.CELLS, grid.COLUMNS)), np.empty((grid.CELLS, grid.MARK_COLUMNS)))
        self._rows = np.empty((rows, grid.COLUMNS))
        self._lists = (np.empty(rows, dtype=np.int64), np.empty(rows, dtype=np.int64))


_workspace = _Workspace()


class Passes:
    def __init__(self, length: int, options: PlannerOptions) -> None:
        self.spans_searched = 0
        self._length = length
        self._options = options
        self._caches: dict[tuple[Pass, float], SpanCache[Frontier]] = {}

    @property
    def bytes_cached(self) -> int:
        return sum(cache.bytes_held for cache in self._caches.values())

    def forget(self, links: Collection[int]) -> None:
        for cache in self._caches.values():
            cache.forget(links)

    def run(self, table: Table, how: Pass, target: float, secret_key: bool = False) -> Frontier:
        """The whole path's frontier."""
        log_swap_success = math.log(table[:, hardware.at_both_ends(hardware.P_BSM)].max())
        cache, settings = self._cache(how, log_swap_success), self._settings(how)
        slowest = _LOG_SLOWEST if how.eager else math.inf

        def search(start: int, end: int, sides: Sides) -> Frontier:
            self.spans_searched += 1
            # A span has a swap still to survive on each side where the path goes on.
            settings[span.LIMIT] = (
                min(how.limit, slowest) + ((start > 0) + (end < self._length)) * log_swap_success
            )
            return _workspace.search(table, settings, start, end, sides)

        sides = cache.sides(0, self._length, search)
        settings[span.TARGET], settings[span.SECRET_KEY] = target, secret_key
        settings[span.METHODS] = self._methods(thorough=True)
        return search(0, self._length, sides)

    def _cache(self, how: Pass, log_swap_success: float) -> SpanCache[Frontier]:
        key = (how, log_swap_success)
        self._caches[key] = cache = self._caches.pop(key, None) or SpanCache(self._length, how.splits)
        if len(self._caches) > _MOST_CACHES:
            del self._caches[next(iter(self._caches))]
        return cache

    def _settings(self, how: Pass) -> Table:
        settings = np.zeros(span.SETTINGS)
        settings[span.FLOOR], settings[span.COST_WEIGHT] = how.floor, how.cost_weight
        settings[span.BINS], settings[span.EAGER] = how.bins, how.eager
        # No use of an unentangled pair gives an entangled one, but a lax target may not ask for that.
        settings[span.USEFUL] = 0.5 if how.floor < 0.04 else 0.0
        settings[span.METHODS], settings[span.THOROUGH] = self._methods(thorough=how.thorough), how.thorough
        settings[span.ROUNDS], settings[span.CUTOFFS] = self._options.max_rounds, self._options.cutoffs
        settings[span.TARGET], settings[span.ENOUGH] = math.inf, how.enough
        return settings

    def _methods(self, *, thorough: bool) -> int:
        """BBPSSW lies between the rotations of DEJMPS, so it seldom wins but in just meeting the target."""
        methods = []
        if "dejmps" in self._options.protocols:
            methods += [maps.DEJMPS_X, maps.DEJMPS_Y, maps.DEJMPS_UNROTATED]
        if "bbpssw" in self._options.protocols and (thorough or not methods):
            methods.append(maps.BBPSSW)
        if "epl" in self._options.protocols:
            methods.append(maps.EPL)
        return sum(1 << method for method in methods)
