"""``apcd export``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.config import load_config
from apcd.terminal import print_json, printable
from apcd.tools.interop.mqns import DEFAULT_LAYOUT, DEFAULT_SLOTS_PER_SECOND, CutoffLayout
from apcd.tools.interop.mqns_model import Pairs


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    path: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Export only this path. May be repeated.")
    ] = None,
    substitute: Annotated[
        bool, typer.Option("--substitute", help="Where a plan would fail in MQNS, find one that does not.")
    ] = False,
    slots_per_second: Annotated[
        int, typer.Option(min=1, max=10**15, help="The MQNS simulator's accuracy, for cut-offs.")
    ] = DEFAULT_SLOTS_PER_SECOND,
    pairs: Annotated[Pairs, typer.Option(help="MQNS's epr_type, which decides how it purifies.")] = "werner",
    cutoffs: Annotated[
        CutoffLayout, typer.Option(help="The layout of swap_cutoff. MQNS before June 2026 needs per-node.")
    ] = DEFAULT_LAYOUT,
) -> None:
    """Plan a config's paths, and print a JSON list of MQNS INSTALL_PATH messages."""
    loaded = load_config(config)

    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.interop.mqns_export import export

    prepare_kernels(streaming=loaded.planner.streaming)
    exported = export(
        loaded,
        path,
        substitute=substitute,
        slots_per_second=slots_per_second,
        pairs=pairs,
        layout=cutoffs,
    )
    print_json(exported.messages)
    print(*map(printable, exported.report), sep="\n", file=sys.stderr)
