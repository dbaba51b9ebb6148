"""Clients of the control socket."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, Literal, Self

import zmq
import zmq.asyncio

from apcd.protocol.sockets.bus import Bus
from apcd.protocol.sockets.readers import AsyncSocket
from apcd.protocol.wire import replies, requests
from apcd.protocol.wire.framing import Body, decode_reply, encode_request
from apcd.protocol.wire.messages import PlanUpdate
from apcd.protocol.wire.timeline import Timeline

QUEUE_MESSAGES = 1000  # ZeroMQ's default. A snapshot repairs what a full queue drops.
_LOOK_AGAIN_S = 0.2  # For a daemon that starts in another default folder. A look costs three connects.


class _Control:
    """One request at a time. The two clients differ only in how they wait for the socket."""

    def __init__(self, bus: Bus, new_socket: Callable[[int], zmq.Socket[Any]]) -> None:
        self._bus, self._new_socket = bus, new_socket
        self._socket: zmq.Socket[Any] | None = None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _exchange(self, request: requests.Request, timeout_s: float) -> Generator[Any, None, None]:
        """Yields each poll's result, for asyncio to await. At the end the socket has the reply."""
        body, deadline, address = encode_request(request), time.monotonic() + timeout_s, None
        try:
            # ZeroMQ gives up on a daemon that has refused its key once, so an old socket is not waited for.
            while self._socket is None or not _is_ready(self._socket, zmq.POLLOUT):
                if address and time.monotonic() >= deadline:
                    raise self._bus.no_answer(self._bus.control, timeout_s)
                if (found := self._bus.locate(self._bus.control)) != address or self._socket is None:
                    self.close()
                    address, self._socket = found, self._new_socket(zmq.REQ)
                    self._socket.immediate = 1  # It can be written to only while it is connected.
                    self._bus.connect(self._socket, address)
                yield self._socket.poll(_ms(min(_LOOK_AGAIN_S, deadline - time.monotonic())), zmq.POLLOUT)
            with contextlib.suppress(zmq.Again):
                zmq.Socket.send(self._socket, body, zmq.NOBLOCK)
            yield self._socket.poll(_ms(deadline - time.monotonic()))
            if not _is_ready(self._socket, zmq.POLLIN):
                raise self._bus.no_answer(self._bus.control, timeout_s)
        except BaseException:
            self.close()  # Or an unsent request would reach a daemon after the caller was told it had failed.
            raise

    def _reply(self, kind: type[Body]) -> Body:
        assert self._socket is not None
        return decode_reply(zmq.Socket.recv(self._socket, zmq.NOBLOCK), kind)


class AsyncControl(_Control):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus, async_socket)

    async def call(self, request: requests.Request, reply: type[Body], timeout_s: float) -> Body:
        with contextlib.closing(self._exchange(request, timeout_s)) as polls:
            for poll in polls:
                await poll
        return self._reply(reply)


class ControlClient(_Control):
    """Blocking requests to a daemon. Each raises ``RefusedError`` or ``NoAnswerError`` if it fails."""

    def __init__(self, bus: Bus | None = None, *, timeout_s: float = 5.0) -> None:
        super().__init__(bus or Bus(), lambda kind: zmq.Context.instance().socket(kind))
        self._timeout_s = timeout_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def snapshot(self, paths: Iterable[str] | None = None) -> dict[str, PlanUpdate]:
        """The plans in force, by path. A daemon that has just started gets time to make its first ones."""
        wanted = None if paths is None else tuple(paths)
        # An empty snapshot is never held back, so an absent daemon shows within the usual time.
        snapshot = self._call(requests.GetSnapshot(paths=()), replies.Snapshot)
        if wanted != ():
            snapshot = self._call(
                requests.GetSnapshot(paths=wanted), replies.Snapshot, requests.FIRST_PLANS_S
            )
        return {update.path: update for update in snapshot.plans}

    def status(self) -> replies.Status:
        return self._call(requests.GetStatus(), replies.Status)

    def history(self, path: str | None = None, limit: int = 50) -> tuple[replies.Change, ...]:
        """The latest changes, oldest first."""
        return self.history_page(path, limit).changes

    def history_page(
        self, path: str | None = None, limit: int = 50, before: int | None = None
    ) -> replies.History:
        """Its ``earlier``, given as ``before``, fetches the page before it."""
        return self._call(requests.GetHistory(path=path, limit=limit, before=before), replies.History)

    def timeline(self, window_s: float = 86_400.0, **choice: Any) -> Timeline:
        """What was recorded. The choices are ``until_ts``, ``path``, ``link`` and ``points``."""
        return self._call(requests.GetTimeline(window_s=window_s, **choice), Timeline)

    def learnt(self) -> dict[str, dict[str, Any]]:
        return self._call(requests.GetLearnt(), replies.Learnt).links

    def frontier(self, path: str) -> tuple[dict[str, Any], ...]:
        return self._call(requests.GetFrontier(path=path), replies.Frontier).points

    def add(self, kind: Literal["path", "ghz", "cv"] = "path", /, **request: Any) -> None:
        """Add a request, given the keys of its config table."""
        self._call(requests.AddPath(kind=kind, request=request), replies.Reply)

    def change(self, path: str, /, **changes: Any) -> None:
        """Replace some keys of a request. None drops a key."""
        self._call(requests.ChangePath(path=path, changes=changes), replies.Reply)

    def remove(self, path: str) -> None:
        self._call(requests.RemovePath(path=path), replies.Reply)

    def replan(self, path: str | None = None) -> None:
        self._call(requests.Replan(path=path), replies.Reply)

    def reset(self, path: str | None = None) -> None:
        """Forget what a path, or all, learnt from delivered pairs."""
        self._call(requests.ResetCorrection(path=path), replies.Reply)

    def forget(self, node: str) -> None:
        """Stop waiting for a node's agent. Make sure first that the node has stopped work."""
        self._call(requests.ForgetAgent(node=node), replies.Reply)

    def pause(self, kind: Literal["link", "node"], name: str, for_s: float | None = None) -> replies.Paused:
        """Take a link or a node out. Returns once the paths on it have moved or stopped."""
        self.snapshot([])  # An absent daemon shows within the usual time.
        return self._call(
            requests.Pause(kind=kind, name=name, for_s=for_s), replies.Paused, requests.MOVING_S
        )

    def resume(self, kind: Literal["link", "node"], name: str) -> None:
        self._call(requests.Resume(kind=kind, name=name), replies.Reply)

    def _call(self, request: requests.Request, reply: type[Body], longer_s: float = 0.0) -> Body:
        for _ in self._exchange(request, self._timeout_s + longer_s):
            pass  # A blocking socket's poll has waited already.
        return self._reply(reply)


def _is_ready(socket: zmq.Socket[Any], event: int) -> bool:
    return bool(int(socket.get(zmq.EVENTS)) & event)


def _ms(seconds: float) -> int:
    return max(0, round(seconds * 1000))


def async_socket(kind: int) -> zmq.asyncio.Socket:
    return AsyncSocket(zmq.asyncio.Context.instance(), kind)


def subscribe(bus: Bus, topics: Iterable[bytes], queue_messages: int = QUEUE_MESSAGES) -> zmq.asyncio.Socket:
    """Renew a silent one: ZeroMQ never tries a refused key again, and is slow to notice a power cut."""
    socket = async_socket(zmq.SUB)
    socket.rcvhwm = queue_messages
    for subject in topics:
        socket.subscribe(subject)
    return bus.connect(socket, bus.plans)


async def receive(socket: zmq.asyncio.Socket, timeout_s: float) -> list[bytes] | None:
    """The next message, or None. Cancelling a pending ``recv`` can lose one, and cancelling a poll cannot."""
    if _is_ready(socket, zmq.POLLIN) or await socket.poll(_ms(timeout_s)):
        return await socket.recv_multipart(zmq.NOBLOCK)
    return None
