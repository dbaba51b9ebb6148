"""The options of every command that reads logs."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING, Field, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from apcd.errors import InputError
from apcd.terminal import printable
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.log import Log, read_log
from apcd.tools.logs.text.options import LogOptions


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each field of its parameter ``log_options: LogOptions``."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {field.name: _value(field, arguments.pop(field.name)) for field in fields(LogOptions)}
        command(**arguments, log_options=LogOptions(**given))

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "log_options"]
    parameters = [*own, *map(_parameter, fields(LogOptions))]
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


def _parameter(field: Field[Any]) -> inspect.Parameter:
    option = typer.Option(
        "--" + field.name.replace("_", "-"), **field.metadata, rich_help_panel="Reading logs"
    )
    kind, default = (list[str] | None, None) if field.default is MISSING else (field.type, field.default)
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(field.name, keyword, default=default, annotation=Annotated[kind, option])


def _value(field: Field[Any], given: Any) -> Any:
    if field.default is not MISSING:
        return given
    pairs = {}
    for text in given or ():
        left, _, right = map(str.strip, text.rpartition("="))
        if not (left and right):
            raise InputError(f"--{field.name} must be {field.metadata['metavar']}, not {text!r}")
        pairs[left] = right
    return pairs
