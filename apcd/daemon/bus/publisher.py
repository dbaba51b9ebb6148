"""The plans socket: publishing, and repeating what is in force to whoever subscribes."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator

import zmq

from apcd.daemon.bus.reader import NOBLOCK, SocketReader

Publication = tuple[bytes, bytes]
"""A topic and a body."""

_MORE = NOBLOCK | int(zmq.SNDMORE)
_SAMPLES = b"sample/"
_MAX_PREFIXES = 100_000  # With the next, it bounds the memory that subscribers can take.
_MAX_PREFIX_BYTES = 1024  # Longer than any topic.
_SLICE_S = 0.005  # How long sending may keep other tasks waiting.
_REPEATS_PER_TURN = 100  # More would hold up heartbeats when many subscribe at once.


class PlanPublisher:
    """``retained`` yields what holds now for topics with any of the given prefixes."""

    def __init__(
        self, socket: zmq.Socket[bytes], retained: Callable[[tuple[bytes, ...]], Iterator[Publication]]
    ) -> None:
        self._socket = socket
        self._retained = retained
        self._unsent: deque[Publication] = deque()
        self._new_prefixes: set[bytes] = set()
        self._repeating: asyncio.Task[None] | None = None
        self.sample_prefixes: set[bytes] = set()
        """Telemetry is echoed only while somebody asks for it by name."""
        self.reader = SocketReader(socket, self._take_subscription)

    def publish(self, topic: bytes, body: bytes, *, at_once: bool = False) -> None:
        """``at_once``: without waiting for the loop's next turn, unless other messages do."""
        self._unsent.append((topic, body))
        if len(self._unsent) > 1:
            return
        if at_once:
            self.flush()
        else:
            asyncio.get_running_loop().call_soon(self.flush)

    def flush(self, slice_s: float = _SLICE_S) -> None:
        """Send in order, and leave what takes too long for the loop's next turn."""
        deadline, send, unsent = time.monotonic() + slice_s, self._socket.send, self._unsent
        while unsent and time.monotonic() < deadline:
            topic, body = unsent.popleft()
            send(topic, _MORE)
            send(body, NOBLOCK)
        if unsent:
            asyncio.get_running_loop().call_soon(self.flush)
        self.reader.wake()

    def _take_subscription(self, frames: list[zmq.Frame]) -> None:
        message = frames[0].bytes
        action, prefix = message[:1], message[1:]
        if action == b"\x00":  # Arrives only when the prefix's last subscriber has gone.
            self.sample_prefixes.discard(prefix)
        elif (
            action == b"\x01" and len(prefix) <= _MAX_PREFIX_BYTES and len(self._new_prefixes) < _MAX_PREFIXES
        ):
            if prefix.startswith(_SAMPLES):
                self.sample_prefixes.add(prefix)
            self._new_prefixes.add(prefix)
            if self._repeating is None:
                self._repeating = asyncio.create_task(self._repeat())

    async def _repeat(self) -> None:
        """ZeroMQ cannot address one subscriber, so the others see these again and discard them."""
        try:
            while self._new_prefixes:
                prefixes, self._new_prefixes = tuple(self._new_prefixes), set()
                for count, publication in enumerate(self._retained(prefixes), start=1):
                    self.publish(*publication)
                    if count % _REPEATS_PER_TURN == 0:
                        await asyncio.sleep(0)
        finally:
            self._repeating = None
