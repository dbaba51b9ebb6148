"""Where a node listens for the applications on its machine."""

import asyncio
import contextlib
import errno
import hashlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from apcd.protocol.errors import NoAnswerError
from apcd.protocol.sockets.local import knock, own_folders, service_folder


def _file_name(node: str) -> str:
    """A socket's whole path has room for about 100 bytes, and a name may have 200 characters."""
    return hashlib.sha256(node.encode(errors="replace")).hexdigest()[:16]


def _for_nodes(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}-node")


def places(node: str) -> list[Path]:
    """Those of the user's own node, then of the services, whose units need not have their nodes' names."""
    own = [_for_nodes(folder) for folder in own_folders()]
    services = sorted(_for_nodes(service_folder()).glob("*"))
    return [folder / _file_name(node) for folder in (*own, *services)]


def answering(node: str) -> Path | None:
    return next((file for file in places(node) if not knock(file)), None)


async def connect(node: str, given: Path | None) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    cause = "start it with `apcd node`, or a virtual one with `apcd testbed CONFIG --live`"
    for file in [given] if given else places(node):
        try:
            return await asyncio.open_unix_connection(file)
        except OSError as error:
            if given:
                raise NoAnswerError(f"no node answers at {file}: {error.strerror or error}") from None
            if isinstance(error, PermissionError):
                cause = "if it is a service, your user must be in the group apcd"
    raise NoAnswerError(f"no node {node!r} answers on this machine: {cause}")


def default_place(node: str) -> Path:
    for folder in map(Path, os.environ.get("RUNTIME_DIRECTORY", "").split(":")):
        if folder.parent == _for_nodes(service_folder()):
            return folder / _file_name(node)
    file = places(node)[0]
    file.parent.parent.mkdir(0o700, parents=True, exist_ok=True)
    file.parent.mkdir(0o700, exist_ok=True)
    return file


@contextlib.contextmanager
def listener(file: Path) -> Iterator[socket.socket]:
    """It replaces only the socket of a process that is dead."""
    with socket.socket(socket.AF_UNIX) as listening:
        if file.is_socket() and knock(file) == errno.ECONNREFUSED:
            file.unlink()
        listening.bind(str(file))
        try:
            file.chmod(0o660)  # Nobody can connect before it listens.
            listening.listen()
            yield listening.dup()  # This one listens until the file is gone, so no successor's is deleted.
        finally:
            file.unlink(missing_ok=True)
