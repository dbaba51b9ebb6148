"""Scheduled re-plans."""

import time
from collections.abc import Callable

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.schedule import triggers

_CLOCK_STEP_S = 1.0


class Scheduler:
    """Calls ``mark_due`` on the event loop whenever the policy's interval or cron schedule says so."""

    def __init__(self, policy: ReplanPolicy, mark_due: Callable[[], None]) -> None:
        self._policy = policy
        self._mark_due = mark_due
        self._clock_offset_s = time.time() - time.monotonic()
        self._jobs = AsyncIOScheduler(timezone="UTC")
        self._jobs.start()
        self._add_jobs()

    def configure(self, policy: ReplanPolicy) -> None:
        old, self._policy = self._policy, policy
        if (old.interval_s, old.cron, old.timezone) != (policy.interval_s, policy.cron, policy.timezone):
            self._add_jobs()

    def tick(self, now: float, wall: float) -> None:
        """APScheduler follows the wall clock, and would sit out the whole of a backward step."""
        before, self._clock_offset_s = self._clock_offset_s, wall - now
        if self._clock_offset_s < before - _CLOCK_STEP_S:
            self._add_jobs()

    def close(self) -> None:
        self._jobs.shutdown(wait=False)

    def _add_jobs(self) -> None:
        self._jobs.remove_all_jobs()
        for trigger in triggers(self._policy):
            # By default a run that is a second late is dropped.
            self._jobs.add_job(self._fire, trigger, misfire_grace_time=None, coalesce=True, max_instances=2)

    async def _fire(self) -> None:
        """A plain function would be run on another thread."""
        self._mark_due()
