"""What the commands that run until they are stopped have in common."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Coroutine
from datetime import datetime
from typing import Annotated

import msgspec
import typer

from apcd.terminal import discard_output, printable

JsonLines = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
Count = Annotated[
    int | None, typer.Option(min=1, help="Stop after this many. Default: on Ctrl-C or SIGTERM.")
]


def run_until_stopped(work: Coroutine[None, None, None]) -> None:
    """Ctrl-C, SIGTERM and a reader that goes away all end it normally."""

    async def run() -> None:
        task, loop = asyncio.create_task(work), asyncio.get_running_loop()
        # Not the loop's add_signal_handler, which Windows lacks.
        stops = (signal.SIGINT, signal.SIGTERM)
        before = {
            stop: signal.signal(stop, lambda *_: loop.call_soon_threadsafe(task.cancel)) for stop in stops
        }
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await task
        finally:
            for stop, handler in before.items():
                signal.signal(stop, handler)

    logging.basicConfig(level=logging.INFO, format="apcd: %(message)s")
    asyncio.run(run())


def say(*lines: str) -> bool:
    """False once nobody reads the output any more."""
    try:
        print("\n".join(map(printable, lines)), flush=True)
    except BrokenPipeError:
        discard_output()
        return False
    return True


def say_json(value: object) -> bool:
    return say(msgspec.json.encode(value).decode())


def clock_time(ts: float) -> str:
    return f"{datetime.fromtimestamp(ts):%H:%M:%S.%f}"[:-3]
