"""The node runtime on virtual devices: how true, how fast, and how it bears faults."""

import asyncio
import contextlib
import gc
import math
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from apcd.config import load_config
from apcd.controller import APCController
from apcd.core.network.link import Link
from apcd.core.network.node import Node as NodeTable
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.protocol import BellState, CreateRequest, Herald, Node, NodeSettings
from apcd.protocol.plans.plan import Plan
from apcd.protocol.runtime.device import Qubit
from apcd.terminal import format_seconds
from apcd.tools.benchmarks import chains
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.demo.local_daemon import local_daemon
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.faults import Schedule
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.network import VirtualNetwork, orders

_CIRCUIT = PlannerOptions(gate_noise="circuit")
_STREAMING = PlannerOptions(gate_noise="circuit", streaming=True)
_MOST_RAW_PAIRS = 30  # For each delivered pair: the testbed makes only some thousand a second.


def run(quick: bool) -> Iterator[Figure]:
    pairs = 300 if quick else 3000
    one_at_a_time = chains.planned(3 if quick else 10, chains.testbed, 5, _CIRCUIT, _MOST_RAW_PAIRS)
    streams = chains.planned(2 if quick else 10, chains.buffered, 5, _STREAMING, _MOST_RAW_PAIRS)
    yield _truth("chains", ((Network(route.links), plan) for (route, _), plan in one_at_a_time), pairs)
    yield _truth("colour-centre testbeds", _testbeds(2 if quick else 6), pairs)
    yield _truth("streams", ((Network(route.links), plan) for (route, _), plan in streams), pairs)
    yield _speed(200 if quick else 2000)
    yield asyncio.run(_delay(200 if quick else 2000))
    yield _faults(50 if quick else 1000)
    yield _faults(50 if quick else 1000, streamed=True)
    yield _memory(180 if quick else 3600)


def _planned(network: Network, request: PathRequest) -> tuple[Network, Plan]:
    return network, APCController(network.links.values(), options=_CIRCUIT).plan(request)


def _testbeds(count: int) -> Iterator[tuple[Network, Plan]]:
    """One optical qubit and one memory a node, on single-click links."""
    chance = random.Random(0)
    gates: dict[str, Any] = {"p2": 0.01, "p_meas": 0.01, "p_store": 0.02, "t_store_s": 5e-4, "t_2q_s": 5e-4}
    for index in range(count):
        names = "abcd"[: 2 + index % 3]
        memory: dict[str, Any] = {
            "memory_attempts": chance.uniform(2000, 5000),
            "t2_s": chance.uniform(0.3, 1.5),
        }
        nodes = (
            NodeTable(name=name, interfaces=1, memory_qubits=2, memory_noise="dephasing", **(memory | gates))
            for name in names
        )
        links = (
            Link(
                name=a + b,
                nodes=(a, b),
                length_km=0.03,
                efficiency=chance.uniform(1e-3, 3e-3),
                attempt_s=5e-6,
                bell=(0.94, 0, 0, 0.06),
                alpha=(0.02, 0.5),
                p_dark=2e-7,
                phase_locked=len(names) > 2,
            )
            for a, b in pairwise(names)
        )
        target = 0.9 - 0.08 * len(names)
        yield _planned(
            Network(links, nodes), PathRequest(name="p", nodes=tuple(names), target_fidelity=target)
        )


def _truth(what: str, cases: Iterator[tuple[Network, Plan]], pairs: int) -> Figure:
    """One run is noisy, so it takes the mean over all to show a small bias."""
    rates, fidelities, errors = [], [], []
    for seed, (network, plan) in enumerate(cases):
        measured = execute(plan, network, pairs=pairs, seed=seed)
        rates.append(measured.rate_hz / plan.predicted.rate_hz - 1)
        fidelities.append(measured.fidelity - plan.predicted.fidelity)
        errors.append(measured.fidelity_se)
    worst = max(abs(off) / max(error, 1e-9) for off, error in zip(fidelities, errors, strict=True))
    return Figure(
        f"executed against predicted, {len(rates)} {what} of {pairs:,} pairs each",
        f"at worst: rate {max(map(abs, rates)):.1%}, fidelity {worst:.1f} standard errors; "
        f"mean: rate {statistics.fmean(rates):+.1%}, "
        f"fidelity {statistics.fmean(fidelities):+.4f} ± {math.hypot(*errors) / len(errors):.4f}",
        f"a rate's standard error is up to {1 / math.sqrt(pairs):.1%}",
    )


def _three_links(attempt_s: float | None = None, t2_s: float = 1.0) -> tuple[Network, Plan]:
    common: dict[str, Any] = {"length_km": 15.0, "f0": 0.94, "efficiency": 0.5, "p2": 1e-3, "t_2q_s": 1e-5}
    links = (
        Link(name=ends, nodes=(ends[0], ends[1]), attempt_s=attempt_s, t2_s=t2_s, **common)
        for ends in ("ab", "bc", "cd")
    )
    return _planned(Network(links), PathRequest(name="p", nodes=tuple("abcd"), target_fidelity=0.88))


def _speed(pairs: int) -> Figure:
    network, plan = _three_links()
    started = time.process_time()
    raw_pairs = pairs * (execute(plan, network, pairs=pairs, seed=0).raw_pairs or 0.0)
    return Figure(
        "three links", f"{raw_pairs / (time.process_time() - started):,.0f} raw pairs a second of CPU time"
    )


class _TimedDevice(VirtualDevice):
    """It notes how long after a herald its node makes the next call, where that needs no peer."""

    def __init__(self, lab: Lab, node: str, delays: list[float]) -> None:
        super().__init__(lab, node)
        self._delays, self._heralded = delays, 0.0

    async def create(self, request: CreateRequest) -> Herald:
        herald = await super().create(request)
        self._heralded = time.perf_counter()
        return herald

    async def bell_measure(self, left: Qubit, right: Qubit) -> BellState | None:
        self._delays.append(time.perf_counter() - self._heralded)
        return await super().bell_measure(left, right)


_LOOPBACK = """
defaults = {f0 = 0.98, attempt_s = 1e-3, efficiency = 0.5}
link = [{name = "ab", nodes = ["a", "b"]}, {name = "bc", nodes = ["b", "c"]}]
path = [{name = "p", nodes = ["a", "b", "c"], target_fidelity = 0.9}]
"""


async def _delay(swaps: int) -> Figure:
    delays: list[float] = []
    async with contextlib.AsyncExitStack() as stack:
        daemon = await stack.enter_async_context(local_daemon(_LOOPBACK))
        lab = Lab(load_config(daemon.config).network, asyncio.get_running_loop(), 0)
        for name in "abc":
            await stack.enter_async_context(Node(name, _TimedDevice(lab, name, delays), daemon.bus))
        while len(delays) < swaps:
            daemon.check_alive()
            await asyncio.sleep(0.1)
    median, slowest = statistics.median(delays), statistics.quantiles(delays, n=100)[-1]
    what = "from a herald to the next device call, on loopback"
    return Figure(what, f"median {format_seconds(median)}, 99% within {format_seconds(slowest)}")


def _faults(count: int, *, streamed: bool = False) -> Figure:
    failed, events = [], Counter[str]()
    for seed in range(count):
        schedule = Schedule(seed, streams=streamed)
        failed += [f"seed {seed}: {wrong}" for wrong in schedule.run()[:1]]
        events += schedule.events
    return Figure(
        f"{count:,} schedules{' of streams' * streamed} with lost, late and repeated messages",
        f"{len(failed)} leaked a qubit, hung or mismatched halves"
        + "".join(f"; {one}" for one in failed[:3]),
        f"{events['kills']:,} killed nodes, {events['changes']:,} plans, {events['pairs']:,} pairs",
    )


def _memory(seconds: int) -> Figure:
    network, plan = _three_links(attempt_s=0.02, t2_s=100.0)
    testbed = VirtualNetwork(network, seed=0, settings=NodeSettings())
    testbed.start(orders(plan, network))
    blocks = []
    for part in (0.1, 0.5, 1.0):
        testbed.clock.run(part * seconds)
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    return Figure(
        f"Python's blocks of memory after 10%, 50% and all of {seconds:,} s of virtual time",
        ", ".join(f"{count:,}" for count in blocks),
        f"{testbed.lab.raw_pairs:,} raw pairs",
    )
