"""One pass of the span search over a path, with the caches that make the next one cheap."""

import math
import threading
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import new_rows, rows_of, view_of
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import Table, at_ends
from apcd.core.search import bins, span
from apcd.core.search.bins import Candidate, Mark
from apcd.core.search.cache import SpanCache
from apcd.core.search.frontier import Frontier, Sides
from apcd.core.search.span import Settings, Split
from apcd.protocol.plans.circuits import CIRCUITS, TWIRL

_MOST_CACHES = 12
_LOG_SLOWEST = math.log(1e9)
"""Ever tighter cut-offs buy ever less fidelity. A pair in thirty years is where the search gives up."""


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

    def search(
        self, table: Table, how: Settings, limit: float, start: int, end: int, sides: Sides
    ) -> Frontier:
        if self._rounds < how.rounds:
            self._rounds, rows = how.rounds, bins.CELLS * (how.rounds + 1) + span.MOST_ALPHAS
            self._rows, lists = new_rows(Candidate, rows), np.empty((2, rows), dtype=np.int64)
            self._scratch = (new_rows(Candidate, bins.CELLS), new_rows(Mark, bins.CELLS), lists[0], lists[1])
        splits = rows_of(Split, [(middle, left.size, right.size) for middle, left, right in sides])
        inputs = view_of(Candidate, b"".join([side.content for _, *pair in sides for side in pair]))
        count = span.search_span(table, start, end, splits, inputs, how, limit, self._scratch, self._rows)
        return Frontier(self._rows[:count], start, end, sides)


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
        log_swap_success = math.log(at_ends(table, "p_bsm").max())
        cache, settings = self._cache(how, log_swap_success), self._settings(how)
        slowest = _LOG_SLOWEST if how.eager else math.inf

        def search(start: int, end: int, sides: Sides) -> Frontier:
            self.spans_searched += 1
            # A span has a swap still to survive on each side where the path goes on.
            limit = min(how.limit, slowest) + ((start > 0) + (end < self._length)) * log_swap_success
            return _workspace.search(table, settings, limit, start, end, sides)

        sides = cache.sides(0, self._length, search)
        settings = settings._replace(
            target=float(target), secret_key=secret_key, circuits=self._circuits(thorough=True)
        )
        return search(0, self._length, sides)

    def _cache(self, how: Pass, log_swap_success: float) -> SpanCache[Frontier]:
        key = (how, log_swap_success)
        self._caches[key] = cache = self._caches.pop(key, None) or SpanCache(self._length, how.splits)
        if len(self._caches) > _MOST_CACHES:
            del self._caches[next(iter(self._caches))]
        return cache

    def _settings(self, how: Pass) -> Settings:
        return Settings(
            floor=how.floor,
            enough=how.enough,
            bins=how.bins,
            cost_weight=how.cost_weight,
            eager=how.eager,
            # No use of an unentangled pair gives an entangled one, but a lax target may not ask for that.
            useful=0.5 if how.floor < 0.04 else 0.0,
            rounds=self._options.max_rounds,
            circuits=self._circuits(thorough=how.thorough),
            thorough=how.thorough,
            cutoffs=self._options.cutoffs,
        )

    def _circuits(self, *, thorough: bool) -> int:
        """A twirl lies between the turns of DEJMPS, so it seldom wins but in just meeting the target."""
        allowed = self._options.circuits
        if not thorough and "dejmps" in self._options.protocols:
            allowed = [circuit for circuit in allowed if circuit.gates.turn != TWIRL]
        return sum(1 << CIRCUITS.index(circuit) for circuit in allowed)
