"""An agent that joins as release 0.1.0's did, at a node whose swaps must be ordered."""

import asyncio

from apcd.protocol import Agent, Stop
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until

CONFIG = f"""{TWO_LINKS}
[[node]]
name = "b"
interfaces = 1

[[path]]
name = "ab"
nodes = ["a", "b"]
target_fidelity = 0.9
"""


async def test_it_runs_its_other_path_and_a_successor_that_can_runs_both(tmp_path):
    with DaemonProcess(tmp_path, CONFIG, heartbeat_s=0.05) as daemon:
        async with asyncio.timeout(PATIENCE_S), Agent("b", daemon.bus) as silent:
            taken = {}
            following = asyncio.create_task(follow(silent, taken))
            await until(lambda: daemon.status().problems == ("target out of reach: ac",) and "ab" in taken)
            assert "order" in daemon.status().paths[0].reason
            assert "ac" not in taken
            following.cancel()
        async with asyncio.timeout(PATIENCE_S), Agent("b", daemon.bus, can_run=["order"]) as able:
            following = asyncio.create_task(follow(able, taken))
            await until(lambda: "ac" in taken and not daemon.status().problems)
            assert taken["ac"].operations[-1].order != "together"
            following.cancel()
        assert daemon.status().counters["switches_refused"] == 0


async def follow(agent, taken):
    async for order in agent:
        if not isinstance(order, Stop):
            taken[order.path] = order


async def until(condition):
    await asyncio.to_thread(wait_until, condition)
