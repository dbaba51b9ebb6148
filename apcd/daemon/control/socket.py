"""The control socket: one reply to each request."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from inspect import isawaitable

import msgspec
import structlog
import zmq

from apcd.daemon.bus.access import Access, RateLimit, Role
from apcd.daemon.bus.reader import NOBLOCK, SocketReader
from apcd.daemon.process.counters import Counters
from apcd.errors import InputError
from apcd.protocol.errors import MalformedError, RefusedError
from apcd.protocol.wire import requests
from apcd.protocol.wire.framing import decode_request, encode
from apcd.protocol.wire.jobs import JobOrders
from apcd.protocol.wire.replies import Failure, Reply

Answer = Reply | JobOrders
Handler = Callable[[requests.Request], Answer | Awaitable[Answer]]

_MAX_ENVELOPE = 8  # Routing frames: a REQ socket sends two or three, and each proxy adds one.
# Every node may join at once. The others are costly to answer.
_MAX_UNANSWERED = {
    requests.Join: 10_000,
    requests.GetFrontier: 8,
    requests.GetStatus: 8,
    requests.GetHistory: 8,
    requests.GetTimeline: 8,
    requests.Pause: 8,
}
_DEFAULT_UNANSWERED = 1000  # These wait for the disk, and each takes memory meanwhile.
_READING = (
    requests.GetSnapshot,
    requests.GetStatus,
    requests.GetHistory,
    requests.GetTimeline,
    requests.GetFrontier,
    requests.GetLearnt,
)
_ACTING = (
    requests.Join,
    requests.Ack,
    requests.Leave,
    requests.FindPeers,
    requests.AskJob,
    requests.TellJobs,
)
_EVERYDAY = ("rejoin", "unsupported", "no_time", "no_resources")  # Refusals that the log is spared.

_log = structlog.get_logger()


class Control:
    """Checks each request's form, rights and rate, and hands it to ``handle``."""

    def __init__(
        self,
        socket: zmq.Socket[bytes],
        handle: Handler,
        access: Access,
        counters: Counters,
        max_requests_per_s: float,
    ) -> None:
        self.rate = RateLimit(max_requests_per_s)
        self.reader = SocketReader(socket, self._take)
        self._socket = socket
        self._handle = handle
        self._access = access
        self._counts = counters.counts
        self._unanswered: dict[type, set[asyncio.Task[None]]] = {}

    def _take(self, frames: list[zmq.Frame]) -> None:
        envelope = _envelope(frames)
        role = None
        try:
            role = self._access.role_of(frames[-1])
            if len(frames) != len(envelope) + 1:
                raise MalformedError("a request is one frame, which holds a msgpack map")
            request = decode_request(frames[-1].bytes)
            self._admit(request, role)
            reply = self._handle(request)
            if not isinstance(request, _READING + _ACTING):
                _log.info("administered", client=role.name, request=msgspec.to_builtins(request))
        except Exception as error:
            reply = self._failure(error, role)
        if isawaitable(reply):
            tasks = self._unanswered.setdefault(type(request), set())
            task = asyncio.create_task(self._reply_later(envelope, reply, role))
            tasks.add(task)
            task.add_done_callback(tasks.discard)
        else:
            self._reply(envelope, reply)

    def _admit(self, request: requests.Request, role: Role) -> None:
        kind = type(request)
        if isinstance(request, _ACTING):
            role.check_node(request.node)
        elif not isinstance(request, _READING):
            role.check_admin()
        # Agents stop work if their heartbeats fail, so no other client's haste may cost them one.
        if kind is not requests.Ack and not self.rate.allows((role.name, kind), time.monotonic()):
            raise RefusedError(f"more than max_requests_per_s, which is {self.rate.per_s:g}", "busy")
        if len(self._unanswered.get(kind, ())) >= _MAX_UNANSWERED.get(kind, _DEFAULT_UNANSWERED):
            raise RefusedError("too many such requests wait for their answers", "busy")

    async def _reply_later(self, envelope: list[bytes], coming: Awaitable[Answer], role: Role | None) -> None:
        try:
            reply = await coming
        except Exception as error:
            reply = self._failure(error, role)
        self._reply(envelope, reply)

    def _reply(self, envelope: list[bytes], reply: Answer) -> None:
        self._counts["requests_answered" if reply.ok else "requests_refused"] += 1
        self._socket.send_multipart([*envelope, encode(reply)], NOBLOCK)
        self.reader.wake()

    def _failure(self, error: Exception, role: Role | None) -> Failure:
        if not isinstance(error, RefusedError | MalformedError | InputError):
            self._counts["internal_errors"] += 1
            _log.error("request failed", exc_info=error)
            return Failure(error=f"the daemon failed: {error}", code="failed")
        code = error.code if isinstance(error, RefusedError) else "invalid"
        if code not in _EVERYDAY:
            _log.warning("request refused", client=role and role.name, error=str(error))
        return Failure(error=str(error), code=code)


def _envelope(frames: list[zmq.Frame]) -> list[bytes]:
    """The frames that route a reply: the sender's id, and from a REQ socket all up to the empty one."""
    head = frames[: min(len(frames) - 1, _MAX_ENVELOPE)]
    last = next((index for index, frame in enumerate(head) if not len(frame)), 0)
    return [frame.bytes for frame in head[: last + 1]]
