"""Many small jobs, while applications hang up and the processes of nodes and of the daemon are killed."""

import asyncio
import contextlib
import random
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from apcd.config import load_config
from apcd.protocol import BusError, NodeClient
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import resident_mb
from apcd.tools.demo.children import Child, stop
from apcd.tools.demo.local_daemon import local_daemon
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.remote import LabServer, RemoteDevice

_PERFECT = """
defaults = {f0 = 1.0, attempt_s = 1e-4, loss_db = 0}
link = [{name = "ab", nodes = ["a", "b"]}, {name = "bc", nodes = ["b", "c"]}]
"""
_AT_ONCE = 8  # Jobs, so that each death finds some in every phase.
_WITHIN_S, _NEVER_S = 5.0, 15.0
_HANGS_UP = 0.1  # The part of the jobs in which one application goes without a word.
_SETTLE_S = 3.0  # Longer than a probe holds a qubit here.
_MOST_S = 300.0  # A slow machine does fewer jobs.
_VICTIMS = ("daemon", "b", "c")


@dataclass
class _Seen:
    """What one end's application saw."""

    outcomes: dict[str, int] = field(default_factory=dict)
    has_job: bool = False
    outcome: str | None = None
    shared: tuple[str, ...] = ()


async def _end(folder: Path, node: str, purpose: str, pairs: int, seen: _Seen) -> None:
    with contextlib.suppress(BusError):
        async with NodeClient(node, socket=folder / node) as client:
            job = await (
                client.request("c", pairs=pairs, fidelity=0.5, within_s=_WITHIN_S, purpose=purpose)
                if node == "a"
                else client.accept(purpose=purpose)
            )
            seen.has_job = True
            async for pair in job:
                seen.outcomes[pair.name] = await pair.measure("z")
            seen.outcome, seen.shared = job.outcome, job.shared


async def _job(folder: Path, chance: random.Random) -> str:
    """How it went. The pairs are perfect, so the two ends of one must agree."""
    pairs, purpose, (one, other) = chance.randint(1, 2), str(chance.random()), (_Seen(), _Seen())
    ends = [
        asyncio.create_task(_end(folder, n, purpose, pairs, seen)) for n, seen in (("a", one), ("c", other))
    ]
    if chance.random() < _HANGS_UP:
        asyncio.get_running_loop().call_later(chance.uniform(0, 0.1), chance.choice(ends).cancel)
    await asyncio.wait(ends[:1], timeout=_NEVER_S)
    if not other.has_job:
        ends[1].cancel()
    ended, hanging = await asyncio.wait(ends, timeout=_NEVER_S)
    for task in ended:
        if not task.cancelled():
            task.result()
    for task in hanging:
        task.cancel()
    if hanging:
        return "never ended"
    for own, far in ((one, other), (other, one)):
        agreed = [
            n
            for n in own.shared
            if n in own.outcomes and far.outcomes.get(n, own.outcomes[n]) == own.outcomes[n]
        ]
        if own.outcome == "done" and (
            len(agreed) < pairs or not far.has_job or (far.shared or own.shared) != own.shared
        ):
            return "falsely done"
    return "done" if one.outcome == "done" else "ended early" if one.has_job else "refused"


async def deaths(count: int) -> list[Figure]:
    """Node a is never killed, and the daemon only in the first half, so that their memory can be followed."""
    chance, ends, memory = random.Random(0), Counter[str](), list[str]()
    kills = [_VICTIMS[n % 3] for n in range(3 if count < 1000 else 6)]
    async with local_daemon(_PERFECT) as daemon:
        folder, lab = (
            daemon.config.parent,
            Lab(load_config(daemon.config).network, asyncio.get_running_loop(), 0),
        )
        server = LabServer(lambda name: VirtualDevice(lab, name))
        device = (f"--device={RemoteDevice.__module__}:RemoteDevice", f"--option=port={server.port}")

        def start(name: str) -> Child:
            words = ["node", name, f"--config={daemon.config}", f"--socket={folder / name}", *device]
            return Child(
                name, ["run", str(daemon.config)] if name == "daemon" else words, folder / f"{name}.log"
            )

        def admitted() -> int:
            return ends.total() - ends["refused"]

        def progress() -> float:
            return max(admitted() / count, (time.monotonic() - began) / _MOST_S)

        async def work() -> None:
            while progress() < 1:
                how = await _job(folder, chance)
                ends[how] += 1
                await asyncio.sleep(0.1 * (how == "refused"))

        async def reach(part: float) -> None:
            while progress() < part:
                for child in children.values():
                    child.check_alive()
                await asyncio.sleep(0.01)

        serving, began = asyncio.create_task(server.serve()), time.monotonic()
        children = {name: start(name) for name in "abc"} | {"daemon": daemon.process}
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(_AT_ONCE):
                    workers.create_task(work())
                for number, name in enumerate(kills, 1):
                    await reach(0.5 * number / len(kills))
                    children[name].kill()
                    stop([children[name]])
                    children[name] = start(name)
                for part in (0.6, 0.8, 1.0):
                    await reach(part)
                    memory.append(
                        " and ".join(f"{resident_mb(children[n].pid):.1f}" for n in ("a", "daemon"))
                    )
            took_s, held = time.monotonic() - began, {qubit for each in lab.qubits.values() for qubit in each}
            await asyncio.sleep(_SETTLE_S)
            leaked = sum(len(held & each.keys()) for each in lab.qubits.values())
        finally:
            await asyncio.to_thread(stop, list(children.values()))
            serving.cancel()
    return [
        Figure(
            f"{admitted():,} small jobs, while applications hang up and {len(kills)} processes are killed",
            f"{leaked} leaked qubits, {ends['never ended']} never ended, {ends['falsely done']} falsely done",
            f"{ends['done']:,} done and {ends['ended early']:,} ended early, in {took_s:.0f} s",
        ),
        Figure("MB of a node and of the daemon, after 60%, 80% and all of them", ", ".join(memory)),
    ]
