"""``apcd record``"""

import asyncio
import signal
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.bus_options import with_bus
from apcd.core.errors import ApcdError
from apcd.protocol import Bus
from apcd.protocol.messages import SampleEcho
from apcd.protocol.subscriber import Follower
from apcd.terminal import printable
from apcd.trace_file import Sample, TraceWriter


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
    counts: Counter[str] = Counter()
    name = printable(str(trace))

    async def record() -> None:
        async with Follower(bus, samples=True) as follower:
            with TraceWriter(trace, max_bytes=round(max_mb * 1e6) if max_mb else None, keep=keep) as writer:
                copying = asyncio.create_task(_copy(follower, writer, counts))
                for stop in (signal.SIGINT, signal.SIGTERM):
                    asyncio.get_running_loop().add_signal_handler(stop, copying.cancel)
                print(f"Recording to {name}", file=sys.stderr, flush=True)
                with suppress(asyncio.CancelledError, TimeoutError):
                    await asyncio.wait_for(copying, seconds)

    try:
        asyncio.run(record())
    except OSError as error:
        raise ApcdError(f"{trace}: cannot be written: {error.strerror}. What it holds is intact") from None
    print(f"Wrote {counts['samples']:,} samples and {counts['plans']:,} plans to {name}")


async def _copy(follower: Follower, writer: TraceWriter, counts: Counter[str]) -> None:
    async for message in follower:
        if isinstance(message, SampleEcho):
            writer.write_sample(Sample(message.received, message.link, message.values, message.ts))
            counts["samples"] += 1
        else:
            writer.write_plan(message.ts, message.path, message.version, message.plan, message.why)
            counts["plans"] += 1
        writer.flush()
        await asyncio.sleep(0)  # Under a flood, nothing else would let a signal or the time limit in.
