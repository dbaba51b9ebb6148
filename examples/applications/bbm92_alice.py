"""BBM92 at the end that asks for the pairs. It stops before error correction and privacy amplification."""

import asyncio
import secrets

from channel import call_bob

from apcd.protocol import NodeClient


async def main():
    bob = await call_bob()
    bases, bits = {}, {}
    async with NodeClient("alice") as node:
        job = await node.request("bob", pairs=400, fidelity=0.85, within_s=60, purpose="bbm92")
        async for pair in job:
            bases[pair.name] = secrets.choice("xz")
            bits[pair.name] = await pair.measure(bases[pair.name])

    # Keep the pairs that both ends measured alike, and give up a random half of them to count the errors.
    his_bases = await bob.receive()
    sifted = [name for name in job.shared if bases[name] == his_bases[name]]
    tested = secrets.SystemRandom().sample(sifted, len(sifted) // 2)
    kept = [name for name in sifted if name not in tested]
    await bob.send({"tested": tested, "kept": kept})
    errors = sum(bits[name] != bit for name, bit in zip(tested, await bob.receive(), strict=True))
    qber = errors / len(tested)
    print(f"{len(job.shared)} pairs, {len(sifted)} sifted, QBER {qber:.3f} in {len(tested)} tests")
    print("Alice's raw key:", "".join(str(bits[name]) for name in kept))


asyncio.run(main())
