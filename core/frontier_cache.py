"""Route planners with their span frontiers, kept for the routes that were searched last."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

from apcd.core.options import PlannerOptions
from apcd.core.planner import PathPlanner

_LONG_LINKS = 64
# A span's frontier takes about 7 kB. Long routes have room of their own, as they are slow to search again.
_SHORT_ROUTE_SPANS = 3_000
_LONG_ROUTE_SPANS = 60_000

_Key = tuple[str, tuple[str, ...]]


def _spans(key: _Key) -> int:
    """Roughly: every span of a short route is searched, and a few for each link of a long one."""
    links = len(key[1]) - 1
    return links * min(links + 1, 10) // 2


class _Shelf:
    def __init__(self, room: int) -> None:
        self._room = room
        self._planners: OrderedDict[_Key, PathPlanner] = OrderedDict()

    def take(self, key: _Key) -> PathPlanner | None:
        if key in self._planners:
            self._room += _spans(key)
        return self._planners.pop(key, None)

    def put(self, key: _Key, planner: PathPlanner) -> None:
        self.take(key)
        self._room -= _spans(key)
        while self._room < 0 and self._planners:
            self.take(next(iter(self._planners)))
        self._planners[key] = planner


class FrontierCache:
    """Threads may share it. What it has dropped is only searched again: the plans are the same."""

    def __init__(self, options: PlannerOptions) -> None:
        self._options = options
        self._short, self._long = _Shelf(_SHORT_ROUTE_SPANS), _Shelf(_LONG_ROUTE_SPANS)
        self._lock = threading.Lock()

    @contextmanager
    def borrow(self, request: str, nodes: tuple[str, ...]) -> Iterator[PathPlanner]:
        """A planner that no other thread has. One that raises is not taken back."""
        shelf = self._long if len(nodes) > _LONG_LINKS else self._short
        with self._lock:
            planner = shelf.take((request, nodes))
        planner = planner or PathPlanner(self._options)
        yield planner
        with self._lock:
            shelf.put((request, nodes), planner)
