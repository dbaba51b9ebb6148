"""``apcd plan``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.render import plan_table, plan_tree
from apcd.config import load_config
from apcd.terminal import console, print_json


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print a list with one plan per request.")] = False,
) -> None:
    """Plan every request of a config once. An infeasible plan is no error: it comes with its reason."""
    loaded = load_config(config)
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.commands.kernels import announcing_compile
    from apcd.controller import APCController

    with announcing_compile():
        plans = APCController.from_config(loaded).plan_all()
    if as_json:
        print_json(plans)
        return
    output = console()
    output.print(plan_table(plans))
    for plan in plans:
        output.print()
        output.print(plan_tree(plan))
