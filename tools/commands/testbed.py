"""``apcd testbed``"""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.following import run_until_stopped, say
from apcd.config import Config, load_config
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.topology import Network
from apcd.errors import InputError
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
    hardware: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A second config: what the devices really are.")
    ] = None,
    pairs: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=1_000_000,
            help="Pairs to deliver per plan. By default 2,000, or fewer if they are slow.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")] = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a list of {path, predicted, measured}.")
    ] = False,
    serve: Annotated[
        int | None,
        typer.Option(
            metavar="PORT",
            min=1,
            max=65535,
            help="Only simulate the hardware, in real time, for `apcd node` processes on this host.",
        ),
    ] = None,
) -> None:
    """Run plans on real node runtimes and virtual devices, and set the results beside the predictions."""
    loaded = load_config(config)
    real = load_config(hardware).network if hardware else None
    if serve:
        if plan or pairs or as_json:
            raise InputError(
                "with --serve a daemon makes the plans, so --plan, --pairs and --json do not apply"
            )
        run_until_stopped(_serve(real or loaded.network, loaded, seed, serve))
        return
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.commands.progress import progress_bar
    from apcd.tools.testbed.comparison import Comparison, Skipped, comparison_table, trials

    prepare_kernels(streaming=loaded.planner.streaming)
    wanted = trials(loaded, plan, pairs)
    results: list[Comparison] = []
    for trial in wanted:
        if isinstance(trial, Skipped):
            console(stderr=True).print(printable(f"apcd: {trial.path!r} is not executed: {trial.why}"))
            continue
        with progress_bar(f"executing plan {len(results) + 1}", trial.pairs) as advance:
            try:
                results.append(trial.run(real, seed, advance))
            except InputError as error:
                raise InputError(f"path {trial.plan.path!r}: {error}") from None
    if as_json:
        print_json(results)
    elif results:
        console().print(comparison_table(results))


async def _serve(hardware: Network, config: Config, seed: int, port: int) -> None:
    from apcd.tools.testbed.device import FUSION_GATES, GateCounts, VirtualDevice
    from apcd.tools.testbed.lab import Lab
    from apcd.tools.testbed.remote import LabServer

    # A device is not told which request a merge serves, so each hub has one way to merge.
    fusions: dict[str, GateCounts] = {}
    for request in config.requests:
        if (
            isinstance(request, GHZRequest)
            and fusions.setdefault(request.hub, request.fusion_gates) != request.fusion_gates
        ):
            raise InputError(
                f"with --serve, every [[ghz]] whose hub is {request.hub!r} needs the same fusion_gates"
            )
    lab = Lab(hardware, asyncio.get_running_loop(), seed)
    server = LabServer(
        lambda node: VirtualDevice(lab, node, config.planner.swap_gates, fusions.get(node, FUSION_GATES)),
        port,
    )
    say(f"run each node with: apcd node NAME --device apcd.tools.testbed.remote:RemoteDevice -o port={port}")
    await server.serve()
