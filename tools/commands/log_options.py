"""The options of every command that reads logs."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from apcd.core.validation.errors import InputError
from apcd.terminal import printable
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.log import Log, read_log
from apcd.tools.logs.text.options import LogOptions

_Text = str | None
_Pairs = list[str] | None

_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "link": (_Text, "NAME", "The link, where the log names none."),
    "metric": (_Text, "METRIC", "What the columns hold, where they are named after links."),
    "map": (
        _Pairs,
        "COLUMN=MEANING",
        "What a column holds: METRIC, LINK/METRIC, time, link, metric, value, unit or ignore; or year, "
        "month, hour, minute, second, am_pm or zone. A metric is a telemetry key, qber, visibility, "
        "transmittance or key_rate. Repeatable.",
    ),
    "unit": (_Pairs, "COLUMN=UNIT", "The unit of a column or metric: %, fraction, dB, s, ms... Repeatable."),
    "rename": (_Pairs, "OLD=NEW", "The config's name for a link of the log. Repeatable."),
    "date_order": (_Text, "dmy|mdy|ymd", "How to read a date such as 01/02/03."),
    "time_format": (_Text, "FORMAT", "A strptime format for unusual times."),
    "timezone": (_Text, "ZONE", "Of times that name none: Europe/Berlin or +02:00. Default: UTC."),
    "interval": (float | None, "SECONDS", "Between the rows of a log that has no times."),
    "decimal": (_Text, "point|comma", "The decimal mark."),
    "separator": (_Text, "CHAR", "Between cells: a character, tab or space."),
    "encoding": (_Text, "NAME", "Such as cp1252."),
    "header": (_Text, "NAMES", "The column names, separated by commas, for a log that has none."),
    "strict": (bool, None, "Stop at the first row or column that would be skipped."),
    "skipped": (Path | None, "FILE", "List every skipped row and cell in this file."),
}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above. It takes them as one parameter, ``log_options: LogOptions``."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        given |= {name: _pairs(name, given[name]) for name in given if _OPTIONS[name][0] == _Pairs}
        command(**arguments, log_options=LogOptions(**given))

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "log_options"]
    parameters = [*own, *(_parameter(name, *details) for name, details in _OPTIONS.items())]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def load_log(sources: Sequence[str | Path], links: Collection[str] | None, options: LogOptions) -> Log:
    """``read_log`` for a command: shows progress, then says on stderr what was skipped or assumed."""
    size = sum(path.stat().st_size for path in map(Path, sources) if path.is_file())
    with progress_bar("Reading", size or None) as advance:
        log = read_log(sources, links, options, advance)
    for note in log.notes:
        print_note(note)
    return log


def print_note(note: str) -> None:
    print(f"apcd: {printable(note)}", file=sys.stderr, flush=True)


def _parameter(name: str, kind: Any, metavar: str | None, text: str) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading logs")
    default = False if kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def _pairs(name: str, given: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in given or ():
        left, equals, right = text.rpartition("=")
        if not (equals and left.strip() and right.strip()):
            raise InputError(f"--{name} must be {_OPTIONS[name][1]}, not {text!r}")
        pairs[left.strip()] = right.strip()
    return pairs
