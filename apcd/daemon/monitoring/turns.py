"""Reading a large network without holding up the event loop."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import TypeVar

_TURN_S = 0.004  # How long a status may keep heartbeats and telemetry waiting.

Row = TypeVar("Row")


async def in_turns(present: Callable[[], Collection[str]], row: Callable[[str], Row]) -> tuple[Row, ...]:
    """A large network is read in turns, between which names may go."""
    rows, turn_ends = [], time.monotonic() + _TURN_S
    for name in list(present()):
        if name in present():
            rows.append(row(name))
        if time.monotonic() > turn_ends:
            await asyncio.sleep(0)
            turn_ends = time.monotonic() + _TURN_S
    return tuple(rows)
