"""``apcd view``"""

import asyncio
import sys
from typing import Annotated

import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.following import run_until_stopped, say
from apcd.errors import InputError
from apcd.protocol import Bus
from apcd.tools.view.server import LOOPBACK, is_loopback, serving


@with_bus
def command(
    bus: Bus,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes any free port.")] = 5580,
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Beyond loopback, whoever reaches it can read the page.")
    ] = LOOPBACK,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A host name to serve the page under. Repeatable."),
    ] = None,
) -> None:
    """Serve a live, read-only page of a daemon's network, plans and problems."""
    if not listen:
        raise InputError("--listen needs an address, such as 127.0.0.1, or 0.0.0.0 for every interface")

    async def serve() -> None:
        async with serving(bus, listen, port, allow_host or ()) as address:
            if not is_loopback(listen):
                print(
                    f"apcd: the page has no password, and anyone who reaches {listen} can read it",
                    file=sys.stderr,
                )
            say(f"The page is at {address} until Ctrl-C.")
            await asyncio.Event().wait()

    run_until_stopped(serve())
