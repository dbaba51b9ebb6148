"""``apcd run``"""

import asyncio
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.errors import ApcdError


def command(config: Annotated[Path, typer.Argument(help="The config file.")]) -> None:
    """Run the daemon: take telemetry, and publish plans. SIGHUP reloads the config, and SIGTERM stops it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # It waits until the daemon can reload.

    from apcd.daemon.bus.sockets import Sockets
    from apcd.daemon.process.logs import Log
    from apcd.daemon.state.folder import StateFolder
    from apcd.daemon.state.limits import load_within_limits
    from apcd.daemon.state.owner import claim_state
    from apcd.protocol import BusError

    loaded = load_within_limits(config)
    log = Log(loaded.daemon)

    async def serve(folder: StateFolder, sockets: Sockets) -> None:
        from apcd.daemon.service import Service

        await Service(config, loaded, log, folder, sockets).run()
        sockets.close()
        log.close()
        # All is saved, and the interpreter's own exit would be slow, or wait for a search.
        os._exit(0)

    try:
        # Before the planner is loaded, so that a second daemon is refused at once.
        claimed = claim_state(config, loaded), Sockets(loaded.daemon)
        # No kernel needs SciPy, but Numba would import it wherever it is installed.
        sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
        asyncio.run(serve(*claimed))
    except BusError as error:
        raise ApcdError(f"{config}: [daemon]: {error}") from None
    finally:
        log.close()
