"""One memory budget for the caches of all planners in the process."""

import threading
import weakref
from operator import itemgetter
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Ticket:
    """An owner's claim on its item. The item goes when the ticket does."""


class CacheBudget(Generic[Item]):
    """Holds items between uses, and drops those unused for longest. An item in use is never touched.

    The largest item does not count, so that one very long path stays incremental whatever its size.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._items: dict[weakref.ref[Ticket], tuple[Item, int]] = {}
        self._bytes = 0
        self._lock = threading.Lock()
        # A ticket may be collected at any moment, even under the lock, so its callback only leaves a note.
        self._abandoned: list[weakref.ref[Ticket]] = []

    def take(self, ticket: Ticket) -> Item | None:
        with self._lock:
            return self._remove(weakref.ref(ticket))

    def put(self, ticket: Ticket, item: Item, size: int) -> None:
        with self._lock:
            while self._abandoned:
                self._remove(self._abandoned.pop())
            self._items[weakref.ref(ticket, self._abandoned.append)] = (item, size)
            self._bytes += size
            if self._bytes > self._most_bytes:
                self._evict()

    def _evict(self) -> None:
        largest = max(self._items.values(), key=itemgetter(1))
        while self._bytes - largest[1] > self._most_bytes:
            self._remove(next(key for key, held in self._items.items() if held is not largest))

    def _remove(self, key: weakref.ref[Ticket]) -> Item | None:
        item, size = self._items.pop(key, (None, 0))
        self._bytes -= size
        return item
