"""Routing and shared links at scale, on the engine alone: no socket and no store."""

import gc
import random
import resource
import time
from collections.abc import Iterable, Iterator
from statistics import mean
from typing import NamedTuple

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.daemon.process.garbage import GarbageCollector
from apcd.terminal import format_seconds
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.loaded import loaded_grids
from apcd.tools.benchmarks.measuring import megabytes, times
from apcd.tools.benchmarks.topologies import mesh
from apcd.tools.benchmarks.turns import taking_turns

_REACH = 10  # Hops between a request's ends.
_LOADS = (10, 20, 30, 50)  # Requests on a grid of 25 nodes.
_SEARCHES_PER_COLLECTION = 20  # Stands in for the daemon's timer.


class _Work(NamedTuple):
    answered_s: float
    """Until every request that had no working plan has one."""
    settled_s: float
    """Until no request looks for a better route."""
    moved: int


class _Bench:
    """Drives an engine as the daemon does, and times the calls that would block its event loop."""

    def __init__(self, links: Iterable[Link], requests: Iterable[PathRequest]) -> None:
        self.engine = Engine(Network(links), requests, PlannerOptions(), ReplanPolicy())
        self.longest_call_s = 0.0
        self._garbage = GarbageCollector()

    def fail(self, link: str) -> _Work:
        self.engine.observe(link, {"up": False}, time.monotonic())
        return self.settle({name for name, plan in self.engine.plans.items() if link in plan.links})

    def settle(self, waiting: set[str]) -> _Work:
        engine, began, answered_s, moved = self.engine, time.monotonic(), 0.0, set[str]()
        while (deadline := engine.next_deadline()) is not None and deadline <= (now := time.monotonic()):
            jobs = engine.take_searches(now)
            blocked_s = time.monotonic() - now
            for job in jobs:
                job.run()
            now = time.monotonic()
            for job in jobs:
                engine.finish(job, now)
            changed = {one.name for one in engine.take_decisions(now) if one.changed}
            self.longest_call_s = max(self.longest_call_s, blocked_s + time.monotonic() - now)
            answered_s = time.monotonic() - began if waiting else answered_s
            waiting, moved = waiting - changed, moved | changed
            if jobs and engine.searches % _SEARCHES_PER_COLLECTION == 0:
                self._garbage.tick()
        return _Work(answered_s, time.monotonic() - began, len(moved))


def run(quick: bool) -> Iterator[Figure]:
    yield from loaded_grids(
        [mesh(5, 5, count, _REACH, seed=count) for count in _LOADS[: 1 if quick else None]], PlannerOptions()
    )
    try:
        yield from _mesh(*((10, 10, 100) if quick else (40, 25, 1000)))
    finally:
        gc.unfreeze()
        gc.enable()
    yield from taking_turns(quick)


def _mesh(width: int, height: int, count: int) -> Iterator[Figure]:
    links, requests = mesh(width, height, count, _REACH)
    bench = _Bench(links, requests)
    engine, name = bench.engine, f"mesh of {width * height:,} nodes"
    cold = bench.settle(set(engine.requests))
    feasible = sum(plan.feasible for plan in engine.plans.values())
    yield Figure(
        f"{name}, {count:,} requests: cold",
        f"{cold.answered_s:.3g} s, {feasible:,} feasible",
        f"routes settle after {cold.settled_s:.3g} s",
    )
    used = sorted({link for plan in engine.plans.values() for link in plan.links})
    failures = [bench.fail(link) for link in random.Random(0).sample(used, 20)]
    yield times(f"{name}: a link fails, until its paths have new plans", [one.answered_s for one in failures])
    yield times(f"{name}: a link fails, until routes settle", [one.settled_s for one in failures])
    yield Figure(
        f"{name}: paths that a failure moves", f"{mean(one.moved for one in failures):.3g} on average"
    )
    yield Figure(
        f"{name}: longest call outside a search", format_seconds(bench.longest_call_s), "target 30 ms"
    )
    peak_mb = megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    yield Figure(f"{name}: peak memory of the process", f"{peak_mb:.0f} MB", "target 300 MB")
