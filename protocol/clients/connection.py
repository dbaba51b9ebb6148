"""One connection to the daemon's telemetry socket, which shows when it has broken."""

import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from apcd.protocol.sockets.bus import Bus

_HANDSHAKE_S = 5.0  # Shorter, and a slow network never completes one.
_HANDSHAKE = zmq.EVENT_HANDSHAKE_SUCCEEDED
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


class Connection:
    """It never reconnects: ZeroMQ would do so unseen, and after a refused key drop everything unseen.

    The connection breaks if the daemon's host takes nothing for ``silence_s``.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], bus: Bus, silence_s: float) -> None:
        self.opened_at = time.monotonic()
        self.ready_at: float | None = None
        self._events: set[int] = set()
        self._socket = socket = context.socket(zmq.XPUB)
        socket.reconnect_ivl = -1
        socket.tcp_maxrt = round(silence_s * 1000)
        socket.setsockopt(zmq.XPUB_NODROP, 1)
        # pyzmq's own name for the monitor is reused as soon as the descriptor is.
        address = f"inproc://monitor-{id(self)}-{time.perf_counter_ns()}"
        self._monitor = socket.get_monitor_socket(
            _HANDSHAKE | zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED, address
        )
        try:
            bus.connect(socket, bus.telemetry)
        except BaseException:
            self._monitor.close(linger=0)
            raise

    def is_ready(self) -> bool:
        """Until the daemon's subscription arrives, ZeroMQ drops what is sent."""
        if self.ready_at is None and int(self._socket.get(_EVENTS)) & _POLLIN:
            self.ready_at = time.monotonic()
        return self.ready_at is not None

    def is_answered(self) -> bool:
        """Unlike the subscription, the handshake does not wait for a daemon that is busy."""
        return _HANDSHAKE in self._events_so_far()

    def is_broken(self) -> bool:
        if events := self._events_so_far():
            return events != {_HANDSHAKE}
        return time.monotonic() > self.opened_at + _HANDSHAKE_S

    def _events_so_far(self) -> set[int]:
        while int(self._monitor.get(_EVENTS)) & _POLLIN:
            self._events.add(recv_monitor_message(self._monitor)["event"])
        return self._events

    def write(self, subject: bytes, body: bytes) -> bool:
        """False if there is no room yet."""
        try:
            self._socket.send(subject, _NOBLOCK | _MORE)
        except zmq.Again:
            return False
        self._socket.send(body, _NOBLOCK)
        return True

    def close(self, linger_s: float = 0.0) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()  # ZeroMQ's thread would block on an event that nobody takes.
            self._monitor.close(linger=0)
            self._socket.close(linger=round(linger_s * 1000))
