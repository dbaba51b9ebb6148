import asyncio
import threading
import time
from datetime import datetime, timedelta

import pytest
from apscheduler.schedulers import base

from apcd.core.engine.policy import ReplanPolicy
from apcd.daemon.planning.scheduler import ReplanTimer


def step_wall_clock(monkeypatch, seconds):
    class Stepped(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(seconds=seconds)

    monkeypatch.setattr(base, "datetime", Stepped)


async def test_a_run_that_is_over_a_second_late_still_happens_and_on_the_loop():
    runs = asyncio.Queue()
    scheduler = ReplanTimer(
        ReplanPolicy(interval_s=3600), lambda: runs.put_nowait(threading.current_thread())
    )
    (job,) = scheduler._jobs.get_jobs()
    job.modify(next_run_time=datetime.now().astimezone() - timedelta(seconds=30))
    assert await asyncio.wait_for(runs.get(), 60) is threading.current_thread()
    scheduler.close()


@pytest.mark.parametrize("step_s", [-3e8, -3600, 3600, 3e8])
async def test_no_step_of_the_clock_stalls_the_interval_or_piles_up_runs(monkeypatch, step_s):
    runs = asyncio.Queue()
    scheduler = ReplanTimer(ReplanPolicy(interval_s=0.02), lambda: runs.put_nowait(time.monotonic()))
    began = await runs.get()
    step_wall_clock(monkeypatch, step_s)
    await asyncio.sleep(0.05)  # APScheduler may meet the step before the tick does.
    scheduler.tick(time.monotonic(), time.time() + step_s)
    later = [await asyncio.wait_for(runs.get(), 60) for _ in range(6)]
    scheduler.close()
    assert later[-1] - began > 3 * 0.02


@pytest.mark.parametrize(("step_s", "missed"), [(3e8, 1), (-3e8, 0)])
async def test_cron_follows_a_step_of_the_clock_and_runs_what_it_missed_once(monkeypatch, step_s, missed):
    runs = []
    scheduler = ReplanTimer(ReplanPolicy(cron="@yearly"), lambda: runs.append(None))
    await asyncio.sleep(0.01)
    step_wall_clock(monkeypatch, step_s)
    scheduler.tick(time.monotonic(), time.time() + step_s)
    for _ in range(10):
        await asyncio.sleep(0)
    (job,) = scheduler._jobs.get_jobs()
    scheduler.close()
    assert (len(runs), job.next_run_time.year) == (missed, time.gmtime(time.time() + step_s).tm_year + 1)
