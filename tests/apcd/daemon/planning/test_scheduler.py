import asyncio
import threading
import time
from datetime import datetime, timedelta

from apscheduler.schedulers import base
from apscheduler.triggers import interval

from apcd.core.engine.policy import ReplanPolicy
from apcd.daemon.planning.scheduler import Scheduler


def step_wall_clock(monkeypatch, seconds):
    class Stepped(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(seconds=seconds)

    for module in (base, interval):
        monkeypatch.setattr(module, "datetime", Stepped)


async def test_a_run_that_is_over_a_second_late_still_happens_and_on_the_loop():
    runs = asyncio.Queue()
    scheduler = Scheduler(ReplanPolicy(interval_s=3600), lambda: runs.put_nowait(threading.current_thread()))
    (job,) = scheduler._jobs.get_jobs()
    job.modify(next_run_time=datetime.now().astimezone() - timedelta(seconds=30))
    assert await asyncio.wait_for(runs.get(), 60) is threading.current_thread()
    scheduler.close()


async def test_a_backward_step_of_the_clock_does_not_stall_the_schedule(monkeypatch):
    due = asyncio.Event()
    scheduler = Scheduler(ReplanPolicy(interval_s=0.02), due.set)
    step_wall_clock(monkeypatch, -3600)
    scheduler.tick(time.monotonic(), time.time() - 3600)
    assert await asyncio.wait_for(due.wait(), 60)
    scheduler.close()
