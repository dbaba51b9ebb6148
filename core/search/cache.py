"""The cache of span frontiers that makes re-planning incremental, under either model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Protocol, TypeVar

_OVERHEAD_BYTES = 600


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Frontier = TypeVar("Frontier", bound=_Sized)
Splits = Callable[[int, int], Sequence[int]]
"""The positions at which the span from a start to an end is tried in two parts."""


class SpanCache(Generic[Frontier]):
    """A span's frontier depends on its own links alone, so a change spoils only the spans that hold it."""

    def __init__(self, length: int, splits: Splits) -> None:
        self._length = length
        self._splits = splits
        self._frontiers: dict[tuple[int, int], Frontier] = {}
        self.bytes_held = 0

    def sides(
        self,
        start: int,
        end: int,
        search: Callable[[int, int, list[tuple[int, Frontier, Frontier]]], Frontier],
    ) -> list[tuple[int, Frontier, Frontier]]:
        """Each split of the span with its two frontiers. ``search`` makes one that is missing."""

        def frontier(start: int, end: int) -> Frontier:
            found = self._frontiers.get((start, end))
            if found is None:
                found = self._frontiers[start, end] = search(start, end, self.sides(start, end, search))
                self.bytes_held += found.nbytes + _OVERHEAD_BYTES
            return found

        return [
            (middle, frontier(start, middle), frontier(middle, end)) for middle in self._splits(start, end)
        ]

    def forget(self, links: Iterable[int]) -> None:
        """Drop the frontiers of the spans that hold any of these links."""
        for link in links:
            holders = {(0, self._length)}
            while holders:
                holders = {
                    (start, middle) if link < middle else (middle, end)
                    for start, end in holders
                    for middle in self._splits(start, end)
                }
                for span in holders:
                    if (dropped := self._frontiers.pop(span, None)) is not None:
                        self.bytes_held -= dropped.nbytes + _OVERHEAD_BYTES
