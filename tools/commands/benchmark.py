"""``apcd benchmark``"""

from enum import StrEnum
from importlib import import_module
from typing import Annotated

import typer

from apcd.terminal import console


class Benchmark(StrEnum):
    planner = "planner"
    accuracy = "accuracy"
    ceiling = "ceiling"
    ghz = "ghz"
    mesh = "mesh"
    replay = "replay"
    feedback = "feedback"
    daemon = "daemon"
    nodes = "nodes"
    streaming = "streaming"
    jobs = "jobs"


def command(
    names: Annotated[list[Benchmark] | None, typer.Argument(help="By default, all of them.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Smaller sizes, for a first look.")] = False,
) -> None:
    """Measure speed and plan quality on synthetic networks, each figure beside its baseline."""
    from apcd.commands.kernels import prepare_kernels

    prepare_kernels(streaming=Benchmark.streaming in (names or Benchmark))
    output = console()
    for name in names or Benchmark:
        output.print(name, style="bold")
        for figure in import_module(f"apcd.tools.benchmarks.{name}").run(quick):
            reference = f"  ({figure.reference})" if figure.reference else ""
            output.print(f"  {figure.what}: {figure.measured}{reference}", soft_wrap=True)
