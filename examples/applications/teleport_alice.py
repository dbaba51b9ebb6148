"""Teleportation at the end that sends. Her device declares ``teleport``, as the virtual one does."""

import asyncio
import math
import random

from channel import call_bob

from apcd.protocol import NodeClient


async def main():
    bob = await call_bob()
    async with NodeClient("alice") as node:
        job = await node.request("bob", pairs=200, fidelity=0.85, within_s=60, purpose="teleport")
        async for pair in job:
            theta, phi = math.acos(random.uniform(-1, 1)), random.uniform(0, 2 * math.pi)
            flips = await pair.run("teleport", theta=math.degrees(theta), phi=math.degrees(phi))
            # Bob needs only the two bits. He is told the state so that he can check it.
            state = (math.sin(theta) * math.cos(phi), math.sin(theta) * math.sin(phi), math.cos(theta))
            await bob.send([pair.name, flips, state])


asyncio.run(main())
