"""An agent that joins as release 0.1.0's did, at a node whose plans need an ordered swap."""

import asyncio

from apcd.protocol import Agent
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
    with DaemonProcess(tmp_path, CONFIG) as daemon:
        async with asyncio.timeout(PATIENCE_S), Agent("b", daemon.bus) as silent:
            assert (await anext(silent)).path == "ab"
            status = await asyncio.to_thread(daemon.status)
            assert status.agents[0].refusals == {"ac": "its agent has not said that it can run order"}
            assert "agent refuses a plan in force: b" in status.problems
        async with asyncio.timeout(PATIENCE_S), Agent("b", daemon.bus, can_run=["order"]) as able:
            orders = {order.path: order for order in (await anext(able), await anext(able))}
            assert orders["ac"].operations[-1].order != "together"
            await asyncio.to_thread(wait_until, lambda: not daemon.status().problems)
