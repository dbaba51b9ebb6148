"""Reading a ZeroMQ socket from the event loop, in batches."""

import asyncio
import time
from collections.abc import Callable

import zmq

NOBLOCK = int(zmq.NOBLOCK)
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_SLICE_S = 0.005  # How long reading may keep other tasks waiting.


class SocketReader:
    """Calls ``take`` with each message's frames, and lets other tasks run every ``slice_s``.

    An ``await`` for each message would be several times slower, would starve other tasks under a flood,
    and could lose a message when cancelled. ``after_batch`` is told whether messages may still be waiting.
    """

    def __init__(
        self,
        socket: zmq.Socket[bytes],
        take: Callable[[list[zmq.Frame]], None],
        *,
        slice_s: float = _SLICE_S,
        after_batch: Callable[[bool], None] | None = None,
    ) -> None:
        self._socket = socket
        self._take = take
        self._slice_s = slice_s
        self._after_batch = after_batch
        self._loop = asyncio.get_running_loop()
        self._running = False
        self._behind = False
        self._hold: asyncio.TimerHandle | None = None
        self._scheduled = False

    def start(self) -> None:
        self._running = True
        self._loop.add_reader(self._socket.fileno(), self._on_signal)
        self.wake()

    def stop(self) -> None:
        self._running = False
        self._loop.remove_reader(self._socket.fileno())

    def hold(self, seconds: float) -> None:
        """Read nothing for so long. 0 ends a hold."""
        if self._hold:
            self._hold.cancel()
        self._hold = self._loop.call_later(seconds, self.hold, 0.0) if seconds else None
        self.wake()

    def wake(self) -> None:
        """Call after any other use of the socket: its descriptor signals an edge, which that may consume."""
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self.drain)

    def _on_signal(self) -> None:
        if not self._scheduled:
            self.drain()

    def drain(self) -> None:
        self._scheduled = False
        # Asking also quietens the descriptor.
        if not self._running or not (self._has_input() or self._behind) or self._hold:
            return
        self._behind = True
        receive, take, clock = self._socket.recv, self._take, time.monotonic
        deadline = clock() + self._slice_s
        try:
            while clock() < deadline:
                frames = [frame := receive(NOBLOCK, False)]
                while frame.more:
                    frames.append(frame := receive(NOBLOCK, False))
                take(frames)
        except zmq.Again:
            self._behind = False
        finally:
            self.wake()
            if self._after_batch:
                self._after_batch(self._behind)

    def take_queued(self) -> None:
        """All that a hold has left waiting, but no more, or a flood would never let it end."""
        for _ in range(int(self._socket.get(zmq.RCVHWM))):
            if not self._has_input():
                return
            self._take(self._socket.recv_multipart(NOBLOCK, copy=False))

    def _has_input(self) -> bool:
        return bool(int(self._socket.get(_EVENTS)) & _POLLIN)
