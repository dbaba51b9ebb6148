"""A node's program that notes in a shared journal when it starts and stops work.

python agent_process.py NODE PLANS CONTROL JOURNAL
"""

import asyncio
import random
import sys
from pathlib import Path

from apcd.protocol import Agent, Bus, Stop


async def act(node, bus, journal):
    async with Agent(node, bus) as agent:
        async for order in agent:
            await asyncio.sleep(random.random() * 0.01)  # Hardware takes its time.
            journal.write(f"{node} {0 if isinstance(order, Stop) else order.version}\n".encode())


if __name__ == "__main__":
    name, plans, control, file = sys.argv[1:]
    with Path(file).open("ab", buffering=0) as stream:
        asyncio.run(act(name, Bus(plans=plans, control=control), stream))
