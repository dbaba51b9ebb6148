"""Waiting for ZeroMQ's sockets on any asyncio loop, also on Windows's, which has no ``add_reader``."""

import asyncio
import contextlib
import select
import threading
from collections.abc import Callable

import zmq
import zmq.asyncio

_LOOK_EVERY_S = 0.5
"""How long a thread may outlast its socket."""


class Readers:
    """``add_reader`` and ``remove_reader``: the loop's own, or else a thread for each descriptor."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self._threaded: set[int] = set()

    def add_reader(self, descriptor: int, read: Callable[[], None]) -> None:
        try:
            self.loop.add_reader(descriptor, read)
        except NotImplementedError:
            self._threaded.add(descriptor)
            threading.Thread(target=self._watch, args=(descriptor, read), daemon=True).start()

    def remove_reader(self, descriptor: int) -> None:
        if descriptor in self._threaded:
            self._threaded.remove(descriptor)
        else:
            self.loop.remove_reader(descriptor)

    def _watch(self, descriptor: int, read: Callable[[], None]) -> None:
        is_read = threading.Semaphore()

        def read_on_the_loop() -> None:
            try:
                if descriptor in self._threaded:
                    read()
            finally:
                is_read.release()

        with contextlib.suppress(OSError, RuntimeError):  # The socket, or the loop, was closed meanwhile.
            while descriptor in self._threaded and not self.loop.is_closed():
                # The descriptor stays readable until the loop has read it, so wait for that first.
                if is_read.acquire(timeout=_LOOK_EVERY_S):
                    if select.select([descriptor], [], [], _LOOK_EVERY_S)[0]:
                        self.loop.call_soon_threadsafe(read_on_the_loop)
                    else:
                        is_read.release()


class AsyncSocket(zmq.asyncio.Socket):
    """On such a loop pyzmq's own would need Tornado."""

    _readers: Readers | None = None

    def _get_selector(self, io_loop: asyncio.AbstractEventLoop) -> Readers:  # type: ignore[override]
        if self._readers is None or self._readers.loop is not io_loop:
            self._readers = Readers(io_loop)
        return self._readers
