"""``apcd status``"""

import contextlib
import time
from collections.abc import Callable
from typing import Annotated

import typer
from rich.console import RenderableType
from rich.live import Live
from rich.text import Text

from apcd.commands.bus_options import with_bus
from apcd.commands.following import say_json
from apcd.commands.status_view import history_view, status_view
from apcd.errors import InputError
from apcd.protocol import Bus, ControlClient, NoAnswerError
from apcd.protocol.wire.replies import Change, Status
from apcd.terminal import console, print_json, printable, warn

_Report = Status | tuple[Change, ...]


@with_bus
def command(
    bus: Bus,
    path: Annotated[str | None, typer.Argument(help="With --history: only this path.")] = None,
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Keep it up to date until Ctrl-C.")] = False,
    history: Annotated[bool, typer.Option("--history", help="Show plan changes and their reasons.")] = False,
    limit: Annotated[int, typer.Option(min=1, max=10_000, help="How many changes.")] = 50,
    every: Annotated[float, typer.Option(min=0.05, max=3600, help="Seconds between updates.")] = 1.0,
    as_json: Annotated[bool, typer.Option("--json", help="With --watch, one line for each update.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if there is a problem.")] = False,
) -> None:
    """Show a daemon's problems, plans, links and agents."""
    if path is not None and not history:
        raise InputError("a path selects from the history: add --history")
    if check and (watch or history):
        raise InputError("--check looks at the status once: drop --watch and --history")
    with ControlClient(bus) as control:

        def fetch() -> _Report:
            if not history:
                return control.status()
            page = control.history_page(path, limit)
            if page.earlier and not watch:
                warn("there are earlier changes: raise --limit, or use apcd timeline --changes")
            return page.changes

        report = fetch()
        if watch:
            with contextlib.suppress(KeyboardInterrupt):
                if as_json:
                    _watch_json(fetch, every)
                else:
                    _watch(lambda: _view(fetch(), control), every)
        elif as_json:
            print_json(report)
        else:
            console().print(_view(report, control))
    if check and isinstance(report, Status) and report.problems:
        raise typer.Exit(1)


def _view(report: _Report, control: ControlClient) -> RenderableType:
    if not isinstance(report, Status):
        return history_view(report)
    # A snapshot would wait for a path that has no plan yet.
    return status_view(report, control.snapshot(path.path for path in report.paths if path.version))


def _watch(look: Callable[[], RenderableType], every_s: float) -> None:
    screen = console()
    with Live(console=screen, auto_refresh=False) if screen.is_terminal else contextlib.nullcontext() as live:
        while True:
            try:
                view = look()
            except NoAnswerError as error:
                view = Text(printable(str(error)), style="red")
            if live:
                live.update(view, refresh=True)
            else:
                screen.print(view, "")
            time.sleep(every_s)


def _watch_json(fetch: Callable[[], _Report], every_s: float) -> None:
    while True:
        try:
            if not say_json(fetch()):
                return
        except NoAnswerError as error:
            warn(str(error))
        time.sleep(every_s)
