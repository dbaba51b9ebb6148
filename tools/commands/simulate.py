"""``apcd simulate``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.config import load_config
from apcd.tools.commands.executing import AsJson, PlanFile, Seed, compare


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    plan: PlanFile = None,
    pairs: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=20_000_000,
            help="Pairs to deliver per plan. By default 20,000, or fewer if they are slow.",
        ),
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Execute plans by Monte Carlo, and set what they deliver beside what was predicted."""
    loaded = load_config(config)
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.tools.simulator.execution import Simulator

    compare(Simulator(loaded), plan, pairs, seed, as_json)
