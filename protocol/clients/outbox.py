"""Getting telemetry to the daemon over connections that break.

Telemetry has no reply, and what is written to a dead connection is lost without an error. So the newest
message of each kind is remembered for longer than a dead connection can go unnoticed, and is written again
on the next one. Older ones are not, because somebody else may have reported a newer value since.
"""

import contextlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

import zmq

from apcd.protocol.clients.connection import Connection
from apcd.protocol.errors import BusError, NoAnswerError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import encode, topic
from apcd.protocol.wire.messages import Delivered, Telemetry

_QUEUE_MESSAGES = 10_000  # A few megabytes. Beyond it the sender waits.
_MOST_OFFERED = 1000  # While the daemon is away, a node keeps its newest reports.
_SILENCE_S = 15.0  # As long as TCP's keep-alive takes in ``notice_dead_peers``.
_RETRY_S = 0.1  # As often as ZeroMQ itself would reconnect.
_POLL_S = 0.001  # Longer, and a burst drains slowly.
_RESET_S = 0.02
"""How much later than a handshake the reset of another connection may arrive."""
_NEW_S = 0.05
"""A connection this young is as good as a new one."""


class Letter(NamedTuple):
    subject: bytes
    body: bytes
    kind: Hashable | None
    """A later letter of the same kind outdates this one. With None it is never written twice."""


class Outbox:
    """Threads may share it. A thread of its own reconnects while nobody is sending."""

    def __init__(self, bus: Bus, timeout_s: float) -> None:
        self._bus = bus
        self._timeout_s = timeout_s
        self._silence_s = max(_SILENCE_S, timeout_s)
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._queue: deque[Letter] = deque()
        self._written: dict[Hashable, tuple[Letter, float]] = {}
        self._written_at = self._whole_at = 0.0
        self._reached = False
        # Its own context, because only ending a context waits for a socket's queue to empty.
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._connection = self._connect()
        except BusError:
            self._context.term()
            raise
        threading.Thread(target=self._keep_going, name="apcd-telemetry", daemon=True).start()

    def put(self, letter: Letter) -> None:
        with self._lock:
            if self._closed.is_set():
                raise BusError("the publisher is closed")
            if not self._has_room() and not self._wait(self._has_room, time.monotonic() + self._timeout_s):
                raise self._bus.no_answer(self._bus.telemetry, self._timeout_s)
            self._queue.append(letter)
            self._advance()

    def offer(self, report: Telemetry | Delivered) -> None:
        """A node's report, which never waits. It holds counts, so it is never written twice."""
        subject = (
            topic("telemetry", report.link or report.node)
            if isinstance(report, Telemetry)
            else topic("delivered", report.path)
        )
        with self._lock:
            if len(self._queue) >= _MOST_OFFERED:
                self._queue.popleft()
            self._queue.append(Letter(subject, encode(report), None))
            if not self._closed.is_set():
                self._advance()

    def close(self) -> None:
        # After a fork the sockets are the parent's, and the lock may be held.
        if os.getpid() != self._process:
            return
        with self._lock:
            if self._closed.is_set():
                return
            self._closed.set()
            deadline, is_out = time.monotonic() + self._timeout_s, False
            try:
                is_out = self._write_all(deadline)
            finally:
                self._connection.close(max(0.0, deadline - time.monotonic()) if is_out else 0.0)
                self._context.term()
        # ZeroMQ does not say whether it gave up, except by having used all its time.
        if not is_out or (self._written_at and time.monotonic() >= deadline - 0.002):
            raise NoAnswerError(f"the daemon at {self._bus.telemetry} left the last telemetry unread")

    def _has_room(self) -> bool:
        return self._reached and len(self._queue) < _QUEUE_MESSAGES

    def _connect(self) -> Connection:
        return Connection(self._context, self._bus, self._silence_s)

    def _keep_going(self) -> None:
        while not self._closed.wait(_POLL_S if self._queue and self._connection.ready_at else _RETRY_S):
            with self._lock:
                if not self._closed.is_set():
                    with contextlib.suppress(BusError):  # A key file is gone, which the next send will say.
                        self._advance()

    def _wait(self, condition: Callable[[], bool], deadline: float) -> bool:
        while True:
            self._advance()
            if condition():
                return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_S)

    def _advance(self) -> None:
        connection, now = self._connection, time.monotonic()
        if connection.is_broken():
            self._queue_again()
            if now >= connection.opened_at + _RETRY_S:
                self._connection = self._connect()
                connection.close()
        elif connection.is_ready():
            self._reached, self._whole_at = True, now
            while self._queue and connection.write(*self._queue[0][:2]):
                letter, self._written_at = self._queue.popleft(), now
                if letter.kind is not None:
                    self._written.pop(letter.kind, None)
                    self._written[letter.kind] = (letter, now)

    def _queue_again(self) -> None:
        since = self._whole_at - 2 * self._silence_s
        self._queue.extendleft(letter for letter, at in reversed(self._written.values()) if at >= since)
        self._written.clear()

    def _write_all(self, deadline: float) -> bool:
        """Whether the queue was emptied into a connection that is alive."""
        while self._queue or self._is_in_doubt():
            if not self._wait(lambda: not self._queue, deadline):
                return False
            if self._is_in_doubt() and self._probe(deadline):
                break
            if time.monotonic() >= deadline:
                return False
        return True

    def _is_in_doubt(self) -> bool:
        since = max((self._connection.ready_at or 0.0) + _NEW_S, time.monotonic() - 2 * self._silence_s)
        return self._connection.ready_at is not None and self._written_at > since

    def _probe(self, deadline: float) -> bool:
        """A host that has restarted resets the old connection before it completes a new handshake."""
        connection, probe = self._connection, self._connect()
        try:
            self._wait(lambda: probe.is_answered() or probe.is_broken(), deadline)
            time.sleep(_RESET_S if probe.is_answered() else _RETRY_S)
            return probe.is_answered() and connection is self._connection and not connection.is_broken()
        finally:
            probe.close()
