"""The cache of span frontiers that makes re-planning incremental, under either model."""

from collections.abc import Callable, Collection, Hashable, Sequence
from itertools import product
from typing import Generic, Protocol, TypeVar

_OVERHEAD_BYTES = 600  # About what the Python objects around a frontier take.
_MOST_PASSES = 12  # Room for the three passes of a few nearby targets.


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Frontier = TypeVar("Frontier", bound=_Sized)
Span = tuple[int, int]
Splits = Callable[[int, int], Sequence[int]]
"""The positions at which the span from a start to an end is tried in two parts."""
Search = Callable[[int, int, list[tuple[int, Frontier, Frontier]]], Frontier]
"""Makes the frontier from a start to an end, given each split with its two frontiers."""


class SpanCache(Generic[Frontier]):
    """A span's frontier depends on its own links alone, so a change spoils only the spans that hold it."""

    def __init__(self, length: int) -> None:
        self.length, self.spans_searched, self.bytes_held = length, 0, 0
        self._passes: dict[Hashable, tuple[Splits, dict[Span, Frontier]]] = {}

    def whole_path(self, key: Hashable, splits: Splits, search: Search[Frontier]) -> Frontier:
        """Always searched anew. ``key`` stands for all that the shorter spans depend on, but their links."""
        _, known = self._passes[key] = self._passes.pop(key, (splits, {}))
        if len(self._passes) > _MOST_PASSES:
            self.bytes_held -= sum(map(_size, self._passes.pop(next(iter(self._passes)))[1].values()))

        return self._searched(0, self.length, splits, search, known)

    def _searched(
        self, start: int, end: int, splits: Splits, search: Search[Frontier], known: dict[Span, Frontier]
    ) -> Frontier:
        def kept(span: Span) -> Frontier:
            if (found := known.get(span)) is None:
                found = known[span] = self._searched(*span, splits, search, known)
                self.bytes_held += _size(found)
            return found

        self.spans_searched += 1
        return search(start, end, [(at, kept((start, at)), kept((at, end))) for at in splits(start, end)])

    def forget(self, links: Collection[int]) -> None:
        """Drop the frontiers of the spans that hold any of these links."""
        for (splits, known), link in product(self._passes.values(), links):
            holders = {(0, self.length)}
            while holders:
                holders = {
                    (start, middle) if link < middle else (middle, end)
                    for start, end in holders
                    for middle in splits(start, end)
                }
                self.bytes_held -= sum([_size(known.pop(span)) for span in holders if span in known])


def _size(frontier: _Sized) -> int:
    return frontier.nbytes + _OVERHEAD_BYTES
