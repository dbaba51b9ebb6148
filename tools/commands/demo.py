"""``apcd demo``"""

import asyncio
import math
import signal
from typing import Annotated

import typer

from apcd.errors import InputError
from apcd.terminal import console


def command(
    seconds: Annotated[
        float | None, typer.Option(help="Stop this long after it is ready. Otherwise it runs until Ctrl-C.")
    ] = None,
) -> None:
    """Watch a real daemon and real nodes deliver pairs, and learn what their virtual links are like."""
    if seconds is not None and not seconds >= 0:
        raise InputError(f"--seconds must be 0 or more, not {seconds:g}")

    # A KeyboardInterrupt can get lost while the planner loads, and there is nothing to tidy yet.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.demo.session import run_demo

    prepare_kernels()
    asyncio.run(run_demo(console(), math.inf if seconds is None else seconds))
