"""What ``apcd simulate`` and ``apcd testbed`` share: their options, and the command behind both."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import structs

from apcd.tables import located
from apcd.terminal import console, print_json, printable

if TYPE_CHECKING:
    from apcd.tools.execute.executor import Executor

PlanFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A JSON list of plans, each with path and steps. By default, the config is planned.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print a list of {path, predicted, measured}.")]


def compare(executor: "Executor", file: Path | None, pairs: int | None, seed: int, as_json: bool) -> None:
    """Execute the plans in ``file``, or else the config's best, and print what they deliver."""
    from apcd.commands.kernels import prepare_kernels
    from apcd.controller import APCController
    from apcd.tools.commands.progress import progress_bar
    from apcd.tools.execute.comparison import Comparison, comparison_table
    from apcd.tools.execute.executor import NotExecuted
    from apcd.tools.execute.plan_file import read_plans

    config, results = executor.config, []
    prepare_kernels(streaming=config.planner.streaming)
    plans, others = read_plans(file, config) if file else (APCController.from_config(config).plan_all(), [])
    for number, given in enumerate(plans, 1):
        try:
            plan, count, warning = executor.trial(given, pairs)
        except NotExecuted as why:
            _warn(f"{given.path!r} is not executed: {why}")
            continue
        if warning:
            _warn(f"{plan.path!r}: {warning}")
        with located(f"path {plan.path!r}"), progress_bar(f"executing plan {number}", count) as advance:
            measured = executor.run(plan, count, seed, advance)
        if measured.secret_key_hz:  # As in the prediction, the key rate reflects the share.
            measured = structs.replace(measured, secret_key_hz=measured.secret_key_hz * plan.share)
        results.append(Comparison(plan.path, plan.predicted, measured))
    for name in others:
        _warn(f"{name!r} is not executed: only the plans of paths are read from a file")
    if as_json:
        print_json(results)
    elif results:
        console().print(comparison_table(results))


def _warn(text: str) -> None:
    console(stderr=True).print(printable(f"apcd: {text}"))
