"""``apcd sweep``"""

import sys
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from apcd.errors import InputError
from apcd.protocol.plans.words import counted
from apcd.terminal import console, print_json
from apcd.tools.commands.log_options import load_log, print_note, with_log_options
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.replay.result import ORACLE, POLICIES, policies_named
from apcd.tools.report.export import as_csv, as_json
from apcd.tools.report.output import check_output, write_output
from apcd.tools.sweep.grid import Grid
from apcd.tools.sweep.table import sweep_table

if TYPE_CHECKING:
    from apcd.tools.sweep.study import Rows, Study

_NOTE_EVERY_S = 30  # Shows life without filling a log.


@with_log_options
def command(
    log_options: LogOptions,
    config: Annotated[Path, typer.Argument(help="The config whose settings vary.")],
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="Such as t2_s=0.1,0.2 or link.a-b.f0=0.9:0.99:10 or p2=1e-4:1e-2:5:log. Repeat for a grid.",
        ),
    ],
    traces: Annotated[
        list[Path] | None,
        typer.Argument(help="Replay these at each point. With none, plan once.", show_default=False),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Of {', '.join(POLICIES)}. Default: adaptive and oracle."),
    ] = None,
    truth: Annotated[
        bool, typer.Option("--truth", help="Score a synthetic trace on its values before noise.")
    ] = False,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, max=1024, help="Processes. Default: one a core.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Also write the rows: .csv or .json.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the rows as JSON.")] = False,
) -> None:
    """Plan a config, or replay logs under it, at each point of a grid of settings."""
    if jobs and cluster:
        raise InputError("--jobs is for this machine: drop it, or drop --cluster")
    if out:
        check_output("--out", out, (".csv", ".json"))
    grid = Grid(config, vary)
    if not grid.base.requests:
        raise InputError(f"{config}: there is nothing to plan: add a [[path]], [[ghz]] or [[cv]] table")
    rows = _run(_study(grid, traces, log_options, policy, truth), jobs, cluster)
    if json:
        print_json({"rows": rows})
    else:
        console().print(sweep_table(rows, [setting.label for setting in grid.settings]))
    if out:
        write_output(out, as_csv(rows) if out.suffix.lower() == ".csv" else as_json(rows=rows))
        print_note(f"wrote {out}")


def _study(
    grid: Grid, traces: list[Path] | None, options: LogOptions, named: list[str] | None, truth: bool
) -> "Study":
    from apcd.tools.sweep.study import PlanStudy, ReplayStudy

    if not traces:
        if named or truth or options != LogOptions():
            raise InputError("--policy, --truth and the options for reading logs need a log: name one")
        if label := next((setting.label for setting in grid.settings if setting.is_of_replanning), None):
            raise InputError(f"--vary {label} acts only on telemetry: name a log after the config")
        return PlanStudy(grid)
    policies = policies_named(named or [ORACLE])
    log = load_log(traces, grid.base.network.links, options)
    if log.synthetic:
        print_note("the trace is synthetic")
    if swept := sorted(set().union(*grid.swept_metrics().values())):
        print_note(f"swept links hold their {', '.join(swept)}, whatever the logs say")
    return ReplayStudy(grid, log, policies, truth)


def _run(study: "Study", jobs: int | None, cluster: str | None) -> "Rows":
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.sweep.workers import on_cluster, on_pool

    if not cluster:
        prepare_kernels(streaming=study.grid.may_stream)  # Once, and not in every worker.
    total, noted = len(study.grid), time.monotonic()
    finished: dict[int, Rows] = {}
    outcomes = on_cluster(study, cluster) if cluster else on_pool(study, jobs)
    with closing(outcomes), progress_bar(f"Sweeping {counted(total, 'point')}", total) as advance:
        for number, rows in outcomes:
            finished[number] = rows
            advance(1)
            # A batch job's log has no place for a bar.
            if not sys.stderr.isatty() and time.monotonic() - noted > _NOTE_EVERY_S:
                print_note(f"{len(finished):,} of {total:,} points are done")
                noted = time.monotonic()
    return study.combine([finished[number] for number in range(total)])
