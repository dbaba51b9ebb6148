"""Driving the engine from the event loop, with its searches on threads."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

import structlog

from apcd.core.engine.job import Job
from apcd.core.engine.machine import Engine
from apcd.core.errors import InputError
from apcd.core.plan import Alternative
from apcd.core.request import PathRequest
from apcd.daemon.tally import Tally
from apcd.daemon.worker import Worker

_LONG_LINKS = 64
_SHORT_THREADS = 3
_OVERTAKE_S = 0.05
_LEAST_PAUSE_S = 0.002

_log = structlog.get_logger()


class Planning:
    """Long paths have a thread of their own, so that short ones never wait for them.

    Short searches run one at a time, since more would only contend for the interpreter. One that turns out
    to be slow is overtaken. ``decided`` is called whenever the engine may have something to publish.
    """

    def __init__(self, engine: Engine, tally: Tally, decided: Callable[[], None]) -> None:
        self._engine = engine
        self._tally = tally
        self._decided = decided
        self._loop = asyncio.get_running_loop()
        self._short = Worker("plan", _SHORT_THREADS)
        self._long = Worker("plan-long")
        self._young: tuple[Job, float] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._poked = False
        self._stopped = False
        self._running = 0

    @property
    def idle(self) -> bool:
        return not (self._poked or self._running or self._engine.backlog)

    def busy_s(self, now: float) -> float:
        """For how long the oldest running search has run."""
        return max(self._short.busy_s(now), self._long.busy_s(now))

    def poke(self) -> None:
        """Call after anything was told to the engine."""
        if not self._poked:
            self._poked = True
            self._loop.call_soon(self._step)

    def stop(self) -> None:
        """Searches that are running end unheeded."""
        self._stopped = True

    async def frontier(self, path: str) -> tuple[Alternative, ...]:
        search = self._engine.frontier_job(path)
        return await self._long.submit(search)

    def _step(self) -> None:
        self._poked = False
        if self._stopped:
            return
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        for job in self._engine.take_jobs(now, limit=int(self._free_at() <= now)):
            is_long = _size(job) > _LONG_LINKS
            if not is_long:
                self._young = (job, now)
            self._running += 1
            search = (self._long if is_long else self._short).submit(partial(self._search, job))
            search.add_done_callback(partial(self._finish, job))
        self._decided()
        if (deadline := self._engine.next_deadline()) is not None:
            self._timer = self._loop.call_later(self._pause_s(deadline), self._step)

    def _pause_s(self, deadline: float) -> float:
        """Never spin: the end of a search or of a write brings the next step anyway."""
        now = time.monotonic()
        if deadline == -math.inf:
            return max(0.0, min(self._free_at() - now, _OVERTAKE_S))
        return max(deadline - now, _LEAST_PAUSE_S)

    def _free_at(self) -> float:
        if self._short.pending >= _SHORT_THREADS:
            return math.inf
        return self._young[1] + _OVERTAKE_S if self._young else -math.inf

    def _search(self, job: Job) -> None:
        with self._tally.search_seconds.time():
            job.run()

    def _finish(self, job: Job, search: asyncio.Future[None]) -> None:
        self._running -= 1
        if self._young and self._young[0] is job:
            self._young = None
        self._tally.counts["searches"] += 1
        if isinstance(error := search.exception(), InputError):
            _log.error("cannot plan", path=job.name, error=str(error))
        elif error:
            self._tally.counts["internal_errors"] += 1
            _log.error("cannot plan", path=job.name, exc_info=error)
        self.poke()
        self._engine.finish(job, time.monotonic())
        if not self._stopped:
            self._decided()


def _size(job: Job) -> float:
    if isinstance(job.request, PathRequest) and job.request.nodes:
        return len(job.request.nodes) - 1
    return len(job.held.nodes) - 1 if job.held else 0
