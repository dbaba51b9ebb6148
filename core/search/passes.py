"""One pass of the span search over a path."""

import math
import threading

import numpy as np

from apcd.core.kernels.records import new_rows, rows_of, view_of
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table, at_ends
from apcd.core.search import bins, checks, span
from apcd.core.search.bins import Candidate, Mark
from apcd.core.search.cache import SpanCache
from apcd.core.search.frontier import Frontier, Sides
from apcd.core.search.span import Pass, Split, bits_of
from apcd.core.search.tuning import Aim

_DEJMPS, _TWIRLS = bits_of("dejmps"), bits_of("bbpssw")
_CELLS = bins.CELLS + checks.CELLS
_LOG_SLOWEST = math.log(1e9)
"""Ever tighter cut-offs buy ever less fidelity. A pair in thirty years is where the search gives up."""


class _Workspace(threading.local):
    """The kernel's scratch arrays, kept because fresh pages cost more than a small span's search.

    They are sized for the worst case, but only the pages that are touched take memory.
    """

    def __init__(self) -> None:
        self._rounds = -1

    def search(
        self, table: Table, how: Pass, limit: float, start: int, end: int, sides: Sides, shared: Route | None
    ) -> Frontier:
        if self._rounds < how.rounds:
            self._rounds, rows = how.rounds, _CELLS * (how.rounds + 1) + span.MOST_ALPHAS
            self._rows, lists = new_rows(Candidate, rows), np.empty((2, rows), dtype=np.int64)
            self._scratch = (new_rows(Candidate, bins.CELLS), new_rows(Mark, _CELLS), lists[0], lists[1])
        splits = rows_of(
            Split,
            [
                (at, left.size, right.size, not shared or shared.may_be_together(start, at, end))
                for at, left, right in sides
            ],
        )
        inputs = view_of(Candidate, b"".join([side.content for _, *pair in sides for side in pair]))
        count = span.search_span(table, start, end, splits, inputs, how, limit, self._scratch, self._rows)
        return Frontier(self._rows[:count], start, end, sides)


_workspace = _Workspace()


def run_pass(cache: SpanCache[Frontier], route: Route, table: Table, how: Pass, aim: Aim) -> Frontier:
    """The whole path's frontier."""
    log_swap_success = math.log(at_ends(table, "p_bsm").max())
    ordered = bool(table["may_order"].all())
    whole = how._replace(ordered=ordered, target=float(aim.target), secret_key=aim.secret_key)
    # A twirl lies between the turns of DEJMPS, so it seldom wins but in just meeting the target.
    unlikely = 0 if how.thorough or not how.circuits & _DEJMPS else _TWIRLS
    part = how._replace(ordered=ordered, circuits=how.circuits & ~unlikely)
    shared = route if any(link.resources for link in route.links) else None
    dearest = min(how.limit, _LOG_SLOWEST if how.eager else math.inf)

    def search(start: int, end: int, sides: Sides) -> Frontier:
        # A span has a swap still to survive on each side where the path goes on.
        swaps = (start > 0) + (end < cache.length)
        limit = dearest + swaps * log_swap_success
        return _workspace.search(table, part if swaps else whole, limit, start, end, sides, shared)

    return cache.whole_path((part, log_swap_success), how.splits, search)
