"""Routing and shared links at scale, on the engine alone: no socket and no store."""

import gc
import random
import resource
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.planners.path import shortlist_for
from apcd.core.routing.router import Router, link_names
from apcd.daemon.process.garbage import GarbageCollector
from apcd.terminal import format_seconds
from apcd.tools.benchmarks.calibration import kept_rate
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import megabytes, times
from apcd.tools.benchmarks.topologies import mesh
from apcd.tools.benchmarks.turns import taking_turns

_REACH = 10  # Hops between a request's ends.
_SEARCHES_PER_COLLECTION = 20  # Stands in for the daemon's timer.


class _Work(NamedTuple):
    seconds: float
    searched: set[str]


class _Bench:
    """Drives an engine as the daemon does, and times the calls that would block its event loop."""

    def __init__(self, links: Iterable[Link], requests: Iterable[PathRequest]) -> None:
        self.engine = Engine(Network(links), requests, PlannerOptions(), ReplanPolicy())
        self.longest_call_s = 0.0
        self._garbage = GarbageCollector()

    def send(self, link: str, values: Mapping[str, Any]) -> _Work:
        self.engine.observe(link, values, time.monotonic())
        return self.settle()

    def settle(self) -> _Work:
        engine, searched, began = self.engine, set(), time.monotonic()
        while (deadline := engine.next_deadline()) is not None and deadline <= (now := time.monotonic()):
            jobs = engine.take_searches(now)
            blocked_s = time.monotonic() - now
            for job in jobs:
                job.run()
                searched.add(job.name)
            now = time.monotonic()
            for job in jobs:
                engine.finish(job, now)
            engine.take_decisions(now)
            self.longest_call_s = max(self.longest_call_s, blocked_s + time.monotonic() - now)
            if jobs and engine.searches % _SEARCHES_PER_COLLECTION == 0:
                self._garbage.tick()
        return _Work(time.monotonic() - began, searched)


def run(quick: bool) -> Iterator[Figure]:
    try:
        yield from _mesh(*((10, 10, 100) if quick else (40, 25, 1000)))
    finally:
        gc.unfreeze()
        gc.enable()
    yield from taking_turns(quick)
    yield kept_rate(quick)


def _mesh(width: int, height: int, count: int) -> Iterator[Figure]:
    links, requests = mesh(width, height, count, _REACH)
    bench = _Bench(links, requests)
    engine, name = bench.engine, f"mesh of {width * height:,} nodes"
    seconds = bench.settle().seconds
    feasible = sum(plan.feasible for plan in engine.plans.values())
    yield Figure(f"{name}, {count:,} requests: cold", f"{seconds:.3g} s, {feasible:,} feasible")

    users = _candidate_users(links, requests)
    chosen = random.Random(0).sample(sorted(users), 20)
    changes = {link: bench.send(link, {"loss_db": engine.links[link].total_loss_db + 0.5}) for link in chosen}
    yield Figure(
        f"{name}: requests searched over {len(chosen)} changes of one link",
        f"{sum(len(work.searched) for work in changes.values())}, of which "
        f"{sum(len(work.searched - users[link]) for link, work in changes.items())} do not use it",
        f"{sum(len(users[link]) for link in chosen)} have it on a candidate route",
    )
    yield times(f"{name}: one link fails", [bench.send(link, {"up": False}).seconds for link in chosen])
    yield Figure(
        f"{name}: longest call outside a search", format_seconds(bench.longest_call_s), "target 50 ms"
    )
    peak_mb = megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    yield Figure(f"{name}: peak memory of the process", f"{peak_mb:.0f} MB", "target 300 MB")


def _candidate_users(links: list[Link], requests: list[PathRequest]) -> dict[str, set[str]]:
    """Found apart from the engine, to check whom it searches."""
    router = Router(Network(links))
    users: dict[str, set[str]] = {}
    for request in requests:
        shortlist = shortlist_for(request, router, PlannerOptions())
        for link in link_names(shortlist.routes(router.network.links) if shortlist else ()):
            users.setdefault(link, set()).add(request.name)
    return users
