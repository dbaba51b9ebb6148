"""``apcd check``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.core.models.honours import unused
from apcd.daemon.state.limits import load_within_limits
from apcd.protocol.plans.words import counted
from apcd.terminal import printable, warn


def command(config: Annotated[Path, typer.Argument(help="The config file.")]) -> None:
    """Validate a config. On an error, name the table and the key, and exit with 2."""
    loaded = load_within_limits(config)
    for note in unused(loaded.requests, loaded.network, loaded.planner):
        warn(note)
    counts = {"node": len(loaded.network.neighbours), "link": len(loaded.network.links)}
    counts["request"] = len(loaded.requests)
    summary = ", ".join(counted(count, noun) for noun, count in counts.items())
    print(f"{printable(str(config))} is valid: {summary}")
