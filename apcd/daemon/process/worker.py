"""A thread for blocking work, whose results come back on the event loop."""

import asyncio
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Worker:
    """Unlike an executor it never holds up the exit, and it knows how long its present work has taken."""

    def __init__(self, name: str) -> None:
        self.pending = 0
        """How many calls are queued or running."""
        self._loop = asyncio.get_running_loop()
        self._work: queue.SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]]] = queue.SimpleQueue()
        self._began = math.inf
        self._thread = threading.Thread(target=self._serve, name=f"apcd-{name}", daemon=True)

    def submit(self, call: Callable[[], Result]) -> asyncio.Future[Result]:
        future: asyncio.Future[Result] = self._loop.create_future()
        if self._thread.ident is None:
            self._thread.start()
        self.pending += 1
        self._work.put((call, future))
        return future

    def busy_s(self, now: float) -> float:
        """For how long the present call has run."""
        return max(0.0, now - self._began)

    def _serve(self) -> None:
        while True:
            self._run(*self._work.get())

    def _run(self, call: Callable[[], Any], future: asyncio.Future[Any]) -> None:
        self._began = time.monotonic()
        result, failure = None, None
        try:
            result = call()
        except Exception as error:
            failure = error
        self._began = math.inf
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._settle, future, result, failure)

    def _settle(self, future: asyncio.Future[Any], result: object, failure: Exception | None) -> None:
        self.pending -= 1
        if future.cancelled():
            return
        if failure:
            future.set_exception(failure)
        else:
            future.set_result(result)
