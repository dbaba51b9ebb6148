"""A CHSH test at the end that accepts. Its axes lie between z and x, so its device must turn by any angle."""

import asyncio
import secrets

from channel import wait_for_alice

from apcd.protocol import NodeClient

AXES = [(1, 0, 1), (-1, 0, 1)]


async def main():
    alice = await wait_for_alice()
    results = {}
    async with NodeClient("bob") as node:
        async for pair in await node.accept(purpose="chsh"):
            setting = secrets.randbits(1)
            results[pair.name] = setting, await pair.measure(AXES[setting])
    await alice.send(results)


asyncio.run(main())
