"""Jobs on loopback, with a real daemon and virtual devices: how soon they begin, and how surely they end."""

import asyncio
import contextlib
import multiprocessing
import random
import statistics
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from apcd.config import load_config
from apcd.protocol import CreateRequest, Herald, Node, NodeClient, RefusedError
from apcd.protocol.node.server import serving
from apcd.terminal import format_seconds
from apcd.tools.benchmarks import goodness
from apcd.tools.benchmarks.deaths import deaths
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.demo.local_daemon import local_daemon
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab

_LINE = """
defaults = {f0 = 0.98, attempt_s = 2e-3, efficiency = 0.1, t2_s = 20, p2 = 0.002}
link = [{name = "ab", nodes = ["a", "b"]}, {name = "bc", nodes = ["b", "c"]}]
"""
_STANDING = """
path = [{name = "ac", nodes = ["a", "b", "c"], target_fidelity = 0.9},
        {name = "ab", nodes = ["a", "b"], target_fidelity = 0.9}]
"""
_FLOOR = 0.9
_IMPOSSIBLE: list[dict[str, Any]] = [{"fidelity": 0.9999}, {"pairs": 1000, "within_s": 1}, {"partner": "x"}]
_WARM_UP_S = 60.0  # For the first search of a daemon on a busy machine.


def run(quick: bool) -> Iterator[Figure]:
    count = 20 if quick else 200
    yield asyncio.run(_first_attempt("on an idle network", _LINE, count))
    yield asyncio.run(_first_attempt("beside two standing paths", _LINE + _STANDING, count))
    yield from asyncio.run(_under_load(10 if quick else 60))
    yield asyncio.run(_refusals(count))
    yield from goodness.figures(quick)
    yield asyncio.run(_local_socket(5 * count))
    yield from asyncio.run(deaths(300 if quick else 10_000))


class _TimedDevice(VirtualDevice):
    """It notes when each run first had both ends of a link asking, which is when the link attempts."""

    def __init__(self, lab: Lab, node: str, began: dict[str, float]) -> None:
        super().__init__(lab, node)
        self._began = began

    async def create(self, request: CreateRequest) -> Herald:
        if any(other.name == request.name for other in self._lab.asking(request.partner)):
            self._began.setdefault(request.name.partition("/")[0], time.monotonic())
        return await super().create(request)


@contextlib.asynccontextmanager
async def _network(config: str, began: dict[str, float]) -> AsyncIterator[tuple[dict[str, Node], Path]]:
    """Nodes between any two of which a job has been done, so that the daemon has their plans."""
    async with local_daemon(config) as daemon, contextlib.AsyncExitStack() as stack:
        lab = Lab(load_config(daemon.config).network, asyncio.get_running_loop(), 0)
        made = (Node(name, _TimedDevice(lab, name, began), daemon.bus) for name in "abc")
        nodes = {node.name: await stack.enter_async_context(node) for node in made}
        for one, other in ("ac", "ab", "bc"):
            await _job(nodes[one], nodes[other], within_s=_WARM_UP_S)
        yield nodes, daemon.config.parent


async def _measure_all(job: Any) -> dict[str, float]:
    """By pair, how long it took to measure."""
    took_s = {}
    async for pair in job:
        began = time.perf_counter()
        await pair.measure("z")
        took_s[pair.name] = time.perf_counter() - began
    return took_s


async def _take(node: Node | NodeClient, purpose: str) -> dict[str, float]:
    return await _measure_all(await node.accept(purpose=purpose))


async def _job(asker: Node, partner: Node, **terms: Any) -> list[str]:
    purpose = str(random.random())
    taking = asyncio.create_task(_take(partner, purpose))
    try:
        return list(
            await _measure_all(await asker.request(partner.name, fidelity=_FLOOR, purpose=purpose, **terms))
        )
    finally:
        taking.cancel()
        await asyncio.gather(taking, return_exceptions=True)


def _spread(seconds: list[float]) -> str:
    return f"median {format_seconds(statistics.median(seconds))}, slowest {format_seconds(max(seconds))}"


async def _first_attempt(where: str, config: str, count: int) -> Figure:
    began, waits, chance = dict[str, float](), [], random.Random(0)
    async with _network(config, began) as (nodes, _):
        for _ in range(count):
            await asyncio.sleep(chance.uniform(0.02, 0.1))
            asked = time.monotonic()
            (name,) = await _job(nodes["a"], nodes["c"])
            waits.append(began[name.partition("/")[0]] - asked)
    return Figure(f"from a request to its first attempt, {where}", _spread(waits), f"{count} jobs")


async def _under_load(seconds: float) -> list[Figure]:
    """Jobs of 1 to 10 pairs come at random, each with 2 to 10 times the time that it would take alone."""
    chance, figures = random.Random(0), []

    async def one(ends: str, pairs: int, within_s: float) -> str:
        try:
            await _job(nodes[ends[0]], nodes[ends[1]], pairs=pairs, within_s=within_s)
        except RefusedError as error:
            return "late" if error.code in {"timeout", "failed", "rejected"} else "refused"
        return "done"

    async with _network(_LINE, {}) as (nodes, _):
        began = time.monotonic()
        await _job(nodes["a"], nodes["c"], pairs=50)
        pair_s = (time.monotonic() - began) / 50
        for load in (0.5, 1.0):
            jobs, end = [], time.monotonic() + seconds
            while time.monotonic() < end:
                pairs = chance.randint(1, 10)
                within_s = pairs * pair_s * chance.uniform(2, 10)
                jobs.append(asyncio.create_task(one(chance.choice(("ac", "ca")), pairs, within_s)))
                await asyncio.sleep(chance.expovariate(load / (5.5 * pair_s)))
            ends = Counter(await asyncio.gather(*jobs))
            admitted = ends["done"] + ends["late"]
            figures.append(
                Figure(
                    f"admitted jobs done in time, with {load:.0%} of the capacity asked for",
                    f"{ends['done']} of {admitted}, {ends['done'] / max(admitted, 1):.1%}",
                    f"{ends['refused']} more were refused",
                )
            )
    return figures


async def _refusals(count: int) -> Figure:
    waits, codes = [], set()
    async with _network(_LINE + _STANDING, {}) as (nodes, _):
        for impossible in _IMPOSSIBLE * count:
            terms: dict[str, Any] = {"partner": "c", "fidelity": _FLOOR, **impossible}
            asked = time.monotonic()
            try:
                await nodes["a"].request(**terms)
            except RefusedError as error:
                waits.append(time.monotonic() - asked)
                codes.add(error.code)
            await asyncio.sleep(0.01)
    reference = f"{len(waits)} of {len(_IMPOSSIBLE) * count} refused, as {', '.join(sorted(codes))}"
    return Figure("from a request that cannot be met to its refusal", _spread(waits), reference)


def _take_elsewhere(socket: Path) -> dict[str, float]:
    async def take() -> dict[str, float]:
        async with NodeClient("b", socket=socket) as node:
            return await _take(node, "")

    return asyncio.run(take())


async def _local_socket(pairs: int) -> Figure:
    """One end's application is in its node's process, and the other's is a process of its own."""
    async with _network(_LINE, {}) as (nodes, folder), serving(nodes["b"], folder / "b"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            taking = asyncio.wrap_future(pool.submit(_take_elsewhere, folder / "b"))
            job = await nodes["a"].request("b", pairs=pairs, fidelity=_FLOOR, within_s=600)
            inside, outside = (
                statistics.median(each.values()) for each in (await _measure_all(job), await taking)
            )
    reference = f"{format_seconds(inside)} in the node's process"
    return Figure(
        "what the local socket adds to a measure, median", format_seconds(outside - inside), reference
    )
