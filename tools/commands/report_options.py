"""The options by which a replay's result goes to files."""

from pathlib import Path
from typing import Annotated

import typer

from apcd.config import Config
from apcd.errors import InputError
from apcd.tools.commands.log_options import print_note
from apcd.tools.logs.log import Log
from apcd.tools.replay.result import ReplayResult
from apcd.tools.report.export import as_csv, replay_json, score_rows, timeline_rows
from apcd.tools.report.output import PAGE_SUFFIXES, check_output, write_output
from apcd.tools.report.page import render_page

ReportFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--report",
        metavar="FILE",
        help="Write a page (.html), the scores (.csv) or the whole result (.json). Repeatable.",
        show_default=False,
    ),
]
TimelineFile = Annotated[
    Path | None,
    typer.Option(
        "--timeline", metavar="FILE.csv", help="Write each policy's fidelity and goodput over time."
    ),
]


def check_reports(reports: list[Path] | None, timeline: Path | None) -> None:
    for file in reports or ():
        check_output("--report", file, (*PAGE_SUFFIXES, ".csv", ".json"))
    if timeline:
        check_output("--timeline", timeline, (".csv",))
        if timeline.resolve() in (file.resolve() for file in reports or ()):
            raise InputError(f"--report and --timeline both name {timeline}")


def write_reports(
    reports: list[Path] | None, timeline: Path | None, result: ReplayResult, log: Log, config: Config
) -> None:
    for file in reports or ():
        match file.suffix.lower():
            case ".csv":
                _write(file, as_csv(score_rows(result)))
            case ".json":
                _write(file, replay_json(result, log))
            case _:
                _write(file, render_page(result, log, config))
    if timeline:
        _write(timeline, as_csv(timeline_rows(result)))


def _write(file: Path, text: str) -> None:
    write_output(file, text)
    print_note(f"wrote {file}")
