"""Where a daemon is, and how to connect to it."""

import errno
import os
from dataclasses import dataclass, field
from typing import Any, TypeVar

import zmq

from apcd.protocol.errors import BusError, NoAnswerError
from apcd.protocol.sockets.local import PORTS, Search, knock, service_folder
from apcd.protocol.sockets.tcp import needs_ipv6, notice_dead_peers
from apcd.protocol.wire import keys

Socket = TypeVar("Socket", bound=zmq.Socket[Any])


@dataclass(frozen=True, kw_only=True)
class Bus:
    """A daemon's three addresses, and for CURVE this client's key and the daemon's.

    An address that is left out is that of the user's own daemon on this machine, or else of the service.
    """

    telemetry: str = ""
    plans: str = ""
    control: str = ""
    key: str | os.PathLike[str] | None = None
    """This client's ``.key_secret`` file."""
    server_key: str | os.PathLike[str] | None = None
    """The daemon's public key, or its ``.key`` file."""
    _sought: dict[str, tuple[Search, str]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    """By each address that was left out: how to look again, since the daemon may start later."""

    def __post_init__(self) -> None:
        if (self.key is None) != (self.server_key is None):
            raise BusError("CURVE needs two keys: this client's secret key and the daemon's public key")
        left_out = [name for name in PORTS if not getattr(self, name)]
        if left_out and _has_local_sockets():
            search = Search()
            for name in left_out:
                object.__setattr__(self, name, address := search.address(name))
                self._sought[address] = search, name

    def locate(self, address: str) -> str:
        """Where one of the three addresses leads now. One that was left out follows the daemon."""
        if address not in self._sought:
            return address
        search, name = self._sought[address]
        return search.address(name)

    def connect(self, socket: Socket, address: str) -> Socket:
        """Connect ``socket`` with this client's keys, or close it and say why not."""
        # No HEARTBEAT_IVL: with a full queue it aborts the process (libzmq #3937).
        # No MAXMSGSIZE: one oversize frame would cut a connecting socket off for good.
        try:
            address = self.locate(address)
            if not address or (address.startswith("ipc://") and not _has_local_sockets()):
                raise BusError(
                    "this system cannot use ipc:// sockets: give the daemon tcp:// addresses in its config, "
                    "and pass --host, or give them to Bus"
                )
            socket.linger = 0
            socket.ipv6 = needs_ipv6(address)
            notice_dead_peers(socket)
            if self.key is not None and self.server_key is not None:
                socket.curve_publickey, socket.curve_secretkey = keys.key_pair(self.key)
                socket.curve_serverkey = keys.public_key(self.server_key)
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            raise BusError(
                f"cannot connect to {address!r}: {zmq.strerror(error.errno or 0)}; "
                "an address looks like tcp://HOST:PORT or ipc://FILE"
            ) from None
        except BusError:
            socket.close()
            raise
        return socket

    def no_answer(self, address: str, timeout_s: float) -> NoAnswerError:
        """A daemon says nothing to a client that it does not admit, so that looks like an absent one."""
        sought, address = self._sought.get(address), self.locate(address)
        error = address.startswith("ipc://") and knock(address.removeprefix("ipc://"))
        if error and sought:
            return NoAnswerError(_not_found(*sought, timeout_s))
        if error == errno.EACCES:
            return NoAnswerError(f"this user may not connect to {address}: join the group that owns it")
        doubt = "does it list this key, and is the server key its own" if self.key else "does it need a key"
        return NoAnswerError(
            f"no answer from {address} within {timeout_s:g} s: is the daemon running there, and {doubt}?"
        )


def _has_local_sockets() -> bool:
    """Windows has not."""
    return hasattr(os, "getuid")


def _not_found(search: Search, name: str, timeout_s: float) -> str:
    if knock(service_folder() / name) == errno.EACCES:
        return (
            f"this user may not connect to the service in {service_folder()}, and runs no daemon of its own: "
            "join the service's group with `sudo usermod -aG apcd $USER`, and log in again"
        )
    places = " or ".join(f"ipc://{file}" for file in search.files(name))
    return (
        f"no answer from {places} within {timeout_s:g} s: is the daemon running, as this user or as the "
        "service? If its config gives addresses, pass --config or --host, or give them to Bus"
    )
