"""Sending telemetry from ordinary blocking code."""

import atexit
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import zmq

from apcd.protocol.bus import Bus
from apcd.protocol.errors import BusError, MalformedError, NoAnswerError
from apcd.protocol.framing import decode_delivered, decode_telemetry, encode, topic
from apcd.protocol.messages import WIRE_VERSION

_QUEUE_MESSAGES = 10_000


class TelemetryPublisher:
    """Sends link values, and raises rather than drop one. Threads may share it.

    The first ``send`` waits for the daemon. Later ones are queued, also while the daemon restarts, and
    wait only if the queue is full. ``close`` waits for the queue to empty, and runs at exit if need be.
    Each wait ends in ``NoAnswerError`` after ``timeout_s``.
    """

    def __init__(self, bus: Bus | None = None, *, timeout_s: float = 5.0) -> None:
        self._bus = bus or Bus()
        self._timeout_s = timeout_s
        self._lock = threading.Lock()
        self._subscribed = False
        # Its own context, because only ending a context waits for a queue to empty.
        self._context = zmq.Context()
        socket = self._context.socket(zmq.XPUB)
        socket.sndhwm = _QUEUE_MESSAGES
        socket.sndtimeo = round(timeout_s * 1000)
        socket.setsockopt(zmq.XPUB_NODROP, 1)
        try:
            self._socket = self._bus.connect(socket, self._bus.telemetry)
        except BusError:
            self._context.term()
            raise
        atexit.register(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            self.close()
        except NoAnswerError:
            if failure is None:
                raise

    def send(self, link: str, /, *, ts: float | None = None, **values: Any) -> None:
        """Send any of ``loss_db``, ``f0``, ``bell``, ``p1``, ``p2``, ``p_meas``, ``t2_s`` and ``up``.

        ``f0_sd`` is the standard error of the fidelity. ``counts`` can take the place of ``f0``, and
        ``attempts`` with ``heralds`` that of ``loss_db``. On a single-click link, ``alpha`` is the setting
        at which they were measured. ``ts`` is when, in Unix seconds. NumPy values are fine.
        """
        self._put(_frames("telemetry", "link", link, values, ts))

    def send_node(self, node: str, /, *, ts: float | None = None, **values: Any) -> None:
        """Send any of ``p1``, ``p2``, ``p_meas`` and ``t2_s``, for every link end at a node."""
        self._put(_frames("telemetry", "node", node, values, ts))

    def send_delivered(
        self,
        path: str,
        /,
        *,
        steps_version: int,
        seconds: float,
        pairs: int,
        counts: Mapping[str, Sequence[int]] | None = None,
        ts: float | None = None,
    ) -> None:
        """Report that a path's steps delivered ``pairs`` in ``seconds`` of its own turns.

        ``counts`` has ``(same, total)`` for any of the bases ``"xx"``, ``"yy"`` and ``"zz"``.
        """
        report = {"steps_version": steps_version, "seconds": seconds, "pairs": pairs}
        self._put(_frames("delivered", "path", path, report | ({"counts": counts} if counts else {}), ts))

    def _put(self, frames: list[bytes]) -> None:
        with self._lock:
            if self._socket.closed:
                raise BusError("the publisher is closed")
            self._await_subscription()
            try:
                self._socket.send_multipart(frames)
            except zmq.Again:
                raise self._bus.no_answer(self._bus.telemetry, self._timeout_s) from None

    def close(self) -> None:
        atexit.unregister(self.close)
        with self._lock:
            if self._socket.closed:
                return
            started = time.monotonic()
            self._socket.close(linger=round(self._timeout_s * 1000) if self._subscribed else 0)
            self._context.term()
        # ZeroMQ does not say whether it gave up, except by having used all its time.
        if self._subscribed and time.monotonic() - started >= self._timeout_s - 0.002:
            raise NoAnswerError(f"the daemon at {self._bus.telemetry} left the last telemetry unread")

    def _await_subscription(self) -> None:
        """Until the daemon's subscription arrives, ZeroMQ drops what is sent."""
        if not self._subscribed and not self._socket.poll(round(self._timeout_s * 1000)):
            raise self._bus.no_answer(self._bus.telemetry, self._timeout_s)
        self._subscribed = True


def _frames(
    kind: Literal["telemetry", "delivered"], key: str, name: str, values: Mapping[str, Any], ts: float | None
) -> list[bytes]:
    """The message, checked as the daemon will check it."""
    fields = {"v": WIRE_VERSION, key: name, **values} | ({} if ts is None else {"ts": ts})
    try:
        frames = [topic(kind, name), encode(_plain(fields))]
        (decode_telemetry if kind == "telemetry" else decode_delivered)(frames)
    except (MalformedError, TypeError, OverflowError) as error:
        raise MalformedError(f"{kind} for {name!r}: {error}") from None
    return frames


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
