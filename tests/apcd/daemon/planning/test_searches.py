"""Search threads, with searches that last until the test ends them."""

import asyncio
import threading
import time
from types import SimpleNamespace

import pytest

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.search import Search
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.daemon.planning import searches as module
from apcd.daemon.process.counters import Counters
from tests.daemon_process import PATIENCE_S
from tests.networks import links, path

SLOW = [f"slow{number}" for number in range(5)]


class Bench:
    def __init__(self, monkeypatch):
        requests = [path("ab", name=name) for name in (*SLOW, "quick")]
        self.engine = Engine(Network(links("ab")), requests, PlannerOptions(), ReplanPolicy())
        self.counters = Counters()
        self.searches = module.Searches(self.engine, self.counters, self.decided)
        self.may_end, self.running, self.started = threading.Event(), set(), []
        run, spent = Search.run, threading.local()

        def lasting(job):
            self.started.append(job.name)
            self.running.add(job.name)
            try:
                run(job)
                while job.name in SLOW and not self.may_end.wait(0.005):
                    job.setup.planner(job.request).plan(job.belief.links)
            finally:
                self.running.remove(job.name)
                spent.seconds = thread_time() + (job.name in SLOW)

        def thread_time():
            return getattr(spent, "seconds", 0.0)

        monkeypatch.setattr(Search, "run", lasting)
        monkeypatch.setattr(module.time, "thread_time", thread_time)

    def decided(self):
        self.engine.take_decisions(time.monotonic())

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                self.searches.poke()
                await asyncio.sleep(0.005)


@pytest.fixture
async def bench(monkeypatch):
    bench = Bench(monkeypatch)
    yield bench
    bench.searches.stop()
    bench.may_end.set()
    await bench.until(lambda: not bench.running)
    assert bench.counters.counts["internal_errors"] == 0


async def test_a_quick_search_passes_slow_ones_whether_or_not_they_are_known_as_slow(bench):
    await bench.until(lambda: "quick" in bench.engine.plans)
    assert bench.running == set(SLOW)
    bench.may_end.set()
    await bench.until(lambda: bench.searches.idle)

    bench.may_end.clear()
    bench.started.clear()
    bench.engine.mark_due(force=True)
    await bench.until(lambda: len(bench.started) == 3 and "quick" not in bench.running)
    assert set(bench.started) == {*SLOW[:2], "quick"}
    await bench.until(lambda: bench.engine.next_deadline() != float("-inf"))  # Or the loop would spin.
    bench.may_end.set()
    await bench.until(lambda: bench.searches.idle)
    assert sorted(bench.started) == ["quick", *SLOW]


async def test_a_search_ends_when_its_request_is_removed_or_changed(bench):
    await bench.until(lambda: bench.running >= set(SLOW))
    for name in SLOW[1:]:
        bench.engine.remove_request(name)
    bench.engine.set_request(path("ab", 0.8, name=SLOW[0]))
    await bench.until(lambda: bench.running == {SLOW[0]} and bench.started.count(SLOW[0]) == 2)
    bench.may_end.set()
    await bench.until(lambda: SLOW[0] in bench.engine.plans)
    assert bench.engine.plans[SLOW[0]].target_fidelity == 0.8


async def test_slow_searches_stand_aside_only_for_a_plan_that_has_broken(bench, monkeypatch):
    sleepers = set()
    monkeypatch.setattr(module.time, "sleep", lambda _: sleepers.add(threading.get_ident()))
    monkeypatch.setattr(module, "_ASIDE_S", PATIENCE_S)
    await bench.until(lambda: "quick" in bench.engine.plans)
    assert not sleepers
    bench.engine.observe("ab", {"f0": 0.8}, time.monotonic())
    await bench.until(lambda: len(sleepers) >= len(SLOW))


async def test_a_slow_search_keeps_a_quarter_of_its_time_however_many_plans_break(bench, monkeypatch):
    clock = [0.0]
    fake = SimpleNamespace(monotonic=lambda: clock[0], sleep=lambda s: clock.append(clock.pop() + s))
    monkeypatch.setattr(module, "time", fake)
    check = bench.searches._checkpoint(SimpleNamespace(lane=1, wanted=True))
    for _ in range(1000):
        bench.searches._aside_until = clock[0] + module._ASIDE_S
        check()
        clock[0] += 0.001
    assert clock[0] == pytest.approx(4.0, rel=0.01)
