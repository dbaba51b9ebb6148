"""``apcd replay``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.bus_options import with_bus
from apcd.config import Config, load_config
from apcd.errors import InputError
from apcd.protocol import Bus, TelemetryPublisher
from apcd.protocol.plans.words import counted
from apcd.terminal import console, print_json
from apcd.tools.commands.log_options import load_log, print_note, with_log_options
from apcd.tools.commands.progress import progress_bar
from apcd.tools.commands.report_options import ReportFiles, TimelineFile, check_reports, write_reports
from apcd.tools.logs.log import Log
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.replay.result import POLICIES, ReplayResult, policies_named
from apcd.tools.replay.table import score_tables
from apcd.tools.traces.sending import paced, send_sample


@with_log_options
@with_bus
def command(
    bus: Bus,
    log_options: LogOptions,
    config: Annotated[Path, typer.Argument(help="The config file.")],
    traces: Annotated[list[Path], typer.Argument(help="Traces or lab logs. - is standard input.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the scores as JSON.")] = False,
    report: ReportFiles = None,
    timeline: TimelineFile = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Run only these of {', '.join(POLICIES)}. Repeatable. adaptive always runs.",
        ),
    ] = None,
    truth: Annotated[
        bool, typer.Option("--truth", help="Score a synthetic trace on its values before noise.")
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Send the samples to a running daemon instead.")
    ] = False,
    speed: Annotated[
        float | None, typer.Option(help="With --live: the log's own pace, times this. Default: 1.")
    ] = None,
) -> None:
    """Run the daemon's decisions over a log on a virtual clock, and compare them with other policies."""
    _check_choices(live, speed, scoring=any((as_json, report, timeline, policy, truth)))
    policies = policies_named(policy or POLICIES)
    loaded = load_config(config)
    check_reports(report, timeline)
    log = load_log(traces, loaded.network.links, log_options)
    if live:
        _send(log, bus, speed or 1.0)
        return
    result = _score(loaded, log, policies, truth)
    if as_json:
        print_json(result.summary())
    else:
        console().print(score_tables(result, synthetic=log.synthetic))
    write_reports(report, timeline, result, log, loaded)


def _check_choices(live: bool, speed: float | None, *, scoring: bool) -> None:
    if live and scoring:
        raise InputError(
            "--live scores nothing, so it takes no --json, --report, --timeline, --policy or --truth"
        )
    if speed is not None and not live:
        raise InputError("--speed needs --live: without it the clock is virtual, and nothing waits")
    if speed is not None and not speed > 0:
        raise InputError(f"--speed must be above 0, not {speed:g}")


def _send(log: Log, bus: Bus, speed: float) -> None:
    with TelemetryPublisher(bus) as publisher, progress_bar("Sending", len(log)) as advance:
        for sample in paced(log, speed):
            send_sample(publisher, sample)
            advance(1)
    print(f"Sent {counted(len(log), 'sample')} to {bus.telemetry}")


def _score(config: Config, log: Log, policies: list[str], truth: bool) -> ReplayResult:
    # Imported here, because --help and --live need no planner.
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.replay.run import replay

    if log.start == log.end:
        print_note("all samples have the same time, so no time passes and every score is 0")
    prepare_kernels(streaming=config.planner.streaming)
    with progress_bar("Replaying", len(log)) as advance:
        return replay(config, log, policies, truth=truth, progress=advance)
