"""A real daemon for as long as a block runs, with its sockets and its state in a throwaway folder."""

import asyncio
import contextlib
import json
import re
import subprocess
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from apcd.errors import ApcdError
from apcd.protocol import Bus, BusError
from apcd.protocol.sockets.local import PORTS
from apcd.tools.demo import children

_OWN_SETTINGS = {"state_dir": "state", "log_format": "json"}
_READY = re.compile(rb'"event": ?"ready"')
_POLL_S = 0.02


@dataclass(frozen=True)
class LocalDaemon:
    bus: Bus
    config: Path
    log: Path
    process: subprocess.Popen[bytes]

    def check_alive(self) -> None:
        children.check_alive(self.process, self.log, "the daemon")


@contextlib.asynccontextmanager
async def local_daemon(config_text: str) -> AsyncIterator[LocalDaemon]:
    """Run ``apcd run`` on a config that has no ``[daemon]`` table, and wait until it is ready."""
    with tempfile.TemporaryDirectory(prefix="apcd-") as folder:
        daemon = _start(config_text, Path(folder))
        try:
            while not _READY.search(daemon.log.read_bytes()):
                daemon.check_alive()
                await asyncio.sleep(_POLL_S)
            yield daemon
        except BusError as error:
            daemon.check_alive()
            raise ApcdError(str(error)) from None
        finally:
            children.stop([daemon.process])


def _start(config_text: str, folder: Path) -> LocalDaemon:
    addresses = {name: f"ipc://{folder / name}" for name in PORTS}
    settings = "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in (addresses | _OWN_SETTINGS).items()
    )
    config, log = folder / "apcd.toml", folder / "apcd.log"
    config.write_text(f"{config_text}\n[daemon]\n{settings}", encoding="utf-8")
    process = children.start(["run", str(config)], log)
    return LocalDaemon(Bus(**addresses), config, log, process)
