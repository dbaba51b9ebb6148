"""Teleportation at the end that receives. With no entanglement, the best mean fidelity is 2/3."""

import asyncio
import math
from statistics import mean

from channel import wait_for_alice

from apcd.protocol import NodeClient


async def main():
    alice = await wait_for_alice()
    found, expected = [], []
    async with NodeClient("bob") as node:
        async for pair in await node.accept(purpose="teleport"):
            name, flips, state = await alice.receive()
            if name != pair.name:
                raise SystemExit("a lost message has left one end a pair ahead: run it again")
            for axis, flip in zip("xz", flips, strict=True):
                if flip:
                    await pair.rotate(axis, 180)
            found.append(await pair.measure(state) == 0)
            expected.append((2 * pair.fidelity + 1) / 3)
    fidelity = mean(found)
    error = math.sqrt(fidelity * (1 - fidelity) / len(found))
    print(f"{len(found)} states, with fidelity {fidelity:.3f} ± {error:.3f}; expected {mean(expected):.3f}")


asyncio.run(main())
