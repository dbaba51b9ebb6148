"""What ZeroMQ leaves to its user on TCP: the IP version, and noticing a host that lost power."""

import ipaddress
import socket as ip
import threading
import time
from typing import Any

import zmq

_LOOK_UP_EVERY_S = 10.0  # Shorter, and a client that keeps reconnecting floods the name server.

_only_ipv6: dict[str, bool] = {}
_looked_up_at: dict[str, float] = {}


def notice_dead_peers(socket: zmq.Socket[Any]) -> None:
    """Within 15 s of silence, where the system would take two hours."""
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 5
    socket.tcp_keepalive_intvl = 2
    socket.tcp_keepalive_cnt = 5


def host_of(address: str) -> str:
    return address.removeprefix("tcp://").rpartition(":")[0].strip("[]")


def is_local(address: str) -> bool:
    """Whether only its own host can reach an address that has no name in it."""
    try:
        return not address.startswith("tcp://") or ipaddress.ip_address(host_of(address)).is_loopback
    except ValueError:
        return False


def needs_ipv6(address: str) -> bool:
    """With IPv6 on, ZeroMQ tries only a name's IPv6 address. So it is for names that have no other."""
    if not address.startswith("tcp://"):
        return False
    host = host_of(address)
    if ":" in host:
        return True
    if host not in _only_ipv6:
        _look_up(host)
    elif time.monotonic() > _looked_up_at[host] + _LOOK_UP_EVERY_S:
        # A client that reconnects may have work to stop, and cannot wait for a name server.
        _looked_up_at[host] = time.monotonic()
        threading.Thread(target=_look_up, args=(host,), daemon=True).start()
    return _only_ipv6[host]


def _look_up(host: str) -> None:
    _looked_up_at[host] = time.monotonic()
    try:
        _only_ipv6[host] = {family for family, *_ in ip.getaddrinfo(host, None)} == {ip.AF_INET6}
    except (OSError, ValueError):
        _only_ipv6.setdefault(host, False)
