"""The other processes of the daemon's benchmark: its two floors, and a flood. Plain pyzmq and msgpack.

Each prints its addresses and its result, a line for each.
"""

import asyncio
import random
import sys
import time

import msgpack
import zmq
import zmq.asyncio

_ANY_PORT = "tcp://127.0.0.1:*"
_PATIENCE_MS = 120_000  # Ends a peer whose benchmark has died.
_BATCH = 256  # Fewer would make the floor pay for more turns of the event loop.
_ROUNDS = 20  # Different samples of each link, so that the flood has noise.
_NOISE = 0.001  # Small beside the fall in f0 that the flood reports.
LAST_LOSS_DB = 1.25
"""What the last sample of a flood says of each link."""


async def relay(count: str) -> None:
    """The least that any asyncio daemon must do: receive, decode, encode and publish."""
    context = zmq.asyncio.Context()
    inlet, outlet = _listening(context), context.socket(zmq.XPUB)
    outlet.bind(_ANY_PORT)
    print(inlet.get_string(zmq.LAST_ENDPOINT), outlet.get_string(zmq.LAST_ENDPOINT), sep="\n", flush=True)
    async with asyncio.timeout(_PATIENCE_MS / 1000):
        await outlet.recv()
        await outlet.send_multipart([b"plan/", msgpack.packb({})])
        for _ in range(int(count)):
            _, body = await inlet.recv_multipart()
            await outlet.send_multipart([b"plan/", msgpack.packb(msgpack.unpackb(body))])
    context.destroy(linger=1000)


async def decode(count: str) -> None:
    """Receives in batches and decodes, and does nothing else."""
    inlet = _listening(zmq.asyncio.Context.instance())
    print(inlet.get_string(zmq.LAST_ENDPOINT), flush=True)
    shadow: zmq.Socket[bytes] = zmq.Socket.shadow(inlet.underlying)
    left, began = int(count), 0.0
    while left and await inlet.poll(_PATIENCE_MS):
        began = began or time.monotonic()
        try:
            for _ in range(_BATCH):
                msgpack.unpackb(shadow.recv_multipart(zmq.NOBLOCK)[1])
                left -= 1
        except zmq.Again:
            pass
        await asyncio.sleep(0)
    print(int(count) / (time.monotonic() - began), flush=True)


def flood(address: str, count: str, links: str, f0: str) -> None:
    """Noisy synthetic samples of links l0, l1, ... in turn, as fast as they are taken."""
    chance, names = random.Random(0), [f"l{number}" for number in range(int(links))]

    def sample(name: str, loss_db: float) -> tuple[bytes, bytes]:
        values = {"v": 1, "link": name, "f0": chance.gauss(float(f0), _NOISE), "loss_db": loss_db}
        return f"telemetry/{name}/".encode(), msgpack.packb(values)

    cycle = [
        sample(name, chance.gauss(1.0, 0.02))
        for _ in range(max(_ROUNDS, 1000 // len(names)))
        for name in names
    ]
    samples = (cycle * (int(count) // len(cycle) + 1))[: int(count) - len(names)]
    samples += [sample(name, LAST_LOSS_DB) for name in names]
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = socket.sndtimeo = socket.rcvtimeo = _PATIENCE_MS
        socket.setsockopt(zmq.XPUB_NODROP, 1)
        socket.connect(address)
        socket.recv()
        print("sending", flush=True)
        more = int(zmq.SNDMORE)
        for subject, body in samples:
            socket.send(subject, more)
            socket.send(body)


def _listening(context: zmq.asyncio.Context) -> zmq.asyncio.Socket:
    socket = context.socket(zmq.SUB)
    socket.subscribe(b"")
    socket.bind(_ANY_PORT)
    return socket


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    if role == "flood":
        flood(*arguments)
    else:
        asyncio.run({"relay": relay, "decode": decode}[role](*arguments))
