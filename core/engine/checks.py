"""Which requests are to be checked."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Set


class Checks:
    """A request is due when a link that it watches changes, when its timer ends, or when it is named."""

    def __init__(self) -> None:
        self.due: dict[str, None] = {}
        """Oldest first."""
        self._watchers: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self._wake_at: dict[str, float] = {}
        self._timers: list[tuple[float, str]] = []

    @property
    def next_timer(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def watch(self, name: str, before: Set[str], links: Set[str]) -> None:
        for link in before - links:
            del self._watchers[link][name]
        for link in links - before:
            self._watchers[link][name] = None

    def watchers(self, link: str) -> Iterable[str]:
        return self._watchers.get(link, ())

    def wake(self, name: str, time: float) -> None:
        """Only the earliest time is kept: the check that it brings asks again for any later one."""
        if time < self._wake_at.get(name, math.inf):
            self._wake_at[name] = time
            heapq.heappush(self._timers, (time, name))

    def remove(self, name: str, links: Set[str]) -> None:
        self.watch(name, links, frozenset())
        self.due.pop(name, None)
        self._wake_at.pop(name, None)

    def collect(self, changed_links: Iterable[str], now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            time, name = heapq.heappop(self._timers)
            if self._wake_at.get(name) == time:
                del self._wake_at[name]
                self.due[name] = None
        for link in changed_links:
            self.due.update(self._watchers[link])
