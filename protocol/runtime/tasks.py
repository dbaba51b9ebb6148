"""Coroutines that run without an event loop or a clock, so that a step reads from top to bottom.

They advance only inside ``Scheduler.advance``. Closing a ``Scope`` ends all that was started in it, at once.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Signal(Generic[T]):
    """A value that comes once, and that any number of tasks may await."""

    __slots__ = ("_waiting", "done", "value")
    value: T

    def __init__(self) -> None:
        self.done = False
        self._waiting: list[_Task] = []

    def set(self, value: T) -> None:
        if not self.done:
            self.done, self.value = True, value
            for task in self._waiting:
                task.scope.scheduler.ready.append(task)
            self._waiting.clear()

    def __await__(self) -> Generator["Signal[T]", None, T]:
        if not self.done:
            yield self
        return self.value


class _Task:
    __slots__ = ("coroutine", "result", "scope")

    def __init__(self, scope: "Scope", coroutine: Coroutine[Any, Any, Any]) -> None:
        self.scope, self.coroutine = scope, coroutine
        self.result: Signal[Any] = Signal()

    def end(self) -> None:
        self.coroutine.close()

    def step(self) -> None:
        try:
            self.coroutine.send(None)._waiting.append(self)
        except StopIteration as stop:
            self.scope.disown(self)
            self.result.set(stop.value)


class Scope:
    """Owns tasks, timers, qubits and inner scopes, each with the action that ends it."""

    __slots__ = ("_owned", "closed", "deadline", "parent", "scheduler")

    def __init__(self, scheduler: "Scheduler", parent: "Scope | None" = None) -> None:
        self.scheduler, self.parent = scheduler, parent
        self.closed = False
        self.deadline = math.inf
        """When a cut-off will close it."""
        self._owned: dict[object, Callable[[], object]] = {}

    def inner(self) -> "Scope":
        scope = Scope(self.scheduler, self)
        self._owned[scope] = scope.close
        return scope

    def own(self, thing: object, end: Callable[[], object]) -> None:
        self._owned[thing] = end

    def disown(self, thing: object) -> None:
        self._owned.pop(thing, None)

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Signal[T]:
        task = _Task(self, coroutine)
        self._owned[task] = task.end
        self.scheduler.ready.append(task)
        return task.result

    def call_at(self, when: float, action: Callable[[], object]) -> "Timer":
        timer = Timer(self, action)
        self._owned[timer] = timer.cancel
        self.scheduler.add(when, timer)
        return timer

    async def sleep_until(self, when: float) -> None:
        if when > self.scheduler.now:
            woken: Signal[None] = Signal()
            self.call_at(when, lambda: woken.set(None))
            await woken

    def time_left(self) -> float:
        """Until the first cut-off of this scope or an outer one."""
        own = self.deadline - self.scheduler.now
        return own if self.parent is None else min(own, self.parent.time_left())

    def close(self) -> None:
        """A task must not close the scope that it runs in."""
        self.closed = True
        if self.parent is not None:
            self.parent.disown(self)
        while self._owned:
            self._owned.popitem()[1]()


class Timer:
    __slots__ = ("action", "scope")

    def __init__(self, scope: Scope, action: Callable[[], object]) -> None:
        self.scope = scope
        self.action: Callable[[], object] | None = action

    def cancel(self) -> None:
        self.action = None
        self.scope.disown(self)


class Scheduler:
    def __init__(self, now: float) -> None:
        self.now = now
        self.ready: deque[_Task] = deque()
        self._timers: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._sweep_at = 64

    def add(self, when: float, timer: Timer) -> None:
        if len(self._timers) >= self._sweep_at:  # Long cut-offs are cancelled far more often than they pass.
            self._timers = sorted(entry for entry in self._timers if entry[2].action)
            self._sweep_at = 64 + 2 * len(self._timers)
        heapq.heappush(self._timers, (when, next(self._order), timer))

    @property
    def due(self) -> float:
        """When ``advance`` next has something to do."""
        timers = self._timers
        while timers and timers[0][2].action is None:
            heapq.heappop(timers)
        return timers[0][0] if timers else math.inf

    def advance(self, now: float) -> None:
        """Run all that can run by ``now``. What one timer sets off is over before the next one fires."""
        self.now, ready = now, self.ready
        while True:
            while ready:
                task = ready.popleft()
                if not task.scope.closed:
                    task.step()
            if not self._timers or self._timers[0][0] > now:
                return
            timer = heapq.heappop(self._timers)[2]
            if action := timer.action:
                timer.cancel()
                action()
