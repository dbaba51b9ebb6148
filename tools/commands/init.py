"""``apcd init``"""

import shlex
import sys
from typing import Annotated

import typer

from apcd.terminal import printable
from apcd.tools.commands.config_output import Output, write_config
from apcd.tools.platforms.catalogue import PLATFORMS, config_text

_LISTED = "\n\n".join(f"{name}: {what}" for name, what in PLATFORMS.items())


def command(
    platform: Annotated[
        str, typer.Argument(metavar="PLATFORM", help=f"The kind of hardware.\n\n{_LISTED}")
    ] = "fibre-chain",
    output: Output = None,
) -> None:
    """Write a config for a kind of hardware. Each value says where it is from, or that it is assumed."""
    write_config(config_text(platform), output)
    if output is not None:
        name = printable(shlex.quote(str(output)))
        print(f"Wrote {name}: {PLATFORMS[platform]}. Next: apcd plan {name} --explain", file=sys.stderr)
