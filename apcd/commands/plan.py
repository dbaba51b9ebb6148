"""``apcd plan``"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import convert, structs, to_builtins

from apcd.commands.bus_options import find_bus
from apcd.commands.render import LEGEND, plan_table, plan_tree
from apcd.config import load_config
from apcd.core.models.honours import unused
from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol import ControlClient
from apcd.terminal import console, print_json, warn


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print a list with one plan per request.")] = False,
    explain: Annotated[
        bool,
        typer.Option("--explain", help="Show where fidelity and time go, and what is most worth improving."),
    ] = False,
    learnt: Annotated[
        bool, typer.Option("--learnt", help="Plan on what the config's running daemon believes of its links.")
    ] = False,
    key: Annotated[Path | None, typer.Option(envvar="APCD_KEY", help="For a daemon that has keys.")] = None,
) -> None:
    """Plan every request of a config once. An infeasible plan is no error: it comes with its reason."""
    loaded = load_config(config)
    if learnt:
        with ControlClient(find_bus(config, key=key)) as control:
            loaded = replace(loaded, network=_believed(loaded.network, control.learnt()))
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.commands.kernels import prepare_kernels
    from apcd.commands.render_explanation import explanation_tables
    from apcd.controller import APCController
    from apcd.core.planners.explanation import explain_request

    controller = APCController.from_config(loaded)
    prepare_kernels(streaming=loaded.planner.streaming, work=controller.plan_all)
    plans = controller.plan_all()
    explanations = [
        explain_request(request, loaded.network, loaded.planner, plan.nodes, controller.limit(plan.path))
        for request, plan in zip(loaded.requests, plans, strict=True)
        if explain
    ]
    for note in unused(loaded.requests, loaded.network, loaded.planner):
        warn(note)
    if as_json:
        explained = [
            to_builtins(plan) | {"explanation": each} for plan, each in zip(plans, explanations, strict=False)
        ]
        print_json(explained or plans)
        return
    output = console()
    if not plans:
        output.print("There is nothing to plan: the config has no [[path]], [[ghz]] or [[cv]] table.")
        return
    output.print(plan_table(plans))
    output.print()
    output.print(LEGEND, style="dim")
    for index, plan in enumerate(plans):
        for part in (plan_tree(plan), *(explanation_tables(plan, explanations[index]) if explain else ())):
            output.print()
            output.print(part)


def _believed(network: Network, learnt: dict[str, dict[str, Any]]) -> Network:
    """What the daemon has not learnt stays as the config has it, so an edited config asks "what if"."""
    if not learnt.keys() & network.links.keys():
        raise InputError("--learnt: the daemon that answered has none of this config's links")
    links = []
    for name, link in network.links.items():
        values = structs.asdict(link) | learnt.get(name, {})
        # Unlike a config's, a believed duty may pass 1, and a believed bell is always corrected to Φ+.
        believed = {"duty": values["duty"], "bell_state": link.bell_state}
        links.append(
            convert(to_builtins(values | {"duty": 1, "bell_state": "phi+"}), Link).unchecked(believed)
        )
    return Network(links)
