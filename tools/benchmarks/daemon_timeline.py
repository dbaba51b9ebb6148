"""The size of a month's timeline, and how soon it answers."""

import sqlite3
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from apcd.daemon.state.timeline import STEPS_KEPT, Look, PathLook, Span, read, write
from apcd.protocol.wire.requests import GetTimeline
from apcd.terminal import format_seconds
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import timed

_NOW, _MONTH_S = 1_800_000_009, 31 * 86_400


def month_of_timeline(size: int) -> Figure:
    """One synthetic look is copied to each step that a month leaves, since a month of looks takes hours."""
    paths = [PathLook(f"p{n}", 0.9, 0.93, 2, True, False, 9999, 999, 0.9321) for n in range(size)]
    links = [(f"l{n}", True, 0.97, 3.1, 1e-4, 1e-3, 2e-3, 1.1) for n in range(size)]
    with tempfile.TemporaryDirectory(prefix="apcd-") as folder:
        file = Path(folder) / "timeline"
        write(file, [Look(_NOW, 1.1, paths, links)], [], Span(_NOW, "stop", "", ""), None)
        with closing(sqlite3.connect(file)) as database, database:
            for table in ("steps", "links", "paths"):
                columns = database.execute(f"PRAGMA table_info({table})").fetchall()
                moved = ", ".join(["step", "ts - ?2", *(one[1] for one in columns[2:])])
                copy = f"INSERT INTO {table} SELECT {moved} FROM {table} WHERE step = ?1 AND ts = ?3"
                for step, kept in STEPS_KEPT.items():
                    ages = range(min(_MONTH_S, (kept - 1) * step), 0, -step)
                    database.executemany(copy, [(step, age, _NOW // step * step) for age in ages])
            database.execute("UPDATE steps SET rowid = ts * 100000 + step")  # As if written in order.
        views = [
            GetTimeline(window_s=age, path=one) for one in (None, "p7") for age in (3600, 86_400, _MONTH_S)
        ]
        times = [timed(partial(read, file, view, _NOW, is_live=True)) for view in views]
        return Figure(
            f"{size:,} links and paths: a month's timeline; an hour, a day and a month of all, then of one",
            f"{file.stat().st_size / 1e6:.0f} MB; {', '.join(map(format_seconds, times))}",
            "targets: 500 MB, and 1 s",
        )
