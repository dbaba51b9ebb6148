"""An application in a process of its own, which reaches its node through the node's local socket."""

import asyncio
import itertools
import math
import os
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Sequence
from pathlib import Path
from typing import Any, Self

from apcd.protocol.clients.agent import REPLY_TIMEOUT_S, end_task
from apcd.protocol.errors import BusError, MalformedError, NoAnswerError, RefusedError
from apcd.protocol.sockets.applications import connect
from apcd.protocol.wire import applications as wire
from apcd.protocol.wire.applications import Answer, Axis
from apcd.protocol.wire.framing import brief, check_size, decode
from apcd.protocol.wire.jobs import Outcome, checked_request


class NodeClient:
    """Has the ``request``, ``accept`` and ``pairs`` of the ``apcd node`` of this name on this machine.

    ``socket`` is that node's ``--socket``, if it has one. When the ``async with`` block or the process ends,
    the node cancels its jobs and frees its pairs. On a node with no memory, ``basis`` fixes the axis.
    """

    def __init__(self, name: str, *, socket: str | os.PathLike[str] | None = None) -> None:
        self.name, self._file = name, Path(socket) if socket else None
        self._connection: _Connection | None = None

    async def __aenter__(self) -> Self:
        connection = _Connection(self.name, *await connect(self.name, self._file))
        try:
            if not (await asyncio.wait([connection.greeting], timeout=REPLY_TIMEOUT_S))[0]:
                raise NoAnswerError(f"node {self.name!r} does not answer")
            if (found := _checked(connection.greeting.result()).value) != self.name:
                raise BusError(f"the node at that socket is {found!r}, not {self.name!r}")
        except BaseException:
            await connection.close()
            raise
        self._connection = connection
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._open.close()

    @property
    def _open(self) -> "_Connection":
        if self._connection is None:
            raise BusError("a NodeClient works only within `async with`")
        return self._connection

    async def request(
        self,
        partner: str,
        *,
        pairs: int = 1,
        fidelity: float,
        within_s: float = 60,
        together: bool = False,
        priority: int = 0,
        purpose: str = "",
        basis: Axis | None = None,
    ) -> "Job":
        """Raises ``RefusedError`` at once if the job cannot be met."""
        terms = {"within_s": within_s, "together": together, "priority": priority, "purpose": purpose}
        asked = checked_request(partner=partner, pairs=pairs, fidelity=fidelity, **terms)
        return Job(self._open, await self._open.open("request", request=asked, basis=basis))

    async def accept(
        self, *, purpose: str = "", partner: str | None = None, basis: Axis | None = None
    ) -> "Job":
        """Wait for a job of this purpose."""
        return Job(self._open, await self._open.open("accept", purpose=purpose, partner=partner, basis=basis))

    async def pairs(self, path: str, *, hold: int = 1, basis: Axis | None = None) -> AsyncIterator["Pair"]:
        """The pairs of a standing path. Asking for more than ``hold`` frees the oldest."""
        connection = self._open
        stream = (await connection.open("pairs", path=path, hold=hold, basis=basis)).id
        try:
            while (answer := await connection.call("next", of=stream)).pair:
                yield Pair(connection, answer)
        finally:
            connection.send("close", of=stream)


class Job:
    """As ``Node.request`` gives it. ``outcome``, ``reason`` and ``shared`` are set when its loop ends."""

    outcome: Outcome | None = None
    reason: str | None = None
    shared: tuple[str, ...] = ()

    def __init__(self, connection: "_Connection", opened: Answer) -> None:
        assert opened.job
        self.name, self.partner, self.request = opened.job.name, opened.job.partner, opened.job.request
        self._connection, self._id = connection, opened.id
        self._end: Answer | None = None
        self._closing: asyncio.Future[Answer] | None = None
        connection.when_dropped(self, "close", of=opened.id, keep_pairs=True)

    async def cancel(self) -> None:
        """Leave the job and free its pairs."""
        self._learn(await asyncio.shield(self._close()))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.cancel()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> "Pair":
        if self._closing:
            await self.cancel()
        elif not self._end:
            try:
                answer = await self._connection.send("next", of=self._id)[1]
            except asyncio.CancelledError:
                self._close()
                raise
            self._learn(answer)
            if answer.pair:
                return Pair(self._connection, answer, self)
            self._end = answer
        if self._end and (error := self._end.error):
            raise RefusedError(error.text, error.code or "failed")
        raise StopAsyncIteration

    async def _hear_end(self) -> None:
        if not self._end and (answer := await self._connection.send("next", of=self._id)[1]).job:
            self._learn(answer)
            self._end = answer

    def _close(self) -> asyncio.Future[Answer]:
        self._closing = self._closing or self._connection.send("close", of=self._id)[1]
        return self._closing

    def _learn(self, answer: Answer) -> None:
        if answer.job:
            self.outcome, self.reason, self.shared = answer.job.outcome, answer.job.reason, answer.job.shared
        elif answer.error and not self.outcome:
            self.outcome, self.reason = "failed", answer.error.text


class Pair:
    """As ``apcd.protocol.Pair``, but with no ``take``: the qubit stays with the node's device."""

    def __init__(self, connection: "_Connection", given: Answer, job: Job | None = None) -> None:
        assert given.pair
        self._job = job and weakref.ref(job)  # A job that is dropped is left, whoever keeps its pairs.
        self.name, self.path, self.basis = given.pair.name, given.pair.path, given.pair.basis
        self._connection, self._id, self._state = connection, given.id, given.pair
        self._came, self._used = time.monotonic(), math.inf
        connection.when_dropped(self, "free", pair=given.id)

    @property
    def is_held(self) -> bool:
        return self._id in self._connection.held

    @property
    def fidelity(self) -> float | None:
        """What is expected of this very pair, now or when it was used up. None if that is not known."""
        held_s, points = self._held_s, self._state.forecast
        for (start, first), (end, last) in itertools.pairwise(points):
            if held_s < end:
                return first + (last - first) * (held_s - start) / (end - start)
        return points[-1][1] if points else None

    @property
    def age_s(self) -> float:
        return self._state.age_s + self._held_s

    @property
    def _held_s(self) -> float:
        return min(time.monotonic(), self._used) - self._came

    async def measure(self, basis: Axis | Sequence[float]) -> int:
        """0 for the eigenvalue +1 and 1 for −1, along x, y, z or a vector."""
        outcome: int = await self._use("measure", pair=self._id, basis=basis)
        return outcome

    async def rotate(self, axis: Axis, degrees: float) -> None:
        await self._use("rotate", pair=self._id, axis=axis, degrees=degrees)

    async def run(self, operation: str, /, *others: "Pair", **arguments: object) -> Any:
        """One of the device's ``operations``, on this pair's qubit and those of the others."""
        if any(other._connection is not self._connection for other in others):
            raise ValueError("an operation takes different pairs of one NodeClient")
        pairs = [pair._id for pair in (self, *others)]
        return await self._use("run", *others, operation=operation, pairs=pairs, arguments=arguments)

    def free(self) -> Awaitable[object]:
        """It acts at once, and may be awaited."""
        self._used = min(self._used, time.monotonic())
        self._connection.held.discard(self._id)
        return self._connection.send("free", pair=self._id)[1]

    async def _use(self, op: str, *others: "Pair", **fields: object) -> Any:
        began = time.monotonic()
        try:
            answer = await self._connection.call(op, **fields)
        except RefusedError as error:
            # The error ends the application's loop, which must leave the job knowing how it ended.
            if error.code in ("rejected", "timeout", "failed") and self._job and (job := self._job()):
                await job._hear_end()
            raise
        for pair in (self, *others):
            if not pair.is_held:
                pair._used = began
        return answer.value


class _Connection:
    def __init__(self, node: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._node, self._writer, self._loop = node, writer, asyncio.get_running_loop()
        self._ids = itertools.count(1)
        self.greeting: asyncio.Future[Answer] = self._loop.create_future()
        self._waiting = {0: self.greeting}
        self.held: set[int] = set()
        self._lost: Answer | None = None
        """The answer to every call once the connection has ended."""
        self._reading = asyncio.create_task(self._read(reader))

    def send(self, op: str, **fields: Any) -> tuple[int, asyncio.Future[Answer]]:
        number, answer = next(self._ids), self._loop.create_future()
        try:
            frame = wire.framed({"v": 1, "op": op, "id": number, **fields})
        except (TypeError, OverflowError, RecursionError, UnicodeError) as error:
            raise MalformedError(f"the call cannot be sent: {brief(error)}") from None
        check_size("call", frame, wire.MAX_CALL_BYTES)
        if self._lost:
            answer.set_result(self._lost)
        else:
            self._waiting[number] = answer
            self._writer.write(frame)
        return number, answer

    async def call(self, op: str, **fields: Any) -> Answer:
        return _checked(await self.send(op, **fields)[1])

    async def open(self, op: str, **fields: Any) -> Answer:
        number, answer = self.send(op, **fields)
        try:
            return _checked(await answer)
        except asyncio.CancelledError:
            self.send("close", of=number)
            raise

    def when_dropped(self, thing: object, op: str, **fields: Any) -> None:
        def send() -> None:
            if op != "free" or fields["pair"] in self.held:
                self.send(op, **fields)

        def later() -> None:  # The collector may run in any thread.
            if not self._loop.is_closed():
                self._loop.call_soon_threadsafe(send)

        weakref.finalize(thing, later)

    async def close(self) -> None:
        self._lose(f"the client of node {self._node!r} is closed")
        await end_task(self._reading)

    async def _read(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                answer = decode(await wire.read_frame(reader, wire.MAX_ANSWER_BYTES), Answer)
                self.held.difference_update(answer.gone)
                if answer.pair:
                    self.held.add(answer.id)
                elif answer.error and not answer.id:
                    self._lost = answer
                if (future := self._waiting.pop(answer.id, None)) and not future.done():
                    future.set_result(answer)
        except (EOFError, OSError):
            self._lose(f"node {self._node!r} has stopped")
        except MalformedError as error:
            self._lose(f"what answers is not node {self._node!r}: {error}")

    def _lose(self, why: str) -> None:
        self._lost = self._lost or Answer(id=0, error=wire.Error(kind="node", code=None, text=why))
        self._writer.transport.abort()
        self.held.clear()
        while self._waiting:
            if not (future := self._waiting.popitem()[1]).done():
                future.set_result(self._lost)


def _checked(answer: Answer) -> Answer:
    if error := answer.error:
        raise RefusedError(error.text, error.code) if error.code else wire.ERRORS[error.kind](error.text)
    return answer
