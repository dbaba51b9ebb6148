"""The examples' classical channel: lines of JSON over TCP. It is not authenticated, as real QKD needs."""

import asyncio
import contextlib
import json
import os

HOST, PORT = os.environ.get("BOB_HOST", "127.0.0.1"), int(os.environ.get("BOB_PORT", "5590"))


class Channel:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def send(self, value):
        self.writer.write(json.dumps(value).encode() + b"\n")
        await self.writer.drain()

    async def receive(self):
        return json.loads(await self.reader.readuntil())


async def wait_for_alice():
    connections = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: connections.put_nowait(streams), HOST, PORT)
    with contextlib.closing(server):
        return Channel(*await connections.get())


async def call_bob():
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(ConnectionRefusedError):  # He has not started yet.
                return Channel(*await asyncio.open_connection(HOST, PORT))
            await asyncio.sleep(0.1)
