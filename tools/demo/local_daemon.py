"""A real daemon for as long as a block runs, on free loopback ports and with throwaway state."""

import asyncio
import contextlib
import re
import socket
import subprocess
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from apcd.core.validation.errors import ApcdError
from apcd.protocol import Bus, BusError
from apcd.tools.demo import children

_SOCKETS = ("telemetry", "plans", "control")
_OWN_SETTINGS = {"state_dir": "state", "log_format": "json"}
_READY = re.compile(rb'"event": ?"ready"')
_POLL_S = 0.02
_STARTS = 3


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
        for starts_left in reversed(range(_STARTS)):
            daemon = _start(config_text, Path(folder))
            try:
                # Another program may take a port between our finding it free and the daemon's binding it.
                if await _comes_up(daemon):
                    yield daemon
                    return
                if not starts_left:
                    daemon.check_alive()
            except BusError as error:
                daemon.check_alive()
                raise ApcdError(str(error)) from None
            finally:
                children.stop([daemon.process])


def _start(config_text: str, folder: Path) -> LocalDaemon:
    with contextlib.ExitStack() as stack:
        probes = {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in _SOCKETS}
        addresses = {name: f"tcp://127.0.0.1:{probe.getsockname()[1]}" for name, probe in probes.items()}
    settings = "".join(f'{key} = "{value}"\n' for key, value in (addresses | _OWN_SETTINGS).items())
    config, log = folder / "apcd.toml", folder / "apcd.log"
    config.write_text(f"{config_text}\n[daemon]\n{settings}", encoding="utf-8")
    process = children.start(["run", str(config)], log)
    return LocalDaemon(Bus(**addresses), config, log, process)


async def _comes_up(daemon: LocalDaemon) -> bool:
    """The log tells, since until then an answer on its ports might be another program's."""
    while daemon.process.poll() is None:
        if _READY.search(daemon.log.read_bytes()):
            return True
        await asyncio.sleep(_POLL_S)
    return False
