"""``apcd simulate``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.config import load_config
from apcd.terminal import console, print_json, printable


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    plan: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A JSON list of plans, each with path and steps. By default, the config is planned.",
        ),
    ] = None,
    pairs: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=20_000_000,
            help="Pairs to deliver per plan. By default 20,000, or fewer if they are slow.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")] = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a list of {path, predicted, measured}.")
    ] = False,
) -> None:
    """Execute plans by Monte Carlo, and set what they deliver beside what was predicted."""
    loaded = load_config(config)
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.commands.progress import progress_bar
    from apcd.tools.simulator.comparison import Comparison, Skipped, comparison_table, trials

    results: list[Comparison] = []
    prepare_kernels(streaming=loaded.planner.streaming)
    for trial in trials(loaded, plan, pairs):
        if isinstance(trial, Skipped):
            console(stderr=True).print(printable(f"apcd: {trial.path!r} is not executed: {trial.why}"))
            continue
        if trial.warning:
            console(stderr=True).print(printable(f"apcd: {trial.path!r}: {trial.warning}"))
        with progress_bar(f"executing plan {len(results) + 1}", trial.pairs) as advance:
            results.append(trial.run(seed, advance))
    if as_json:
        print_json(results)
    elif results:
        console().print(comparison_table(results))
