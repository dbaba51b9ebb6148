"""Virtual time, behind the three calls of an asyncio loop that the virtual hardware needs."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from apcd.protocol.runtime.tasks import Scheduler, Scope, Signal


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Clock(Protocol):
    """An asyncio loop is one."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object], /) -> Cancellable: ...

    def create_future(self) -> Any: ...


class _Future(Signal[object]):
    set_result = Signal.set

    def cancelled(self) -> bool:
        return False


class VirtualClock:
    """It runs coroutines that await only its own futures."""

    def __init__(self) -> None:
        self._scheduler = Scheduler(0.0)
        scope = Scope(self._scheduler)
        self.call_at, self.spawn, self.create_future = scope.call_at, scope.spawn, _Future

    @property
    def now(self) -> float:
        return self._scheduler.now

    def time(self) -> float:
        return self._scheduler.now

    def run(self, until: float = math.inf, stop: Callable[[], bool] = lambda: False) -> None:
        """``stop`` is asked when all that happens at one moment is over."""
        scheduler = self._scheduler
        scheduler.advance(scheduler.now)
        while not stop():
            if (due := scheduler.due) > until or due == math.inf:
                scheduler.now = max(scheduler.now, until)
                return
            scheduler.advance(due)
