"""Virtual time, behind the three calls of an asyncio loop that the virtual hardware needs."""

import heapq
import itertools
import math
from collections.abc import Awaitable, Callable, Generator
from typing import Any, Protocol


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Clock(Protocol):
    """An asyncio loop is one."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object], /) -> Cancellable: ...

    def create_future(self) -> Any: ...


class _Event:
    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class _Future:
    __slots__ = ("_clock", "_done", "_value", "resume")

    def __init__(self, clock: "VirtualClock") -> None:
        self._clock, self._done = clock, False
        self.resume: Callable[[], None] | None = None

    def done(self) -> bool:
        return self._done

    def set_result(self, value: object) -> None:
        self._done, self._value = True, value
        if self.resume:
            self._clock.call_at(self._clock.now, self.resume)

    def __await__(self) -> Generator["_Future", None, object]:
        if not self._done:
            yield self
        return self._value


class VirtualClock:
    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, _Event]] = []
        self._order = itertools.count()

    def time(self) -> float:
        return self.now

    def call_at(self, when: float, callback: Callable[[], object], /) -> _Event:
        event = _Event(callback)
        heapq.heappush(self._events, (when, next(self._order), event))
        return event

    def create_future(self) -> _Future:
        return _Future(self)

    def start(
        self, work: Awaitable[Any], returned: Callable[[Any], None], raised: Callable[[Exception], None]
    ) -> None:
        """Run a coroutine that awaits only this clock's futures. It begins at once."""
        steps = work.__await__()

        def resume() -> None:
            try:
                next(steps).resume = resume
            except StopIteration as stop:
                returned(stop.value)
            except Exception as error:
                raised(error)

        resume()

    def run(self, until: float = math.inf, stop: Callable[[], bool] = lambda: False) -> None:
        events = self._events
        while not stop():
            if not events or events[0][0] > until:
                self.now = max(self.now, until)
                return
            when, _, event = heapq.heappop(events)
            if event.callback:
                self.now = max(self.now, when)
                event.callback()
