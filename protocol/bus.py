"""Where a daemon is, and how to connect to it."""

import os
from dataclasses import dataclass
from typing import Any, TypeVar

import zmq

from apcd.protocol import keys
from apcd.protocol.errors import BusError, NoAnswerError
from apcd.protocol.tcp import needs_ipv6, notice_dead_peers

Socket = TypeVar("Socket", bound=zmq.Socket[Any])


@dataclass(frozen=True, kw_only=True)
class Bus:
    """A daemon's three addresses, and for CURVE this client's key and the daemon's."""

    telemetry: str = "tcp://127.0.0.1:5570"
    plans: str = "tcp://127.0.0.1:5571"
    control: str = "tcp://127.0.0.1:5572"
    key: str | os.PathLike[str] | None = None
    """This client's ``.key_secret`` file."""
    server_key: str | os.PathLike[str] | None = None
    """The daemon's public key, or its ``.key`` file."""

    def __post_init__(self) -> None:
        if (self.key is None) != (self.server_key is None):
            raise BusError("CURVE needs two keys: this client's secret key and the daemon's public key")

    def connect(self, socket: Socket, address: str) -> Socket:
        """Connect ``socket`` with this client's keys, or close it and say why not."""
        # No HEARTBEAT_IVL: with a full queue it aborts the process (libzmq #3937).
        # No MAXMSGSIZE: one oversize frame would cut a connecting socket off for good.
        try:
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
        doubt = "does it list this key, and is the server key its own" if self.key else "does it need a key"
        return NoAnswerError(
            f"no answer from {address} within {timeout_s:g} s: is the daemon running there, and {doubt}?"
        )
