"""``apcd check``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.core.models.honours import unused
from apcd.daemon.state.limits import load_within_limits
from apcd.terminal import printable


def command(config: Annotated[Path, typer.Argument(help="The config file.")]) -> None:
    """Validate a config. On an error, name the table and the key, and exit with 2."""
    loaded = load_within_limits(config)
    for note in unused(loaded.requests, loaded.network, loaded.planner):
        print(printable(f"apcd: {note}"), file=sys.stderr)
    counts = {"node": len(loaded.network.neighbours), "link": len(loaded.network.links)}
    counts["request"] = len(loaded.requests)
    summary = ", ".join(f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())
    print(f"{printable(str(config))} is valid: {summary}")
