"""``apcd record``"""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.following import run_until_stopped
from apcd.errors import ApcdError, InputError
from apcd.protocol import Bus
from apcd.protocol.clients.subscriber import Follower
from apcd.protocol.plans.words import counted
from apcd.terminal import printable
from apcd.tools.commands.log_options import print_note
from apcd.tools.traces.recording import Recording
from apcd.trace_file import TraceWriter


@with_bus
def command(
    bus: Bus,
    trace: Annotated[Path, typer.Argument(help="Created, or appended to if it is a trace.")],
    seconds: Annotated[float | None, typer.Option(min=0, help="Default: until Ctrl-C or SIGTERM.")] = None,
    max_mb: Annotated[
        float | None, typer.Option(min=0.001, max=1e9, help="Begin a new file at this size.")
    ] = None,
    keep: Annotated[int | None, typer.Option(min=0, help="How many full files stay. Default: all.")] = None,
) -> None:
    """Write a daemon's telemetry and plans to a trace, for apcd replay."""
    name = printable(str(trace))

    async def record() -> None:
        async with Follower(bus, samples=True) as follower:
            with TraceWriter(trace, max_bytes=round(max_mb * 1e6) if max_mb else None, keep=keep) as writer:
                recording = Recording(writer, print_note)
                print(f"Recording to {name}", file=sys.stderr, flush=True)
                with suppress(asyncio.CancelledError):
                    await recording.run(follower, seconds)
        missed = f", and missed {counted(recording.missed, 'sample')}" if recording.missed else ""
        samples, plans = counted(recording.samples, "sample"), counted(recording.plans, "plan")
        print(f"Wrote {samples} and {plans} to {name}{missed}")

    if keep is not None and max_mb is None:
        raise InputError("--keep counts the files that --max-mb fills: give that too")
    try:
        run_until_stopped(record())
    except OSError as error:
        raise ApcdError(f"{trace}: cannot be written: {error.strerror}. What it holds is intact") from None
