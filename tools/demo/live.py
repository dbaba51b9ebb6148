"""A whole virtual network in real time: a daemon, a process for each node, and the simulated hardware."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from typing import Any

from apcd.commands.following import say
from apcd.errors import ApcdError
from apcd.protocol import Device
from apcd.protocol.sockets.applications import answering
from apcd.toml_text import toml_value
from apcd.tools.demo.children import Child, stop
from apcd.tools.demo.local_daemon import LocalDaemon, local_daemon
from apcd.tools.testbed.remote import LabServer, RemoteDevice

MAX_NODES = 32  # Each is a process of about 50 MB.
_LOOK_EVERY_S = 0.1  # How late a child's death shows.


@contextlib.asynccontextmanager
async def virtual_nodes(
    daemon: LocalDaemon, server: LabServer, names: Collection[str], options: Sequence[str] = ()
) -> AsyncIterator[Callable[[], None]]:
    """Yields a function that raises if the daemon or a node has died."""
    device = (f"--device={RemoteDevice.__module__}:RemoteDevice", f"--option=port={server.port}")
    nodes: list[Child] = []

    def check_alive() -> None:
        for child in (daemon.process, *nodes):
            child.check_alive()

    serving = asyncio.create_task(server.serve())
    try:
        for number, name in enumerate(names):
            words = ["node", f"--config={daemon.config}", *device, *options, "--", name]
            nodes.append(Child(f"node {name}", words, daemon.config.with_name(f"node-{number}.log")))
        yield check_alive
    finally:
        # In a thread, because the nodes close their devices through this loop.
        await asyncio.to_thread(stop, nodes)
        serving.cancel()


async def run_live(document: dict[str, Any], names: Collection[str], device: Callable[[str], Device]) -> None:
    """Until it is cancelled. It touches neither the addresses nor the state that ``[daemon]`` names."""
    if len(names) > MAX_NODES:
        raise ApcdError(f"--live runs {MAX_NODES} nodes at most, and the config has {len(names)}")
    if running := next(filter(answering, names), None):
        raise ApcdError(f"a node {running!r} already runs on this machine, and scripts would reach that one")
    text = "".join(f"{key} = {toml_value(value)}\n" for key, value in document.items() if key != "daemon")
    async with local_daemon(text) as daemon, virtual_nodes(daemon, LabServer(device), names) as check_alive:
        is_ready = False
        while True:
            check_alive()
            if not is_ready and (is_ready := all(map(answering, names))):
                say(
                    f"ready: applications can reach the virtual nodes {', '.join(names)}. Ctrl-C stops them.",
                    f"To look inside: apcd status --config {daemon.config}",
                )
            await asyncio.sleep(_LOOK_EVERY_S)
