"""Clients of the control socket."""

import contextlib
import time
from collections.abc import Iterable
from typing import Any, Literal, Self

import zmq
import zmq.asyncio

from apcd.protocol.sockets.bus import Bus, Socket
from apcd.protocol.sockets.readers import AsyncSocket
from apcd.protocol.wire import replies, requests
from apcd.protocol.wire.framing import Body, decode_reply, encode_request
from apcd.protocol.wire.messages import PlanUpdate

# Both clients drop their socket after a timeout. That discards the unsent request, which would otherwise
# reach a daemon long after the caller was told that it had failed.


class ControlClient:
    """Blocking requests to a daemon. Each raises ``RefusedError`` or ``NoAnswerError`` if it fails."""

    def __init__(self, bus: Bus | None = None, *, timeout_s: float = 5.0) -> None:
        self._bus = bus or Bus()
        self._timeout_s = timeout_s
        self._socket: zmq.Socket[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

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
        return self._call(requests.GetHistory(path=path, limit=limit), replies.History).changes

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

    def _call(self, request: requests.Request, reply: type[Body], longer_s: float = 0.0) -> Body:
        body, timeout_s = encode_request(request), self._timeout_s + longer_s
        if self._socket is None or not _is_connected(self._socket):
            self.close()
            self._socket = _connect(zmq.Context.instance().socket(zmq.REQ), self._bus)
        socket, deadline = self._socket, time.monotonic() + timeout_s
        try:
            socket.poll(_ms_until(deadline), zmq.POLLOUT)
            with contextlib.suppress(zmq.Again):
                socket.send(body, zmq.NOBLOCK)
            if not socket.poll(_ms_until(deadline)):
                raise self._bus.no_answer(self._bus.control, timeout_s)
            body = socket.recv()
        except BaseException:
            self.close()
            raise
        return decode_reply(body, reply)


class AsyncControl:
    """One request at a time, for the asyncio clients."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._socket: zmq.asyncio.Socket | None = None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    async def call(self, request: requests.Request, reply: type[Body], timeout_s: float) -> Body:
        body = encode_request(request)
        if self._socket is None or not _is_connected(self._socket):
            self.close()
            self._socket = _connect(async_socket(zmq.REQ), self._bus)
        socket, deadline = self._socket, time.monotonic() + timeout_s
        try:
            if not _is_connected(socket):
                await socket.poll(_ms_until(deadline), zmq.POLLOUT)  # type: ignore[call-arg]
            with contextlib.suppress(zmq.Again):
                await socket.send(body, zmq.NOBLOCK)
            frames = await receive(socket, deadline - time.monotonic())
            if frames is None:
                raise self._bus.no_answer(self._bus.control, timeout_s)
        except BaseException:
            self.close()
            raise
        return decode_reply(frames[-1], reply)


def _connect(socket: Socket, bus: Bus) -> Socket:
    socket.immediate = 1  # It can be written to only while it is connected.
    return bus.connect(socket, bus.control)


def _is_connected(socket: zmq.Socket[Any]) -> bool:
    """One that is not may never be again: ZeroMQ gives up on a daemon that has refused its key once."""
    return bool(int(socket.get(zmq.EVENTS)) & zmq.POLLOUT)


def _ms_until(deadline: float) -> int:
    return max(0, round((deadline - time.monotonic()) * 1000))


def async_socket(kind: int) -> zmq.asyncio.Socket:
    return AsyncSocket(zmq.asyncio.Context.instance(), kind)


async def receive(socket: zmq.asyncio.Socket, timeout_s: float) -> list[bytes] | None:
    """The next message, or None. Cancelling a pending ``recv`` can lose one, and cancelling a poll cannot."""
    if int(socket.get(zmq.EVENTS)) & zmq.POLLIN or await socket.poll(max(0, round(timeout_s * 1000))):
        return await socket.recv_multipart(zmq.NOBLOCK)
    return None
