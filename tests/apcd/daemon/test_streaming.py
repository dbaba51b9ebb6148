"""A stream from a real daemon, through its state store, to nodes on real sockets."""

import asyncio

from apcd.config import load_config
from apcd.protocol import Node
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from tests.daemon_process import PATIENCE_S, DaemonProcess

CONFIG = (
    "[planner]\nstreaming = true\n[defaults]\nf0 = 1.0\nattempt_s = 0.02\nefficiency = 0.5\nmodes = 3\n"
    + "".join(f'[[link]]\nname = "{a}{b}"\nnodes = ["{a}", "{b}"]\n' for a, b in ("ab", "bc", "cd"))
    + '[[path]]\nname = "ad"\nnodes = ["a", "b", "c", "d"]\ntarget_fidelity = 0.9\n'
)


async def test_nodes_deliver_a_stream_before_and_after_the_daemon_is_killed(tmp_path):
    with DaemonProcess(tmp_path, CONFIG, heartbeat_s=0.2, lifetime_s=2) as daemon:
        lab, outcomes = Lab(load_config(daemon.config_file).network, asyncio.get_running_loop(), 0), {}

        async def take(node):
            async for pair in node.pairs("ad"):
                outcome = await pair.measure("x")
                outcomes.setdefault(pair.name, []).append(outcome)

        async def delivered(count):
            outcomes.clear()
            while sum(len(both) == 2 for both in outcomes.values()) < count:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            assert {len(set(both)) for both in outcomes.values()} == {1}
            assert all(name.endswith("d") for name in outcomes), "these are a stream's names"

        a, b, c, d = (Node(name, VirtualDevice(lab, name), daemon.bus) for name in "abcd")
        async with asyncio.timeout(3 * PATIENCE_S), a, b, c, d, asyncio.TaskGroup() as group:
            tasks = [group.create_task(take(end)) for end in (a, d)]
            await delivered(20)
            daemon.kill()
            await asyncio.to_thread(daemon.start)
            await delivered(20)
            for task in tasks:
                task.cancel()
        assert not any(lab.qubits.values())
