"""``apcd import``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from apcd.tools.commands.config_output import Output, write_config


def command(
    topology: Annotated[Path, typer.Argument(help="SeQUeNCe, SquidASM, GraphML, GML, node-link or GeoJSON.")],
    output: Output = None,
    all_pairs: Annotated[
        bool, typer.Option("--all-pairs", help="Add a routed request for every pair of nodes.")
    ] = False,
    target_fidelity: Annotated[float, typer.Option(min=0, max=1, help="The target of those requests.")] = 0.8,
    length: Annotated[
        str | None,
        typer.Option(metavar="ATTRIBUTE:UNIT", help="Graphs and maps: where the lengths are, as in dist:m."),
    ] = None,
) -> None:
    """Turn a simulator's network, a graph or a map into a commented config, and say what was assumed."""
    from apcd.tools.interop.importer import import_topology

    imported = import_topology(topology, all_pairs=all_pairs, target_fidelity=target_fidelity, length=length)
    write_config(imported.text, output)
    if output is not None or not sys.stdout.isatty():  # Otherwise the config's header has just said it.
        print(*imported.report, sep="\n", file=sys.stderr)
