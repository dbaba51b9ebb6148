"""A CHSH test at the end that asks. Local realism allows S up to 2, and perfect pairs give 2√2."""

import asyncio
import math
import secrets
from statistics import mean

from channel import call_bob

from apcd.protocol import NodeClient


async def main():
    bob = await call_bob()
    results, fidelities = {}, []
    async with NodeClient("alice") as node:
        job = await node.request("bob", pairs=400, fidelity=0.85, within_s=60, purpose="chsh")
        async for pair in job:
            setting = secrets.randbits(1)
            results[pair.name] = setting, await pair.measure("zx"[setting])
            fidelities.append(pair.fidelity)

    # A round is won if the outcomes differ just when both settings are 1.
    his = await bob.receive()
    rounds = [(*results[name], *his[name]) for name in job.shared]
    won = mean(a ^ b == x & y for x, a, y, b in rounds)
    error = 8 * math.sqrt(won * (1 - won) / len(rounds))
    werner = 2 * math.sqrt(2) * (4 * mean(fidelities) - 1) / 3
    print(f"S = {8 * won - 4:.2f} ± {error:.2f}; Werner pairs of the expected fidelity give {werner:.2f}")


asyncio.run(main())
