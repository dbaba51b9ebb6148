"""Driving the engine from the event loop, with its searches on threads.

A request's next search goes in a lane by the processor time of its last one, and no lane waits for another.
Quick searches run one after another, since more at once would only contend for the interpreter. They are
handed over in handfuls, and if one turns out to be slow, another thread takes on the rest. Slow ones are
mostly in kernels, which release the interpreter, so each slow lane runs two at a time. They stand aside for
a moment while a quick search mends a broken plan, which then has the interpreter and a processor to itself.

While telemetry comes faster than it is read, planning and reading take turns. Side by side they would
spend their time handing the interpreter to and fro, and planning would run on ever older values. Reading has
the longer turns, unless plans miss their targets.
"""

import asyncio
import contextlib
import math
import time
from bisect import bisect
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import chain

import structlog

from apcd.core.engine.machine import Engine
from apcd.core.engine.search import Search
from apcd.core.kernels.checkpoint import checking
from apcd.core.network.request import PathRequest
from apcd.daemon.process.counters import Counters
from apcd.daemon.process.worker import Worker
from apcd.daemon.switching.instructions import split
from apcd.errors import InputError
from apcd.protocol.plans.plan import Alternative

_LONG_LINKS = 64  # A longer route is not tried in the quick lane.
_LANE_BOUNDS_S = (0.025, 0.25)
"""The processor time from which a search belongs in the next lane."""
_THREADS_PER_SLOW_LANE = 2  # So that one endless search does not block its lane.
_QUICK_THREADS = 16
"""All but one are for searches that were expected to be quick, and are not."""
_OVERTAKE_S = 0.015
"""How long a search may hold up the quick lane."""
_HANDFUL = 24  # More would be searched on older values, and fewer cost more hand-overs.
_TURN_S = 0.03
"""A thread takes no further quick search after this long."""
_REST_PER_WORK = 2.5  # In a flood, reading gets this many times the time of planning.
_REST_PER_URGENT_WORK = 0.3  # The same while a plan misses its target.
_ASIDE_S = 0.01  # Enough to search, save and publish a short path's plan.
_ASIDE_PER_WORK = 3.0  # However many plans break, a slow search keeps a quarter of its time.
_LEAST_PAUSE_S = 0.002  # Lets other threads have the interpreter.

_log = structlog.get_logger()


class _UnwantedError(Exception):
    pass


class Searches:
    """``decided`` is called whenever the engine may have something to publish."""

    def __init__(self, engine: Engine, counters: Counters, decided: Callable[[], None]) -> None:
        self.paused = False
        self.flooded = False
        """Whether telemetry is waiting to be read."""
        self.hold_telemetry: Callable[[float], None] = lambda _: None
        self._engine = engine
        self._counters = counters
        self._decided = decided
        self._loop = asyncio.get_running_loop()
        self._quick = [Worker("plan") for _ in range(_QUICK_THREADS)]
        self._slow = [[Worker("plan-slow") for _ in range(_THREADS_PER_SLOW_LANE)] for _ in _LANE_BOUNDS_S]
        self._long = Worker("plan-long")
        self._ready: deque[Search] = deque()
        self._done: deque[tuple[Search, Exception | None]] = deque()
        self._unfinished = 0
        self._turn: asyncio.Future[None] | None = None
        self._turn_began = self._search_began = 0.0
        self._rest_until = self._aside_until = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._poked = False

    @property
    def idle(self) -> bool:
        return not (self._poked or self._unfinished or self._engine.backlog)

    def busy_s(self, now: float) -> float:
        """For how long the oldest running search has run."""
        return max(worker.busy_s(now) for worker in chain(self._quick, *self._slow, [self._long]))

    def poke(self) -> None:
        """Call after anything was told to the engine."""
        if not self._poked:
            self._poked = True
            self._loop.call_later(0, self._step)  # Unlike call_soon, after the sockets that are ready.

    def stop(self) -> None:
        """Searches that are running end unheeded."""
        self.paused = True
        self._ready.clear()

    async def frontier(self, path: str) -> tuple[Alternative, ...]:
        search = self._engine.frontier_search(path)
        return await self._long.submit(search)

    def _step(self) -> None:
        self._poked = False
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        # While it is flooded, every batch of telemetry brings another step.
        if self.paused or (self.flooded and now < self._rested_at()):
            return
        if self._done:
            self._take_back(now)
            if not self.flooded:
                self._decided()
                if not (self._ready or self._engine.has_urgent_work):
                    # The checks below would take the interpreter from the thread that saves the new plan.
                    self._timer = self._loop.call_later(_LEAST_PAUSE_S, self._step)
                    return
        is_free = self._free_at() <= now
        room = [sum(not worker.pending for worker in lane) for lane in self._slow]
        for job in self._engine.take_searches(now, _HANDFUL if is_free and not self._ready else 0, *room):
            self._hand_over(job)
        if self.flooded:
            self._loop.call_later(0, self._decided)  # Both halves are long then, so clients get in between.
        else:
            self._decided()
        self._rest_after(now)
        if is_free and self._ready:
            self._turn_began = self._search_began = now
            # The same thread whenever possible, since each holds on to the memory that it has used.
            self._turn = _least_busy(self._quick).submit(self._take_turn)
            self._turn.add_done_callback(self._end_turn)
            if self.flooded:
                self.hold_telemetry(2 * _TURN_S)
        self._wake_later()

    def _hand_over(self, job: Search) -> None:
        self._unfinished += 1
        if job.lane:
            worker = _least_busy(self._slow[job.lane - 1])
        elif _size(job) > _LONG_LINKS:
            worker = self._long
        else:
            self._ready.append(job)
            if job.trigger.is_breakage:
                self._aside_until = time.monotonic() + _ASIDE_S
            return
        worker.submit(partial(self._search, job)).add_done_callback(lambda _: self.poke())

    def _free_at(self) -> float:
        if all(worker.pending for worker in self._quick):
            return time.monotonic() + _TURN_S
        if self._turn is None:
            return -math.inf
        return self._turn_began + 2 * _TURN_S if self.flooded else self._search_began + _OVERTAKE_S

    def _rested_at(self) -> float:
        """Telemetry gets its turn even after a search that outlasts its own."""
        return max(self._rest_until, self._turn_began + 4 * _TURN_S if self._turn else 0.0)

    def _wake_later(self) -> None:
        """Never spin: the end of a search or of a write brings the next step anyway."""
        deadline, now = self._engine.next_deadline(), time.monotonic()
        if self._ready or deadline == -math.inf:
            self._timer = self._loop.call_later(max(0.0, self._free_at() - now), self._step)
        elif deadline is not None:
            self._timer = self._loop.call_later(max(_LEAST_PAUSE_S, deadline - now), self._step)

    def _end_turn(self, turn: asyncio.Future[None]) -> None:
        if turn is self._turn:
            self._turn = None
            self._rest_after(self._turn_began)
            if self.flooded:
                self.hold_telemetry(0.0)
        self._step()

    def _rest_after(self, began: float) -> None:
        now = time.monotonic()
        rest = _REST_PER_URGENT_WORK if self._engine.has_urgent_work else _REST_PER_WORK
        self._rest_until = now + rest * min(now - began, 2 * _TURN_S)

    def _take_turn(self) -> None:
        end = time.monotonic() + _TURN_S
        with contextlib.suppress(IndexError):  # Another thread may take the last one.
            while time.monotonic() < end:
                job, self._search_began = self._ready.popleft(), time.monotonic()
                self._search(job)

    def _search(self, job: Search) -> None:
        began, failure = time.thread_time(), None
        try:
            with self._counters.search_seconds.time(), checking(self._checkpoint(job)):
                job.run()
            if job.plan and job.plan.feasible and len(job.plan.nodes) > _LONG_LINKS:
                split(job.plan)
            job.lane = bisect(_LANE_BOUNDS_S, time.thread_time() - began)
        except _UnwantedError:
            pass
        except Exception as error:
            failure = error
        self._done.append((job, failure))

    def _checkpoint(self, job: Search) -> Callable[[], None]:
        may_wait_from = time.monotonic() + (0.0 if job.lane else _OVERTAKE_S)

        def check() -> None:
            nonlocal may_wait_from
            if not job.wanted:
                raise _UnwantedError
            if may_wait_from <= (now := time.monotonic()) < (until := self._aside_until):
                may_wait_from += (until - now) * (1.0 + 1.0 / _ASIDE_PER_WORK)
                time.sleep(until - now)

        return check

    def _take_back(self, now: float) -> None:
        while self._done:
            job, error = self._done.popleft()
            self._unfinished -= 1
            self._counters.counts["searches"] += 1
            if isinstance(error, InputError):
                _log.error("cannot plan", path=job.name, error=str(error))
            elif error:
                self._counters.counts["internal_errors"] += 1
                _log.error("cannot plan", path=job.name, exc_info=error)
            self._engine.finish(job, now)


def _least_busy(workers: list[Worker]) -> Worker:
    return min(workers, key=lambda worker: worker.pending)


def _size(job: Search) -> float:
    if isinstance(job.request, PathRequest) and job.request.nodes:
        return len(job.request.nodes) - 1
    return len(job.held.nodes) - 1 if job.held else 0
