"""Scheduled re-plans.

APScheduler lists every run that it has missed, which after a step of the wall clock can be millions. So the
triggers here answer with the next time after the present, and whatever was missed runs once.
"""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.schedule import Cron

_CLOCK_STEP_S = 1.0  # A smaller change between two ticks may be drift or a pause.


class _IntervalTrigger(BaseTrigger):  # type: ignore[misc]
    """It keeps its beat on the monotonic clock."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._began = time.monotonic()

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        wait_s = self._interval_s - (time.monotonic() - self._began) % self._interval_s
        if previous and wait_s < self._interval_s / 2:  # By the wall clock, this beat came a little early.
            wait_s += self._interval_s
        return now + timedelta(seconds=wait_s)


class _CronTrigger(BaseTrigger):  # type: ignore[misc]
    def __init__(self, cron: Cron) -> None:
        self._cron = cron

    def get_next_fire_time(self, _previous: datetime | None, now: datetime) -> datetime | None:
        ts = self._cron.next_after(now.timestamp())
        return datetime.fromtimestamp(ts, UTC) if ts < math.inf else None


class ReplanTimer:
    """Calls ``mark_due`` on the event loop whenever the policy's interval or cron schedule says so."""

    def __init__(self, policy: ReplanPolicy, mark_due: Callable[[], None]) -> None:
        self._policy = policy
        self._mark_due = mark_due
        self._clock_offset_s = time.time() - time.monotonic()
        self._jobs = AsyncIOScheduler(timezone=UTC)
        self._jobs.start()
        self._add_jobs()

    def configure(self, policy: ReplanPolicy) -> None:
        old, self._policy = self._policy, policy
        if (old.interval_s, old.cron, old.timezone) != (policy.interval_s, policy.cron, policy.timezone):
            self._add_jobs()

    def tick(self, now: float, wall: float) -> None:
        """APScheduler would sleep through a forward step of the wall clock, and sit out a backward one."""
        before, self._clock_offset_s = self._clock_offset_s, wall - now
        if self._clock_offset_s > before + _CLOCK_STEP_S:
            self._jobs.wakeup()
        elif self._clock_offset_s < before - _CLOCK_STEP_S:
            for job in self._jobs.get_jobs():
                job.reschedule(job.trigger)

    def close(self) -> None:
        self._jobs.shutdown(wait=False)

    def _add_jobs(self) -> None:
        self._jobs.remove_all_jobs()
        policy = self._policy
        triggers: list[BaseTrigger] = [_IntervalTrigger(policy.interval_s)] if policy.interval_s else []
        if policy.cron is not None:
            triggers.append(_CronTrigger(Cron(policy.cron, policy.timezone)))
        for trigger in triggers:
            # By default a run that is a second late is dropped.
            self._jobs.add_job(self._fire, trigger, misfire_grace_time=None, max_instances=2)

    async def _fire(self) -> None:
        """A plain function would be run on another thread."""
        self._mark_due()
