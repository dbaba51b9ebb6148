"""A node's local socket, on which other processes are its applications."""

import asyncio
import contextlib
import errno
import functools
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from pathlib import Path
from typing import Any

import msgspec

from apcd.protocol.errors import BusError, MalformedError, RefusedError
from apcd.protocol.node.job import Job
from apcd.protocol.node.pairs import Pair
from apcd.protocol.node.service import Node
from apcd.protocol.sockets.applications import default_place, listener
from apcd.protocol.wire import applications as wire
from apcd.protocol.wire.framing import brief

_log = logging.getLogger("apcd.node")

MAX_APPLICATIONS = 64  # Far below the usual limit on a process's open files.
MAX_OPEN = (
    256  # One application's unanswered calls, jobs and streams: enough to measure a whole memory at once.
)
_UNREAD_BYTES = 1 << 20  # Thousands of answers, so whoever leaves so much has stopped reading.
_FORECAST_FROM_S, _FORECAST_S = 1e-4, 86_400.0  # From less than a call takes, to longer than memories last.
_FORECAST_ERROR = 0.001  # A tenth of what the expected fidelity is good to.
_FORECAST_STEP = 0.05  # Over more, an S-shaped decay could pass for a line.
_TRY_EVERY_S = 1.0  # How late a socket that another process had is taken over.


class _Id(msgspec.Struct):
    id: int


_decode_id, _decode_call = msgspec.msgpack.Decoder(_Id).decode, msgspec.msgpack.Decoder(wire.Call).decode


@contextlib.asynccontextmanager
async def serving(node: Node, file: Path | None = None) -> AsyncIterator[None]:
    """A place that was given must be free. Without its default one, the node still works for its peers."""
    sessions: dict[_Session, asyncio.Task[None]] = {}

    def welcome(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        session = _Session(node, writer)
        if len(sessions) >= MAX_APPLICATIONS:
            session.answer(
                0, error=RefusedError(f"a node serves {MAX_APPLICATIONS} applications at most", "busy")
            )
            writer.close()
        else:
            sessions[session] = asyncio.create_task(session.serve(reader))
            sessions[session].add_done_callback(lambda _: sessions.pop(session))

    async def listen() -> None:
        server = await asyncio.start_unix_server(
            welcome, sock=stack.enter_context(listener(file or default_place(node.name)))
        )
        stack.callback(server.close)

    async def listen_later() -> None:
        while True:
            await asyncio.sleep(_TRY_EVERY_S)
            with contextlib.suppress(OSError):
                return await listen()

    with contextlib.ExitStack() as stack:
        try:
            await listen()
        except OSError as error:
            cause = (
                "another process listens there, or it is no socket"
                if error.errno == errno.EADDRINUSE
                else error
            )
            if file:
                raise BusError(f"cannot serve applications at {file}: {cause}") from None
            _log.warning("node %r cannot serve applications yet: %s; see --socket", node.name, cause)
            stack.callback(asyncio.create_task(listen_later()).cancel)
        try:
            yield
        except Exception as error:
            for session in sessions:
                session.answer(0, error)
            raise
        finally:
            stack.close()
            for session in sessions:
                session.hang_up()
            await asyncio.gather(*sessions.values())


class _Session:
    """One application. It can name only what it was given itself."""

    def __init__(self, node: Node, writer: asyncio.StreamWriter) -> None:
        self._node, self._writer = node, writer
        self._calls: dict[int, tuple[wire.Call, asyncio.Task[None]]] = {}
        self._sources: dict[int, Any] = {}
        """Jobs and streams, until their pairs end."""
        self._pairs: dict[int, tuple[int, Pair]] = {}
        """Each with its source."""

    async def serve(self, reader: asyncio.StreamReader) -> None:
        self.answer(0, value=self._node.name)
        try:
            while not self._writer.is_closing():
                self._take(await wire.read_frame(reader, wire.MAX_CALL_BYTES))
                await asyncio.sleep(0)  # Or a flood of calls would hold up the node.
        except MalformedError as error:
            self.answer(0, error=error)
        except (EOFError, OSError):
            pass
        finally:
            self.hang_up()
            held = {source for source, _ in self._pairs.values()}
            await asyncio.gather(
                *map(self._close, {*self._calls, *self._sources, *held}), return_exceptions=True
            )

    def hang_up(self) -> None:
        self._writer.transport.abort()

    def answer(self, number: int, error: Exception | None = None, **fields: Any) -> None:
        if error:
            kind = next(
                name for name, kind in wire.ERRORS.items() if name == "node" or isinstance(error, kind)
            )
            fields["error"] = wire.Error(kind=kind, code=getattr(error, "code", None), text=str(error))
        gone = tuple(key for key, (_, pair) in self._pairs.items() if not pair.is_held)
        frame = wire.framed(wire.Answer(id=number, gone=gone, **fields))
        for key in gone:
            del self._pairs[key]
        if self._writer.transport.get_write_buffer_size() > _UNREAD_BYTES:
            self.hang_up()
        elif not self._writer.is_closing():
            self._writer.write(frame)

    def _take(self, body: bytes) -> None:
        try:
            number = _decode_id(body).id
        except (ValueError, RecursionError) as error:
            raise MalformedError(f"a call must be a msgpack map with an id: {brief(error)}") from None
        if number in self._calls or number in self._sources or number in self._pairs:
            raise MalformedError(f"the id {number} is in use")
        try:
            call = _decode_call(body)
        except (ValueError, RecursionError) as error:
            self.answer(number, MalformedError(brief(error)))
            return
        # What is open can still be used and closed when no more may be opened.
        limit = MAX_OPEN if isinstance(call, wire.Opening) else 2 * MAX_OPEN
        if len(self._calls) + len(self._sources) >= limit:
            words = f"an application may have {MAX_OPEN} calls, jobs and streams open at most"
            self.answer(number, RefusedError(words, "busy"))
        else:
            self._calls[number] = call, asyncio.create_task(self._run(call))

    async def _run(self, call: wire.Call) -> None:
        job = self._sources.get(getattr(call, "of", 0))
        try:
            fields = await self._do(call)
            self.answer(call.id, job=_state(job or self._sources.get(call.id)), **fields)
        except asyncio.CancelledError:  # By ``close``.
            self.answer(call.id, job=_state(job))
        except Exception as error:
            self.answer(call.id, error, job=_state(job))
        finally:
            del self._calls[call.id]

    async def _do(self, call: wire.Call) -> dict[str, Any]:
        match call:
            case wire.Opening():
                self._sources[call.id] = await self._open(call)
            case wire.Next():
                return {"pair": await self._next(call)}
            case wire.Close():
                await self._close(call.of, call.keep_pairs)
            case wire.Measure():
                with self._using(call.pair) as (pair,):
                    return {"value": await pair.measure(call.basis)}
            case wire.Rotate():
                with self._using(call.pair) as (pair,):
                    await pair.rotate(call.axis, call.degrees)
            case wire.Run():
                with self._using(*call.pairs) as (pair, *others):
                    return {"value": await pair.run(call.operation, *others, **call.arguments)}
            case wire.Free() if call.pair in self._pairs:
                await self._pairs[call.pair][1].free()
        return {}

    async def _open(self, call: wire.Request | wire.Accept | wire.Pairs) -> AsyncIterator[Pair]:
        basis: dict[str, Any] = {"basis": lambda _: call.basis} if call.basis else {}
        match call:
            case wire.Request():
                return await self._node.request(**msgspec.structs.asdict(call.request), **basis)
            case wire.Accept():
                return await self._node.accept(purpose=call.purpose, partner=call.partner, **basis)
        return self._node.pairs(call.path, hold=call.hold, **basis)

    async def _next(self, call: wire.Next) -> wire.PairState | None:
        if call.of not in self._sources or len(self._waiting_on(call.of)) > 1:
            raise ValueError(f"no job or stream {call.of} is open, or a call already waits for its next pair")
        pair = None
        try:
            pair = await anext(self._sources[call.of], None)
        finally:
            if pair is None:
                self._sources.pop(call.of, None)
        if pair is None:
            return None
        self._pairs[call.id] = call.of, pair
        return wire.PairState(
            name=pair.name,
            path=pair.path,
            basis=pair.basis,
            age_s=pair.age_s,
            forecast=tuple(_forecast(pair)),
        )

    def _waiting_on(self, source: int) -> list[asyncio.Task[None]]:
        return [
            task
            for call, task in self._calls.values()
            if (isinstance(call, wire.Opening) and call.id == source)
            or (isinstance(call, wire.Next) and call.of == source)
        ]

    async def _close(self, number: int, keep_pairs: bool = False) -> None:
        source = self._sources.pop(number, None)
        if isinstance(source, Job) and not keep_pairs:  # A job that is only dropped lets go by itself.
            await source.cancel()
        if waiting := self._waiting_on(number):
            for task in waiting:
                task.cancel()
            await asyncio.wait(waiting)
        if isinstance(source, AsyncGenerator):
            await source.aclose()
        for of, pair in list(self._pairs.values()):
            if of == number and not keep_pairs:
                await pair.free()

    @contextlib.contextmanager
    def _using(self, *numbers: int) -> Iterator[list[Pair]]:
        """A pair that is busy does not count as held, but may outlast its operation."""
        if not self._pairs.keys() >= set(numbers):
            raise ValueError("the pair is gone: it was measured or freed, or its loop moved on")
        used = {number: self._pairs.pop(number) for number in set(numbers)}
        try:
            yield [used[number][1] for number in numbers]
        finally:
            self._pairs |= used


def _forecast(pair: Pair) -> Iterator[tuple[float, float]]:
    """Points that are close enough for straight lines, so that a client needs no model of a memory."""
    at = functools.cache(lambda seconds: pair.fidelity_after(seconds) or 0.0)

    def after(start: float, end: float) -> Iterator[tuple[float, float]]:
        first, middle, last = at(start), at(half := (start + end) / 2), at(end)
        is_straight = abs((first + last) / 2 - middle) < _FORECAST_ERROR and first - last < _FORECAST_STEP
        if is_straight or end - start < _FORECAST_FROM_S:
            yield end, last
        else:
            yield from after(start, half)
            yield from after(half, end)

    if pair.fidelity is not None:
        yield 0.0, at(0.0)
        yield from after(0.0, _FORECAST_S)


def _state(job: object) -> wire.JobState | None:
    return msgspec.convert(job, wire.JobState, from_attributes=True) if isinstance(job, Job) else None
