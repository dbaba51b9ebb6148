"""The daemon's three sockets, and the admission of CURVE clients."""

import asyncio
import contextlib
import errno
import os
import resource
import stat
from collections.abc import Callable
from pathlib import Path

import structlog
import zmq
from zmq.utils import z85

from apcd.errors import ApcdError
from apcd.protocol.sockets.local import PORTS, knock, own_folders, service_folder
from apcd.protocol.sockets.tcp import notice_dead_peers
from apcd.protocol.wire import keys
from apcd.protocol.wire.framing import MAX_FRAME_BYTES
from apcd.settings import DaemonSettings

_TELEMETRY_QUEUE = 10_000  # Messages of each sender that can wait, as while the kernels compile.
_PLANS_QUEUE = 5_000  # Beyond this a slow subscriber loses messages, and takes no more memory.
_REPLIES_QUEUE = 256  # Replies can be large, and a client may never read them.
_LINGER_MS = 100  # For the last messages to leave, without holding up a stop.

_log = structlog.get_logger()


class Sockets:
    """Binds at once, so that a clash is found before any slow start-up work."""

    def __init__(self, settings: DaemonSettings) -> None:
        given = settings.addresses
        self.addresses = {name: given.get(name) or f"ipc://{_socket_folder() / name}" for name in PORTS}
        self._secret = keys.key_pair(settings.key)[1] if settings.key else None
        _allow_many_connections()
        self._context = zmq.Context()
        # Bound first: until there is an authenticator, CURVE admits any key.
        self.authenticator = self._context.socket(zmq.REP)
        self.authenticator.bind("inproc://zeromq.zap.01")
        self.telemetry = self._socket(zmq.SUB)
        self.telemetry.rcvhwm = _TELEMETRY_QUEUE
        self.telemetry.subscribe(b"")  # Everything, so that a wrong topic is reported.
        self.plans = self._socket(zmq.XPUB)
        self.plans.sndhwm = _PLANS_QUEUE
        self.plans.setsockopt(zmq.XPUB_VERBOSE, 1)
        # No ROUTER_MANDATORY: a client that does not read loses its replies, and holds nobody up.
        self.control = self._socket(zmq.ROUTER)
        self.control.sndhwm = _REPLIES_QUEUE
        try:
            for name, address in self.addresses.items():
                _bind(getattr(self, name), name, address)
        except ApcdError:
            self._context.destroy(linger=0)
            raise

    def close(self) -> None:
        self._context.destroy(linger=_LINGER_MS)

    def authenticate(self, frames: list[zmq.Frame], admits: Callable[[str], bool]) -> bool:
        """Answer one request of ZeroMQ's authentication protocol (RFC 27), and say whether it passed."""
        version, request, _domain, address, _identity, mechanism, *credentials = (f.bytes for f in frames)
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = admits(key.decode())
        self.authenticator.send_multipart([version, request, b"200" if admitted else b"400", b"", key, b""])
        if not admitted:
            _log.warning("key refused", client=key.decode(), address=address.decode(errors="replace"))
        return admitted

    async def drop_subscribers(self) -> None:
        """Make every subscriber connect again, which those with a revoked key cannot."""
        with contextlib.suppress(zmq.ZMQError):
            self.plans.unbind(self.plans.get_string(zmq.LAST_ENDPOINT))
        while True:
            await asyncio.sleep(0.02)  # ZeroMQ closes the listener in the background.
            try:
                return _bind(self.plans, "plans", self.addresses["plans"])
            except ApcdError as error:
                _log.warning("cannot listen yet", error=str(error))

    def _socket(self, kind: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.linger = 0
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.backlog = 1024
        notice_dead_peers(socket)  # Or the connections of nodes that lost power would pile up.
        if self._secret:
            socket.curve_secretkey = self._secret
            socket.curve_server = True
            socket.zap_domain = b"apcd"
        return socket


def _socket_folder() -> Path:
    """For the sockets that the config gives no address. Whoever cannot enter it cannot connect."""
    if str(service_folder()) in os.environ.get("RUNTIME_DIRECTORY", "").split(":"):
        return service_folder()
    folders = own_folders()
    # Clients would find only one of two daemons, so a second must clash with the first.
    folder = next((one for one in folders if not all(knock(one / name) for name in PORTS)), folders[0])
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise ApcdError(
            f"[daemon]: {folder} cannot hold the sockets: {error.strerror}; set telemetry, plans and control"
        ) from None
    return folder


def _allow_many_connections() -> None:
    """Each node has two or three, and the usual soft limit on open files is 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _bind(socket: zmq.Socket[bytes], name: str, address: str) -> None:
    try:
        if address.startswith("ipc://") and _is_taken(address.removeprefix("ipc://")):
            raise zmq.ZMQError(errno.EADDRINUSE)
        socket.ipv6 = "[" in address
        socket.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        if address.startswith("ipc://") and not address.startswith("ipc://@"):
            _admit_group(Path(address.removeprefix("ipc://")))
    except zmq.ZMQError as error:
        hints = {
            errno.EADDRINUSE: "; is another daemon running? Two need different addresses",
            errno.ENODEV: "; the host must be an IP address or an interface of this machine",
        }
        cause = zmq.strerror(error.errno or 0) + hints.get(error.errno or 0, "")
        raise ApcdError(f"[daemon] {name}: cannot listen on {address}: {cause}") from None


def _admit_group(file: Path) -> None:
    """Connecting needs the right to write, which the usual umasks deny to a group that may read."""
    with contextlib.suppress(OSError):
        if (mode := file.stat().st_mode) & stat.S_IRGRP:
            file.chmod(mode | stat.S_IWGRP)


def _is_taken(file: str) -> bool:
    """ZeroMQ would delete whatever has that name, even a live daemon's socket."""
    return knock(file) != errno.ECONNREFUSED if Path(file).is_socket() else Path(file).exists()
