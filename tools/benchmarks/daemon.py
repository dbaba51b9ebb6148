"""The daemon as a process on loopback: latency, ingest, stalls and memory, each beside its floor."""

import asyncio
import contextlib
import os
import random
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import msgpack
import zmq

from apcd.protocol import ControlClient
from apcd.terminal import format_seconds
from apcd.tools.benchmarks import daemon_peers
from apcd.tools.benchmarks.daemon_networks import GOOD_F0, SLOW_LINKS, WORSE_F0, long_chain, ring, slow_paths
from apcd.tools.benchmarks.daemon_timeline import month_of_timeline
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import resident_mb, timed
from apcd.tools.demo.local_daemon import LocalDaemon, local_daemon

_PATIENCE_S = 120.0  # Only a daemon that hangs takes so long.
_PAUSE_S = 0.01  # Lets the daemon fall idle between two measurements.
_SHORT_FLOOD = 500_000  # A few seconds of samples, which is enough for a steady rate.
# Hundreds of jumps to and fro would rightly be taken for noise, and change no plan.
_EXACT = "[replan]\nsmoothing_s = { f0 = 0 }\n"


def run(quick: bool) -> Iterator[Figure]:
    size, messages = (100, 100_000) if quick else (1000, 7_000_000)
    with _daemon(_EXACT + ring(5, paths=1)) as daemon:
        yield _latency(daemon, 20 if quick else 200)
        count = min(messages, _SHORT_FLOOD)
        yield _ingest("4-link path", daemon, 5, count, GOOD_F0, _bare_ingest(5, count))
    slow, count = (1, 5) if quick else (6, 200)
    with _daemon(_EXACT + ring(5, paths=1) + slow_paths(slow)) as daemon:
        yield _latency_beside_slow_paths(daemon, slow, count)
    with _daemon(ring(size, paths=size)) as daemon:
        yield from _soak(daemon, size, messages)
    with _daemon(long_chain(size)) as daemon:
        yield _long_path(daemon, size)
    yield month_of_timeline(size)


def _replans(daemon: LocalDaemon, count: int) -> Iterator[float]:
    """Times to a new plan. Every sample is new to the daemon, and breaks the plan in force."""
    chance = random.Random(count)
    with (
        _bus(daemon.bus.telemetry, daemon.bus.plans, b"plan/p0/") as (send, receive),
        ControlClient(daemon.bus) as control,
    ):
        receive()
        for number in range(count):
            link = f"l{number % 4}"
            time.sleep(_PAUSE_S)
            began = time.perf_counter()
            send(link, chance.uniform(0.9, 0.92))
            while "below its target" not in (update := receive())["why"] or not update["plan"]["feasible"]:
                pass
            seconds = time.perf_counter() - began
            send(link, GOOD_F0)
            while any(step["op"] == "purify" for step in receive()["plan"]["steps"]):
                control.replan("p0")
            yield seconds


def _latency(daemon: LocalDaemon, count: int) -> Figure:
    times, floor = [], []
    with _peer("relay", count) as relay, _bus(relay(), relay()) as (to_relay, from_relay):
        from_relay()
        for seconds in _replans(daemon, count):
            times.append(seconds)
            time.sleep(_PAUSE_S)
            began = time.perf_counter()
            to_relay("l0", GOOD_F0)
            from_relay()
            floor.append(time.perf_counter() - began)
    return Figure(
        "telemetry that breaks a 4-link plan, until the new plan is at a subscriber: median",
        f"{format_seconds(median(times))}, {median(times) / median(floor):.1f}× the floor",
        f"bare asyncio relay {format_seconds(median(floor))}; target 4×; a plan also waits for the disk, "
        f"where a bare sync takes {format_seconds(_bare_sync_s(daemon.config.parent))}",
    )


def _latency_beside_slow_paths(daemon: LocalDaemon, slow: int, count: int) -> Figure:
    def slow_changes() -> int:
        return sum(one.path != "p0" for one in control.history(limit=10_000))

    def unsettle() -> float:
        """A link in every four changes, so that few spans stay cached."""
        for path, number in product(range(slow), range(0, SLOW_LINKS, 4)):
            send(f"s{path}.{number}", chance.uniform(0.93, 0.99))
        return time.monotonic()

    chance = random.Random(0)
    with (
        ControlClient(daemon.bus, timeout_s=_PATIENCE_S) as control,
        _bus(daemon.bus.telemetry, daemon.bus.plans) as (send, _),
    ):
        _wait(lambda: len(control.snapshot()) > slow)
        idle, before = median(_replans(daemon, count + 1)), slow_changes()
        with _sampling(unsettle, 0.2) as moments:
            busy = list(_replans(daemon, count))
        changes = slow_changes() - before
    of_three = median(max(busy[start : start + 3]) for start in range(0, count, 3))
    times = (median(busy), of_three, max(busy))
    return Figure(
        f"a 4-link path's new plan, beside slow searches of {slow} more: "
        f"median, median slowest of three, and slowest of {count}",
        ", ".join(f"{format_seconds(one)} ({one / idle:.1f}× idle)" for one in times),
        f"idle {format_seconds(idle)}; target 5× for the slowest of three; "
        f"the others changed plan {changes} times in {moments[-1] - moments[0]:.1f} s",
    )


def _bare_sync_s(folder: Path) -> float:
    times = []
    with (folder / "sync").open("wb", buffering=0) as file:
        for _ in range(21):
            time.sleep(_PAUSE_S)
            began = time.perf_counter()
            os.pwrite(file.fileno(), bytes(4096), 0)
            os.fdatasync(file.fileno())
            times.append(time.perf_counter() - began)
    return median(times)


def _bare_ingest(links: int, count: int) -> float:
    with _peer("decode", count) as decoder, _peer("flood", decoder(), count, links, GOOD_F0):
        return float(decoder())


def _ingest(name: str, daemon: LocalDaemon, links: int, count: int, f0: float, floor: float) -> Figure:
    with ControlClient(daemon.bus, timeout_s=_PATIENCE_S) as control:
        goal = control.status().counters["samples_taken"] + count
        with _peer("flood", daemon.bus.telemetry, count, links, f0) as flooder:
            flooder()
            began = time.monotonic()
        _wait(lambda: control.status().counters["samples_taken"] >= goal, pause_s=_PAUSE_S + links / 3000)
        rate = count / (time.monotonic() - began)
        newest = sum(link.values["loss_db"] == daemon_peers.LAST_LOSS_DB for link in control.status().links)
    return Figure(
        f"{name}: ingest of {count:,} samples",
        f"{rate:,.0f}/s, {rate / floor:.0%} of the floor; newest value on {newest:,} of {links:,} links",
        f"bare receive and decode {floor:,.0f}/s; target 40%",
    )


def _soak(daemon: LocalDaemon, size: int, count: int) -> Iterator[Figure]:
    """The flood makes every link worse at once, so that every path needs a new plan."""
    name, floor = f"{size:,} links and paths", _bare_ingest(size, min(count, _SHORT_FLOOD))
    with ControlClient(daemon.bus, timeout_s=_PATIENCE_S) as control:
        _wait(lambda: len(control.snapshot()) == size)
        with _probing(daemon) as idle:
            time.sleep(1.0)
        began = time.time()
        with _probing(daemon) as flooded, _sampling(lambda: resident_mb(daemon.process.pid), 0.1) as memory:
            ingest = _ingest(name, daemon, size, count, WORSE_F0, floor)
        ended, changes = time.time(), control.history(limit=10_000)
    yield ingest
    yield _stall(f"{name}, under that flood", flooded, idle)
    first = {one.path: one.ts - began for one in reversed(changes) if one.feasible and began < one.ts < ended}
    yield Figure(
        f"{name}: paths that got their new plan under that flood",
        f"{len(first):,} of {size:,}, the last after {max(first.values(), default=0):.1f} s",
        f"the flood lasted {ended - began:.1f} s",
    )
    yield Figure(
        f"{name}: resident memory at the start of that flood, and after each quarter",
        ", ".join(f"{memory[(len(memory) - 1) * quarter // 4]:.0f}" for quarter in range(5)) + " MB",
        "target: flat, under 300 MB",
    )


def _long_path(daemon: LocalDaemon, size: int) -> Figure:
    """A subscriber to everything makes the daemon write out each node's part as well."""
    with (
        ControlClient(daemon.bus) as control,
        _bus(daemon.bus.telemetry, daemon.bus.plans, b"") as (_, receive),
    ):
        with _probing(daemon) as idle:
            time.sleep(1.0)
        with _probing(daemon) as planning:
            control.add(name="long", nodes=[f"n{number}" for number in range(size + 1)], target_fidelity=0.85)
            _wait(lambda: receive().get("node") == f"n{size}", pause_s=0.0)
            time.sleep(0.1)
    return _stall(f"while a {size:,}-link path is planned and published", planning, idle)


def _stall(when: str, round_trips: list[float], idle: list[float]) -> Figure:
    """A round trip waits out any stall of the event loop, so the longest is an upper bound on them."""
    return Figure(
        f"{when}: longest of {len(round_trips):,} control round trips",
        format_seconds(max(round_trips)),
        f"idle {format_seconds(max(idle))}; target 50 ms",
    )


@contextlib.contextmanager
def _daemon(config: str) -> Iterator[LocalDaemon]:
    with asyncio.Runner() as runner:
        stack = contextlib.AsyncExitStack()
        try:
            yield runner.run(stack.enter_async_context(local_daemon(config)))
        finally:
            runner.run(stack.aclose())


@contextlib.contextmanager
def _peer(*arguments: object) -> Iterator[Callable[[], str]]:
    """Gives a function that reads the peer's next line. Leaving waits for the peer to finish."""
    command = [sys.executable, "-m", daemon_peers.__name__, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield lambda: process.stdout.readline().strip() if process.stdout else ""
        except BaseException:
            process.kill()
            raise


@contextlib.contextmanager
def _bus(
    telemetry: str, plans: str, prefix: bytes = b"plan/"
) -> Iterator[tuple[Callable[[str, float], object], Callable[[], Any]]]:
    """Functions that send a link's f0, and receive the next message."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender, context.socket(zmq.SUB) as listener:
        for socket, address in ((sender, telemetry), (listener, plans)):
            socket.linger, socket.rcvtimeo = 0, round(_PATIENCE_S * 1000)
            socket.connect(address)
        listener.subscribe(prefix)
        sender.recv()

        def send(link: str, f0: float) -> None:
            sender.send_multipart(
                [f"telemetry/{link}/".encode(), msgpack.packb({"v": 1, "link": link, "f0": f0})]
            )

        yield send, lambda: msgpack.unpackb(listener.recv_multipart()[1])


@contextlib.contextmanager
def _probing(daemon: LocalDaemon) -> Iterator[list[float]]:
    with ControlClient(daemon.bus, timeout_s=_PATIENCE_S) as control:
        control.snapshot([])
        with _sampling(lambda: timed(lambda: control.snapshot([])), _PAUSE_S / 2) as round_trips:
            yield round_trips


@contextlib.contextmanager
def _sampling(measure: Callable[[], float], pause_s: float) -> Iterator[list[float]]:
    """Measures on a thread, for as long as the block runs."""
    values: list[float] = []
    stop = threading.Event()

    def repeat() -> None:
        values.append(measure())
        while not stop.wait(pause_s):
            values.append(measure())

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield values
    finally:
        stop.set()
        thread.join()


def _wait(condition: Callable[[], bool], pause_s: float = 0.1) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the daemon did not catch up")
        time.sleep(pause_s)
