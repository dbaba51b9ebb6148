"""systemd's notify protocol: one datagram for each change of state."""

import os
import socket

import structlog

_log = structlog.get_logger()


def notify(*assignments: str) -> None:
    """Does nothing outside a service manager."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            name = "\0" + address[1:] if address.startswith("@") else address
            manager.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, name)
    except OSError as error:
        _log.warning("cannot notify systemd", error=str(error))


def watchdog_s() -> float | None:
    """How long the manager waits for a ping from this process, or None if it expects none."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return int(microseconds) / 1e6 or None
