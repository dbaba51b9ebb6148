"""A node's sockets to its peers: one that listens, and one to each node that it has something for."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial

import zmq
from zmq.utils import z85

from apcd.protocol.errors import MalformedError
from apcd.protocol.node.listening import listening
from apcd.protocol.runtime.messages import PeerMessage, decode_peer
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.sockets.readers import Readers
from apcd.protocol.sockets.tcp import needs_ipv6, notice_dead_peers
from apcd.protocol.wire import keys
from apcd.protocol.wire.framing import encode
from apcd.protocol.wire.replies import Peer

_log = logging.getLogger("apcd.node")

_MAX_FRAME_BYTES = 1 << 20
"""ZeroMQ drops the connection unread, so a frame beyond this cannot be counted."""
_BATCH = 100  # Larger, and a flood of messages holds up the device's calls.
_DECIDE_WITHIN_S = 1.0  # Time to ask the daemon for its list again.
_HANDSHAKE_MS = 3000  # It must outlast that decision.
_CONNECT_MS, _RESEND_MS = 1000, 2000
"""Then ZeroMQ starts afresh. TCP doubles its waits, so it would resume long after an outage has ended."""
_LOG_EVERY_S = 10.0  # A peer that keeps trying must not fill the log.
_UNLISTED_S = 5.0
"""A daemon that has just restarted lists a node only once it has heard from it."""


class PeerSockets:
    """``take`` gets each message that is admitted. ``miss`` says that the list of peers may be stale."""

    def __init__(
        self,
        listen: str | None,
        bus: Bus,
        take: Callable[[PeerMessage], None],
        miss: Callable[[], None],
    ) -> None:
        self._keys = None if bus.key is None else keys.key_pair(bus.key)
        self.key = self._keys and self._keys[0].decode()
        self.refused = 0
        self._take, self._miss = take, miss
        self._peers: dict[str, tuple[Peer, float]] = {}
        self._outgoing: dict[str, zmq.Socket[bytes]] = {}
        self._unsent: deque[tuple[str, PeerMessage]] = deque(maxlen=_BATCH)
        """The latest messages for nodes whose addresses are not known yet."""
        self._undecided: set[tuple[bytes, ...]] = set()
        self._logged = -_LOG_EVERY_S
        self._loop = asyncio.get_running_loop()
        self._context = zmq.Context()
        self._context.linger = 0
        # Bound first: until there is an authenticator, CURVE admits any key.
        self._authenticator = self._context.socket(zmq.ROUTER)
        self._authenticator.bind("inproc://zeromq.zap.01")
        self._incoming = incoming = self._context.socket(zmq.PULL)
        incoming.maxmsgsize = _MAX_FRAME_BYTES
        notice_dead_peers(incoming)
        if self._keys:
            incoming.curve_secretkey, incoming.curve_server = self._keys[1], True
            incoming.handshake_ivl = _HANDSHAKE_MS
        with contextlib.ExitStack() as stack:
            stack.callback(self._context.destroy, linger=50)  # So that peers hear that it has left its runs.
            self.address = stack.enter_context(listening(incoming, listen))
            readers = Readers(self._loop)
            for socket, handle in ((incoming, self._receive), (self._authenticator, self._authenticate)):
                readers.add_reader(socket.fileno(), partial(self._drain, socket, handle))
                stack.callback(readers.remove_reader, socket.fileno())
                self._loop.call_soon(self._drain, socket, handle)
            stack.callback(self._undecided.clear)
            self.close = stack.pop_all().close

    def update(self, listed: Mapping[str, Peer]) -> None:
        now = time.monotonic()
        for name, (peer, last_listed) in list(self._peers.items()):
            if listed.get(name, peer) != peer or (name not in listed and now - last_listed > _UNLISTED_S):
                del self._peers[name]
                if socket := self._outgoing.pop(name, None):
                    socket.close()
        self._peers |= {name: (peer, now) for name, peer in listed.items()}
        for request in list(self._undecided):
            self._decide(request, is_final=False)
        for waiting in [each for each in self._unsent if each[0] in self._peers]:
            self._unsent.remove(waiting)
            self.send(*waiting)

    def send(self, name: str, message: PeerMessage) -> None:
        """It never waits. The runtime notices what is lost."""
        if socket := self._outgoing.get(name) or self._connect(name):
            with contextlib.suppress(zmq.Again):
                socket.send(encode(message), zmq.NOBLOCK)
        elif name not in self._peers:
            self._unsent.append((name, message))

    def _connect(self, name: str) -> zmq.Socket[bytes] | None:
        if name not in self._peers:
            self._miss()
            return None
        peer, socket = self._peers[name][0], self._context.socket(zmq.PUSH)
        try:
            socket.ipv6 = needs_ipv6(peer.address)
            notice_dead_peers(socket)
            socket.connect_timeout, socket.tcp_maxrt = _CONNECT_MS, _RESEND_MS
            if self._keys:
                socket.curve_publickey, socket.curve_secretkey = self._keys
                socket.curve_serverkey = (peer.key or "").encode()
            socket.connect(peer.address)
        except zmq.ZMQError as error:
            socket.close()
            self._warn(f"cannot connect to node {name!r} at {peer.address!r}: {error}")
            return None
        self._outgoing[name] = socket
        return socket

    def _drain(self, socket: zmq.Socket[bytes], handle: Callable[[list[zmq.Frame]], None]) -> None:
        """ZeroMQ's descriptor signals only a change, so the socket must be read until it is empty."""
        for _ in range(_BATCH):
            if socket.closed or not int(socket.get(zmq.EVENTS)) & zmq.POLLIN:
                return
            frames = [socket.recv(zmq.NOBLOCK, copy=False)]
            while frames[-1].more:
                frames.append(socket.recv(zmq.NOBLOCK, copy=False))
            handle(frames)
        self._loop.call_soon(self._drain, socket, handle)

    def _authenticate(self, frames: list[zmq.Frame]) -> None:
        """ZeroMQ's authentication protocol, RFC 27. A key that is not known may have been listed just now."""
        request = tuple(frame.bytes for frame in frames)
        self._undecided.add(request)
        if not self._decide(request, is_final=False):
            self._miss()
            self._loop.call_later(_DECIDE_WITHIN_S, partial(self._decide, request, is_final=True))

    def _decide(self, request: tuple[bytes, ...], *, is_final: bool) -> bool:
        key = z85.encode(request[-1])
        admitted = any(peer.key == key.decode() for peer, _ in self._peers.values())
        if request in self._undecided and (admitted or is_final):
            self._undecided.remove(request)
            # After status 300 the peer tries again, and after 400 it never would.
            self._authenticator.send_multipart([*request[:4], b"200" if admitted else b"300", b"", key, b""])
            self._loop.call_soon(self._drain, self._authenticator, self._authenticate)
            if not admitted:
                self._refuse(f"the daemon lists no node with the key {key.decode()}")
        return admitted

    def _receive(self, frames: list[zmq.Frame]) -> None:
        try:
            if len(frames) != 1:
                raise MalformedError(f"a peer message has one frame, not {len(frames)}")
            message = decode_peer(frames[0].bytes)
        except MalformedError as error:
            self._refuse(str(error))
            return
        sender = self._peers.get(message.sender)
        if self._keys and (sender is None or sender[0].key != frames[0].get("User-Id")):
            self._refuse(f"its key is not that of node {message.sender!r}")
        else:
            self._take(message)

    def _refuse(self, why: str) -> None:
        self.refused += 1
        self._warn(f"refused a peer: {why}")

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._logged >= _LOG_EVERY_S:
            self._logged = time.monotonic()
            _log.warning("%s", text)
