"""``apcd testbed``"""

import asyncio
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Group

from apcd.commands.following import run_until_stopped, say
from apcd.config import Config, load_config, read_document
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.terminal import console, format_duration, print_json
from apcd.tools.commands.executing import PlanFile, Seed, compare
from apcd.tools.commands.log_options import load_log, print_note, with_log_options
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.report.output import PAGE_SUFFIXES, check_output, write_output

if TYPE_CHECKING:
    from apcd.tools.rehearsal.result import Rehearsal

_LONG_WORK_S = 120  # A longer wait with no word looks like a hang.


@with_log_options
def command(
    log_options: LogOptions,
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
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    serve: Annotated[
        int | None,
        typer.Option(
            metavar="PORT",
            min=1,
            max=65535,
            help="Only simulate the hardware, in real time, for `apcd node` processes on this host.",
        ),
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Run a daemon, nodes and hardware in real time, for applications.")
    ] = False,
    loop: Annotated[
        bool, typer.Option("--loop", help="Rehearse: let apcd measure the hardware and plan again.")
    ] = False,
    duration_s: Annotated[float | None, typer.Option(help="With --loop: the virtual time to run.")] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --loop: a log that changes the true hardware.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="With --loop: also write a page with charts.")
    ] = None,
) -> None:
    """Run plans on real node runtimes and virtual devices, and set the results beside the predictions."""
    for option, value in (("--duration-s", duration_s), ("--trace", trace), ("--report", report)):
        if value is not None and not loop:
            raise InputError(f"{option} needs --loop")
    if log_options != LogOptions() and not trace:
        raise InputError("the options for reading logs need --trace")
    loaded = load_config(config)
    real = load_config(hardware).network if hardware else None
    if live and (loop or serve):
        raise InputError("--live, --loop and --serve exclude each other")
    if loop:
        if plan or pairs or serve:
            raise InputError("with --loop apcd makes the plans, so --plan, --pairs and --serve do not apply")
        if duration_s is None:
            raise InputError("--loop needs --duration-s, the seconds of virtual time to run")
        if report:
            check_output("--report", report, PAGE_SUFFIXES)
        result = _rehearse(loaded, real or loaded.network, duration_s, trace, log_options, seed)
        _show(result, config, as_json, report)
        return
    if serve or live:
        if plan or pairs or as_json:
            mode = "--serve" if serve else "--live"
            raise InputError(
                f"with {mode} a daemon makes the plans, so --plan, --pairs and --json do not apply"
            )
        run_until_stopped(_serve(real or loaded.network, loaded, config, seed, serve))
        return
    # Only now, so that --help and a config error do not wait for Numba.
    from apcd.tools.testbed.execution import Testbed

    compare(Testbed(loaded, real), plan, pairs, seed, as_json)


def _rehearse(
    config: Config,
    hardware: Network,
    duration_s: float,
    trace: Path | None,
    log_options: LogOptions,
    seed: int,
) -> "Rehearsal":
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.rehearsal.run import check, rehearse
    from apcd.tools.rehearsal.truth import changes_in

    if (work_s := check(config, hardware, duration_s)) > _LONG_WORK_S:
        print_note(f"this can take up to {format_duration(work_s)}")
    changes = changes_in(load_log([trace], hardware.links, log_options), hardware) if trace else ()
    prepare_kernels(streaming=config.planner.streaming)
    with progress_bar("Rehearsing", duration_s) as advance:
        return rehearse(config, hardware, duration_s=duration_s, seed=seed, changes=changes, advance=advance)


def _show(result: "Rehearsal", config: Path, as_json: bool, report: Path | None) -> None:
    from apcd.tools.rehearsal.show import as_page, in_terminal

    if as_json:
        print_json(result)
    else:
        console().print(Group(*in_terminal(result)))
    if report:
        write_output(report, as_page(result, config.name))


async def _serve(hardware: Network, config: Config, file: Path, seed: int, port: int | None) -> None:
    from apcd.tools.demo.live import run_live
    from apcd.tools.testbed.equipment import devices_of
    from apcd.tools.testbed.lab import Lab
    from apcd.tools.testbed.remote import LabServer

    lab = Lab(hardware, asyncio.get_running_loop(), seed)
    device, lab.crowding.tell = partial(devices_of(config), lab), say
    if port is None:
        names = dict.fromkeys(node for link in config.network.links.values() for node in link.nodes)
        await run_live(read_document(file), names, device)
        return
    server = LabServer(device, port)
    say(f"run each node with: apcd node NAME --device apcd.tools.testbed.remote:RemoteDevice -o port={port}")
    await server.serve()
