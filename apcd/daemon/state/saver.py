"""Saving from the event loop: changes gather into one transaction while the last is being written."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from functools import partial

import structlog
from msgspec import structs

from apcd.daemon.process.counters import Counters
from apcd.daemon.process.worker import Worker
from apcd.daemon.state.folder import StateFolder
from apcd.daemon.state.store import Batch, Progress, Store
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.replies import Change, History

_RETRY_S = 1.0  # Sooner would keep a full disk busy, and later would leave more unsaved.

_log = structlog.get_logger()


class Saver:
    """A write that fails is reported and tried again later, and whoever waits for it goes on."""

    def __init__(self, folder: StateFolder, history_length: int, counters: Counters) -> None:
        self.history_length = history_length
        self.progress = folder.contents.progress
        self.problem: str | None = None
        self.worker = Worker("store")
        self._folder = folder
        self._counters = counters
        self._store = Store(folder.store_file)
        self._batch = Batch()
        self._waiting: list[Callable[[], None]] = []
        self._busy = False
        self._unwritten = Batch()  # Belongs to the worker.
        self._retry_at = 0.0

    def put(self, table: str, name: str, value: object) -> None:
        """Save a row, or with None delete it."""
        self._batch.rows[table, name] = value
        self._flush_soon()

    def note(self, change: Change) -> None:
        self._batch.history.append(change)
        self._flush_soon()

    def advance(self, **progress: object) -> None:
        self.progress = structs.replace(self.progress, **progress)
        self.put("progress", "progress", self.progress)

    def when_saved(self, callback: Callable[[], None]) -> None:
        """Call back once all that was put so far is on the disk, or has failed to get there."""
        self._waiting.append(callback)
        self._flush_soon()

    async def saved(self) -> None:
        done = asyncio.Event()
        self.when_saved(done.set)
        await done.wait()

    async def history(self, path: str | None, limit: int, before: int | None) -> History:
        await self.saved()
        try:
            return await self.worker.submit(partial(self._store.history, path, limit, before))
        except (sqlite3.Error, ValueError) as error:
            raise RefusedError(f"the history cannot be read: {error}", "failed") from None

    def obstacle(self) -> str | None:
        """Why the state cannot be saved, even if no write has failed yet."""
        return self._store.loss() or self.problem

    def tick(self, now: float) -> None:
        if self.problem and now >= self._retry_at:
            self._flush_soon()

    async def close(self) -> None:
        self._retry_at = 0.0
        await self.saved()
        await self.worker.submit(self._store.close)

    def _flush_soon(self) -> None:
        if not self._busy:
            self._busy = True
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        batch, self._batch = self._batch, Batch()
        waiting, self._waiting = self._waiting, []
        if batch:
            self.progress = structs.replace(self.progress, writes=self.progress.writes + 1)
            batch.rows["progress", "progress"] = self.progress
        write = self.worker.submit(partial(self._write, batch, self.progress))
        write.add_done_callback(partial(self._written, waiting))

    def _write(self, batch: Batch, progress: Progress) -> str | None:
        """Returns what is wrong, if anything."""
        self._unwritten.absorb(batch)
        problem, started = self.problem, time.monotonic()
        if self._unwritten and started >= self._retry_at:
            try:
                self._store.write(self._unwritten, self.history_length)
            except sqlite3.Error as error:
                problem, self._retry_at = str(error), started + _RETRY_S
            else:
                problem, self._unwritten = None, Batch()
                self._counters.save_seconds.observe(time.monotonic() - started)
        if batch:
            self._folder.mark(progress, durably=problem is not None)
        return problem

    def _written(self, waiting: list[Callable[[], None]], write: asyncio.Future[str | None]) -> None:
        problem = repr(write.exception()) if write.exception() else write.result()
        if problem:
            self._counters.counts["saves_failed"] += 1
        if problem and problem != self.problem:
            _log.error("cannot save state", file=str(self._folder.store_file), error=problem)
        elif self.problem and not problem:
            _log.info("state is saved again")
        self.problem = problem
        self._busy = False
        # Each on its own, so that one which raises does not strand the others.
        for callback in waiting:
            asyncio.get_running_loop().call_soon(callback)
        if self._batch or self._waiting:
            self._flush_soon()
