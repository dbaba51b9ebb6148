"""Sending a node's reports to the daemon without ever waiting for it."""

from collections import deque

import zmq

from apcd.protocol.clients.connection import Connection
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import encode, topic
from apcd.protocol.wire.messages import Delivered, Telemetry

_MOST_UNSENT = 1000
_SILENCE_S = 15.0
_LINGER_S = 0.2


class Reports:
    """Call ``flush`` now and then. While the daemon is away, the newest reports are kept."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._connection: Connection | None = None
        self._unsent: deque[tuple[bytes, bytes]] = deque(maxlen=_MOST_UNSENT)

    def send(self, report: Telemetry | Delivered) -> None:
        if isinstance(report, Telemetry):
            self._unsent.append((topic("telemetry", report.link), encode(report)))
        else:
            self._unsent.append((topic("delivered", report.path), encode(report)))
        self.flush()

    def flush(self) -> None:
        if self._connection is None or self._connection.is_broken():
            self.close()
            self._connection = Connection(zmq.Context.instance(), self._bus, _SILENCE_S)
        while self._unsent and self._connection.is_ready() and self._connection.write(*self._unsent[0]):
            self._unsent.popleft()

    def close(self) -> None:
        if self._connection:
            self._connection.close(_LINGER_S)
            self._connection = None
