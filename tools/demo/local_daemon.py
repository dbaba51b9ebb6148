"""A real daemon for as long as a block runs, with its sockets and its state in a throwaway folder."""

import asyncio
import contextlib
import json
import re
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from apcd.errors import ApcdError
from apcd.protocol import Bus, BusError
from apcd.protocol.sockets.local import PORTS
from apcd.tools.demo.children import Child, stop

_OWN_SETTINGS = {"state_dir": "state", "log_format": "json"}
_READY = re.compile(rb'"event": ?"ready"')
_POLL_S = 0.02  # Small beside the second that a start takes.


@dataclass(frozen=True)
class LocalDaemon:
    bus: Bus
    config: Path
    process: Child

    def check_alive(self) -> None:
        self.process.check_alive()


@contextlib.asynccontextmanager
async def local_daemon(config_text: str) -> AsyncIterator[LocalDaemon]:
    """Run ``apcd run`` on a config that has no ``[daemon]`` table, and wait until it is ready."""
    with tempfile.TemporaryDirectory(prefix="apcd-") as folder:
        daemon = _start(config_text, Path(folder))
        try:
            while not _READY.search(daemon.process.log.read_bytes()):
                daemon.check_alive()
                await asyncio.sleep(_POLL_S)
            yield daemon
        except BusError as error:
            daemon.check_alive()
            raise ApcdError(str(error)) from None
        finally:
            stop([daemon.process])


def _start(config_text: str, folder: Path) -> LocalDaemon:
    addresses = {name: f"ipc://{folder / name}" for name in PORTS}
    settings = "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in (addresses | _OWN_SETTINGS).items()
    )
    config = folder / "apcd.toml"
    config.write_text(f"{config_text}\n[daemon]\n{settings}", encoding="utf-8")
    process = Child("the daemon", ["run", str(config)], folder / "apcd.log")
    return LocalDaemon(Bus(**addresses), config, process)
