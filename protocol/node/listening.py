"""Where a node listens for its peers."""

import contextlib
import ipaddress
import logging
import shutil
import socket as ip
import tempfile
from collections.abc import Iterator
from pathlib import Path

import zmq

from apcd.protocol.errors import BusError, ListenError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.sockets.tcp import host_of, is_local, needs_ipv6

_log = logging.getLogger("apcd.node")

_SERVICE_GROUP = "apcd"


def choose_address(listen: str | None, bus: Bus, *, is_safe: bool) -> str | None:
    """Unless told, a node listens where it reaches the daemon from. None stands for a private socket."""
    if listen is None:
        if not bus.control.startswith("tcp://"):
            return None
        listen = _towards(bus.control)
    else:
        with contextlib.suppress(ListenError):
            if is_local(listen) and bus.control.startswith("tcp://") and not is_local(_towards(bus.control)):
                _log.warning("the daemon is on another host, and no peer there can reach %s", listen)
    try:
        if not listen.startswith("tcp://") or ipaddress.ip_address(host_of(listen)).is_unspecified:
            raise ValueError
    except ValueError:
        raise BusError(
            f"peers connect to the address that a node listens on, so it must be like tcp://192.0.2.7:5580, "
            f"with one IP address of this host and a port or *, not {listen!r}"
        ) from None
    if not (is_safe or is_local(listen)):
        raise BusError(
            f"peers need to reach this node at {listen}, which is beyond loopback and open to anyone: "
            "give the daemon and this node keys, or allow an insecure address"
        )
    return listen


def _towards(daemon: str) -> str:
    """Connecting a datagram socket looks the route up, and sends nothing."""
    with ip.socket(ip.AF_INET6 if needs_ipv6(daemon) else ip.AF_INET, ip.SOCK_DGRAM) as probe:
        try:
            probe.connect((host_of(daemon), 1))
        except (OSError, UnicodeError) as error:
            raise ListenError(f"this host has no way to the daemon at {daemon}: {error}") from None
        host = probe.getsockname()[0]
    return f"tcp://[{host}]:*" if ":" in host else f"tcp://{host}:*"


@contextlib.contextmanager
def listening(socket: zmq.Socket[bytes], address: str | None) -> Iterator[str]:
    """Binds the socket, and yields what its peers connect to."""
    if address:
        yield _bind(socket, address)
        return
    with tempfile.TemporaryDirectory(prefix="apcd-node-") as folder:  # Only its owner may enter it.
        bound = _bind(socket, f"ipc://{(file := Path(folder, 'peers'))}")
        with contextlib.suppress(LookupError, OSError):  # There is no such group, or the user is not in it.
            for path, mode in ((file, 0o660), (file.parent, 0o750)):
                shutil.chown(path, group=_SERVICE_GROUP)
                path.chmod(mode)
        yield bound


def _bind(socket: zmq.Socket[bytes], address: str) -> str:
    socket.ipv6 = "[" in address
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        raise ListenError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
    return socket.get_string(zmq.LAST_ENDPOINT)
