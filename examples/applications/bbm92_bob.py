"""BBM92 at the end that accepts."""

import asyncio
import secrets

from channel import wait_for_alice

from apcd.protocol import NodeClient


async def main():
    alice = await wait_for_alice()
    bases, bits = {}, {}
    async with NodeClient("bob") as node:
        async for pair in await node.accept(purpose="bbm92"):
            bases[pair.name] = secrets.choice("xz")
            bits[pair.name] = await pair.measure(bases[pair.name])

    await alice.send(bases)
    names = await alice.receive()
    await alice.send([bits[name] for name in names["tested"]])
    print("Bob's raw key:  ", "".join(str(bits[name]) for name in names["kept"]))


asyncio.run(main())
