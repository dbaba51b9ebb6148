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
from apcd.protocol.plans.circuits import GateCounts
from apcd.tools.commands.executing import AsJson, PlanFile, Seed, compare


def command(
    config: Annotated[Path, typer.Argument(help="The config file.")],
    plan: PlanFile = None,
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
    seed: Seed = 0,
    as_json: AsJson = False,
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
    from apcd.tools.testbed.execution import Testbed

    compare(Testbed(loaded, real), plan, pairs, seed, as_json)


async def _serve(hardware: Network, config: Config, seed: int, port: int) -> None:
    from apcd.tools.testbed.device import FUSION_GATES, VirtualDevice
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
