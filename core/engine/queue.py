"""The order in which requests are searched."""

from collections import defaultdict
from collections.abc import Iterable

_URGENT_PER_ROUTINE = 3  # Routine searches keep a quarter of the turns.


class WorkQueue:
    """Urgent names go first, but never so many in a row that the others starve. Repeats merge."""

    def __init__(self) -> None:
        self._urgent: dict[str, None] = {}
        self._routine: dict[str, None] = {}
        self._streak = 0

    def __len__(self) -> int:
        return len(self._urgent) + len(self._routine)

    @property
    def has_urgent_work(self) -> bool:
        return bool(self._urgent)

    def add(self, name: str, *, urgent: bool) -> None:
        if urgent:
            self._routine.pop(name, None)
            self._urgent[name] = None
        elif name not in self._urgent:
            self._routine[name] = None

    def discard(self, name: str) -> None:
        self._urgent.pop(name, None)
        self._routine.pop(name, None)

    def pop(self) -> str:
        urgent = self._urgent and not (self._routine and self._streak >= _URGENT_PER_ROUTINE)
        self._streak = self._streak + 1 if urgent and self._routine else 0
        return pop_oldest(self._urgent if urgent else self._routine)


class Lanes:
    """A queue for each cost of search, so that a cheap one never waits for a dear one. 0 is the cheapest."""

    def __init__(self) -> None:
        self._queues: defaultdict[int, WorkQueue] = defaultdict(WorkQueue)

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    def has_cheap_work(self) -> bool:
        return bool(self._queues[0])

    def has_urgent_work(self) -> bool:
        """Of the cheapest kind."""
        return self._queues[0].has_urgent_work

    def add(self, name: str, lane: int, *, urgent: bool) -> None:
        self._queues[lane].add(name, urgent=urgent)

    def discard(self, name: str) -> None:
        for queue in self._queues.values():
            queue.discard(name)

    def take(self, limits: Iterable[int]) -> list[str]:
        """Up to so many names from each lane."""
        queues = ((self._queues[lane], limit) for lane, limit in enumerate(limits))
        return [queue.pop() for queue, limit in queues for _ in range(min(limit, len(queue)))]


def pop_oldest(names: dict[str, None]) -> str:
    name = next(iter(names))
    del names[name]
    return name
