"""``apcd timeline``"""

import sqlite3
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import RenderableType

from apcd.commands.bus_options import with_bus
from apcd.commands.control import seconds_of
from apcd.commands.render import Row, table
from apcd.commands.status_view import history_view, lasted
from apcd.errors import ApcdError, InputError
from apcd.protocol import Bus, ControlClient, NoAnswerError
from apcd.protocol.wire.replies import Change
from apcd.protocol.wire.requests import GetTimeline
from apcd.protocol.wire.timeline import LinkPoint, PathPoint, Timeline
from apcd.terminal import console, format_duration, local_time, print_json

_ROWS = 24  # Of a path or a link: a screenful.


@with_bus
def command(
    bus: Bus,
    since: Annotated[str, typer.Option(help="How far back, like 90m, 12h or 30d.")] = "24h",
    path: Annotated[str | None, typer.Option(help="Only this path, with its fidelity over time.")] = None,
    link: Annotated[str | None, typer.Option(help="Only this link, with its values over time.")] = None,
    changes: Annotated[bool, typer.Option("--changes", help="List every change of plan instead.")] = False,
    state: Annotated[Path | None, typer.Option(help="Read this state folder, if the daemon is down.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="With every point.")] = False,
) -> None:
    """Show what has happened: pairs, confirmed time, outages with their causes, and problems."""
    window_s, points = seconds_of("--since", since), 400 if as_json else _ROWS
    if changes and (state or link):
        raise InputError("--changes asks a running daemon about its paths: drop --state and --link")
    with ControlClient(bus) as control:
        try:
            if changes:
                listed = _changes(control, path, time.time() - window_s)
                return print_json(listed) if as_json else console().print(history_view(listed))
            if state:
                record = _stored(state, GetTimeline(window_s=window_s, path=path, link=link, points=points))
            else:
                record = control.timeline(window_s, path=path, link=link, points=points)
        except NoAnswerError as error:
            raise ApcdError(f"{error}\nIf it is down, --state FOLDER reads its record.") from None
    return print_json(record) if as_json else console().print(*_parts(record, path, link), sep="\n")


def _changes(control: ControlClient, path: str | None, since_ts: float) -> list[Change]:
    page = control.history_page(path, 1000)
    changes = page.changes
    while page.earlier and changes[0].ts >= since_ts:
        page = control.history_page(path, 1000, page.earlier)
        changes = page.changes + changes
    return [one for one in changes if one.ts >= since_ts]


def _stored(folder: Path, request: GetTimeline) -> Timeline:
    from apcd.daemon.state.timeline import FILE_NAME, read

    try:
        return read(folder / FILE_NAME, request, time.time(), is_live=False)
    except sqlite3.Error as error:
        raise ApcdError(f"{folder / FILE_NAME} cannot be read: {error}") from None


def _parts(record: Timeline, path: str | None, link: str | None) -> Iterator[RenderableType]:
    since, until = record.since_ts, record.until_ts
    causes: dict[str, Counter[str]] = defaultdict(Counter)
    for one in record.outages:
        causes[one.subject][one.text] += round(min(one.end_ts or until, until) - max(one.start_ts, since))
    sums = [
        (
            one.path,
            f"{one.pairs:,}",
            *map(format_duration, (one.confirmed_s, one.unconfirmed_s, one.outage_s)),
            " ".join(cause for cause, _ in causes[one.path].most_common(1)),
        )
        for one in sorted(record.paths, key=lambda one: -one.outage_s)
    ]
    periods = {"Outages": record.outages, "Stops of the daemon": record.stops, "Problems": record.problems}
    if link and not path:
        del periods["Outages"]  # Only paths have them.
    counts = ", ".join(f"{title.lower()}: {len(own) or 'none'}" for title, own in periods.items())
    yield f"From {local_time(since)} to {local_time(until)}. {counts.capitalize()}."
    if record.left_out:
        yield f"That leaves out {record.left_out:,} shorter ones: choose a path, or a shorter time."
    tables: list[tuple[str, str, list[Row]]] = [
        ("Paths", "path,>pairs,>target confirmed,>unconfirmed,>out,main cause", list(sums)),
        (
            "Over time",
            "from,>pairs,>predicted,>worst,>measured,>worst,verdict,>out",
            [_path_row(point) for one in record.paths if path for point in one.points],
        ),
        (
            "Believed",
            "from,>f0,>worst,>loss_db,>worst,>down",
            [_link_row(point) for point in record.links.get(link or "", ())],
        ),
    ]
    for title, own in periods.items():
        whose = "{0.subject}: {0.text}" if title == "Outages" else "{0.text}"
        rows: list[Row] = [(local_time(one.start_ts), lasted(one, until), whose.format(one)) for one in own]
        tables.append((title, "from,>for,what", rows))
    for title, headings, rows in tables:
        if rows:
            yield from ("", table(headings.split(","), rows, title))


def _path_row(one: PathPoint) -> Row:
    fidelities = (one.predicted, one.predicted_worst, one.measured, one.measured_worst)
    figures = ("-" if value is None else f"{value:.4f}" for value in fidelities)
    return (local_time(one.ts), f"{one.pairs:,}", *figures, one.verdict or "-", format_duration(one.outage_s))


def _link_row(one: LinkPoint) -> Row:
    figures = (f"{values[key]:.4g}" for key in ("f0", "loss_db") for values in (one.believed, one.worst))
    return (local_time(one.ts), *figures, format_duration(one.down_s))
