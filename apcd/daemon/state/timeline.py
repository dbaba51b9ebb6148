"""The record of what happened. Blocking, and with all its arithmetic in SQLite, which frees the interpreter.

It has a file of its own, so that no plan waits for it and no start has to check it.
"""

import math
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import json

from apcd.errors import InputError, suggestion
from apcd.protocol.wire.requests import GetTimeline
from apcd.protocol.wire.timeline import LinkPoint, PathPoint, PathRecord, Period, Sums, Timeline

FILE_NAME = "timeline.sqlite3"
VERDICTS = ("missed", "unconfirmed", "confirmed")
METRICS = {"f0": min, "loss_db": max, "p1": max, "p2": max, "p_meas": max, "t2_s": min}
"""With what picks the worst. They are columns of users' files, so they do not follow the engine's list."""

STEPS_KEPT = {10: 370, 60: 130, 300: 300, 1800: 340, 10_800: 260, 86_400: 370}
"""Each look is added to a step of each length. They are kept by count, so a wrong clock erases nothing."""
_PERIODS_KEPT, _PERIODS_SHOWN, _POINTS_SHOWN = 200_000, 1000, 10_000  # About 50 MB, and replies of 2 MB.


class PathLook(NamedTuple):
    name: str
    target: float
    predicted: float | None
    verdict: int | None
    runs: bool
    outage: bool
    pairs: int = 0
    tests: int = 0
    measured: float | None = None


class Look(NamedTuple):
    """How things stood for the ``seconds`` up to ``ts``. A link has its name, ``up``, and the ``METRICS``."""

    ts: float
    seconds: float
    paths: list[PathLook]
    links: Sequence[tuple[object, ...]]


class Span(NamedTuple):
    """A ``Period``. ``about`` is a problem's, or "outage" or "stop". ``paths`` are those that it bears on."""

    start_ts: float
    about: str
    kind: str
    subject: str
    severity: str = "critical"
    text: str = ""
    paths: str = "[]"
    end_ts: float | None = None


# Each column: how its values combine, and what a look adds. Events count :once, though a look spans steps.
_PATHS = {
    "recorded_s": ("sum", ":s"),
    "target": ("max", "{target}"),
    "running_s": ("sum", ":s * ({predicted} NOT NULL)"),
    "predicted": ("sum", ":s * {predicted}"),
    "predicted_worst": ("min", "{predicted}"),
    "verdict": ("min", "{verdict}"),
    "confirmed_s": ("sum", ":s * ({runs} AND {verdict} IS 2)"),
    "unconfirmed_s": ("sum", ":s * ({runs} AND {verdict} IS NOT 2)"),
    "outage_s": ("sum", ":s * {outage}"),
    "pairs": ("sum", ":once * {pairs}"),
    "tests": ("sum", ":once * {tests}"),
    "measured": ("sum", ":once * {tests} * {measured}"),
    "measured_worst": ("min", "iif(:once, {measured}, NULL)"),
}
_LINKS = {
    "recorded_s": ("sum", ":s"),
    "down_s": ("sum", ":s * NOT {up}"),
    **{key: ("sum", f":s * {{{key}}}") for key in METRICS},
    **{f"{key}_worst": (worst.__name__, f"{{{key}}}") for key, worst in METRICS.items()},
}
_MERGED = {"sum": "{0} + excluded.{0}", "min": "min({0}, excluded.{0})", "max": "max({0}, excluded.{0})"}
_TABLES = {"paths": (_PATHS, PathLook._fields), "links": (_LINKS, ("name", "up", *METRICS))}
_POINTS = {
    "paths": f"""'target', target, 'predicted', predicted / running_s, 'predicted_worst', predicted_worst,
        'measured', min(measured / tests, 1), 'measured_worst', min(measured_worst, 1),
        'verdict', json_extract('{json.encode(VERDICTS).decode()}', '$[' || (verdict | 0) || ']'),
        'pairs', pairs | 0, {", ".join(f"'{key}', {key}" for key in Sums.__struct_fields__[1:])}""",
    "links": f"""'believed', json_object({", ".join(f"'{key}', {key} / recorded_s" for key in METRICS)}),
        'worst', json_object({", ".join(f"'{key}', {key}_worst" for key in METRICS)}), 'down_s', down_s""",
}
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS names (id INTEGER PRIMARY KEY, name TEXT, tab TEXT, UNIQUE (name, tab));
CREATE TABLE IF NOT EXISTS steps (step INT, ts INT, UNIQUE (step, ts));
CREATE TABLE IF NOT EXISTS spans ({", ".join(Span._fields)}, UNIQUE (start_ts, about, kind, subject));
CREATE UNIQUE INDEX IF NOT EXISTS one_cause ON spans (start_ts, subject) WHERE about = 'outage';
CREATE INDEX IF NOT EXISTS unended ON spans (about) WHERE end_ts IS NULL;
""" + "".join(
    f"""CREATE TABLE IF NOT EXISTS {table}
        (step INT, ts INT, id INT, {" REAL, ".join(columns)} REAL, PRIMARY KEY (step, ts, id)) WITHOUT ROWID;
    CREATE TRIGGER IF NOT EXISTS thin_{table} AFTER DELETE ON steps
        BEGIN DELETE FROM {table} WHERE step = old.step AND ts = old.ts; END;"""
    for table, (columns, _) in _TABLES.items()
)
_LAST_STOP = "about = 'stop' AND end_ts IS NULL"
"""Each write ends with a stop that has no end, so the record is whole wherever the daemon dies."""
_LAST_TS = f"(SELECT start_ts FROM spans WHERE {_LAST_STOP})"


def write(file: Path, looks: Iterable[Look], spans: list[Span], stop: Span, started_ts: float | None) -> None:
    """All of it, or none. A daemon's first write has ``started_ts``, and ends what the last one left open."""
    with closing(sqlite3.connect(file)) as database, database:
        database.executescript(f"PRAGMA synchronous = NORMAL; BEGIN; {_SCHEMA}")
        if started_ts is not None:
            ending = f"UPDATE spans SET end_ts = max(start_ts, {_LAST_TS}) WHERE end_ts IS NULL"
            database.execute(f"{ending} AND about != 'stop'")
            database.execute(f"UPDATE spans SET end_ts = max(start_ts, ?) WHERE {_LAST_STOP}", (started_ts,))
        database.execute(f"DELETE FROM spans WHERE {_LAST_STOP}")
        database.executemany("REPLACE INTO spans VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [*spans, stop])
        for look in looks:
            _add(database, look)
        for step, kept in STEPS_KEPT.items():
            thinned = "SELECT rowid FROM steps WHERE step = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?"
            database.execute(f"DELETE FROM steps WHERE rowid IN ({thinned})", (step, kept))
        database.execute(
            "DELETE FROM spans WHERE rowid <= (SELECT max(rowid) FROM spans) - ? AND end_ts NOT NULL",
            (_PERIODS_KEPT,),
        )


def _add(database: sqlite3.Connection, look: Look) -> None:
    began, finest = look.ts - look.seconds, min(STEPS_KEPT)
    steps = f"(SELECT value AS step, :ts / value * value AS ts FROM json_each('{list(STEPS_KEPT)}'))"
    for table, (columns, fields) in _TABLES.items():
        rows = json.encode(getattr(look, table)).decode()
        seen = {key: f"json_extract(value, '$[{place}]')" for place, key in enumerate(fields)}
        added = ", ".join(value.format_map(seen) for _, value in columns.values())
        merged = ", ".join(
            f"{key} = coalesce({_MERGED[how].format(key)}, {key}, excluded.{key})"
            for key, (how, _) in columns.items()
        )
        naming = f"INSERT OR IGNORE INTO names (name, tab) SELECT {seen['name']}, ? FROM json_each(?)"
        database.execute(naming, (table, rows))
        for ts in range(int(began // finest * finest), math.ceil(look.ts), finest):
            seconds = min(ts + finest, look.ts) - max(ts, began)
            database.execute(f"INSERT OR IGNORE INTO steps SELECT * FROM {steps}", {"ts": ts})
            database.execute(
                f"""WITH seen AS (SELECT names.id, {added} FROM json_each(:rows)
                    CROSS JOIN names ON name = {seen["name"]} AND tab = '{table}' LIMIT -1) -- Read it once.
                INSERT INTO {table} SELECT * FROM {steps} CROSS JOIN seen WHERE true
                ON CONFLICT (step, ts, id) DO UPDATE SET {merged}""",
                {"ts": ts, "rows": rows, "s": seconds, "once": ts + finest >= look.ts},
            )


def read(file: Path, asked: GetTimeline, now: float, *, is_live: bool) -> Timeline:
    """Unless the daemon ``is_live``, it has been stopped since its last write."""
    until, chosen = min(asked.until_ts or now, now), {"paths": asked.path, "links": asked.link}
    since, is_all = until - asked.window_s, asked.path is asked.link is None
    with closing(sqlite3.connect(f"{file.absolute().as_uri()}?mode=rw", uri=True)) as database:
        names: dict[str, dict[str, int]] = {"paths": {}, "links": {}}
        (listed,) = database.execute(
            "SELECT json_group_array(json_array(tab, name, id)) FROM names"
        ).fetchone()
        for table, name, number in json.decode(listed):
            names[table][name] = number
        for table, name in chosen.items():
            if name is not None and name not in names[table]:
                raise InputError(f"the record has no {table[:-1]} {name!r}{suggestion(name, names[table])}")
        points = min(asked.points, max(_POINTS_SHOWN // (sum(map(len, names.values())) * is_all or 1), 1))
        step = _step(database, since, asked.window_s / max(points / 2, 6))  # Six bound the widening.
        since, until = since // step * step, min(math.ceil(until / step) * step, now)
        step_s = step * max(math.ceil((until - since) / step / points), 1)
        given = {"step": step, "since": since, "until": until, "step_s": step_s, "is_all": is_all}
        found = {
            table: _points(database, table, given | {"id": names[table].get(name or "")})
            for table, name in chosen.items()
            if is_all or name is not None
        }
        path = asked.path and json.encode(asked.path).decode()
        periods, count = _periods(database, given | {"path": path, "link": asked.link, "is_live": is_live})
    sums = Sums.__struct_fields__
    return Timeline(
        since_ts=since,
        until_ts=until,
        step_s=step_s,
        paths=tuple(
            PathRecord(path=name, points=own, **{key: sum(getattr(one, key) for one in own) for key in sums})
            for name, own in found.get("paths", {}).items()
        ),
        links=found.get("links", {}),
        problems=tuple(one for about, one in periods if about not in ("outage", "stop")),
        outages=tuple(one for about, one in periods if about == "outage"),
        stops=tuple(one for about, one in periods if about == "stop"),
        left_out=count - len(periods),
    )


def _step(database: sqlite3.Connection, since: float, longest_s: float) -> int:
    """Of the lengths that still reach back so far, the longest that will do, as it has the fewest rows."""
    oldest = "SELECT step, ts, min(rowid), count(*) FROM steps GROUP BY step"
    thinned = {
        step for step, ts, _, count in database.execute(oldest) if count >= STEPS_KEPT[step] and ts > since
    }
    whole = [step for step in STEPS_KEPT if step not in thinned] or [max(STEPS_KEPT)]
    return max((step for step in whole if step <= longest_s), default=whole[0])


def _points(database: sqlite3.Connection, table: str, given: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    sums = ", ".join(f"{how}({key}) AS {key}" for key, (how, _) in _TABLES[table][0].items())
    query = f"""WITH sums AS (
        SELECT id, :since + CAST((ts - :since) / :step_s AS INT) * :step_s AS start, {sums}
        FROM steps CROSS JOIN {table} USING (step, ts)
        WHERE step = :step AND ts >= :since AND ts < :until {"" if given["is_all"] else "AND id = :id"}
        GROUP BY id, start)
    SELECT json_group_object(name, json(points)) FROM (
        SELECT name, json_group_array(json_object('ts', start, {_POINTS[table]})) AS points
        FROM sums JOIN names USING (id) GROUP BY name)"""
    kind = dict[str, list[PathPoint]] if table == "paths" else dict[str, list[LinkPoint]]
    found: dict[str, list[Any]] = json.decode(database.execute(query, given).fetchone()[0], type=kind)
    return {name: tuple(sorted(own, key=lambda one: one.ts)) for name, own in found.items()}


def _periods(database: sqlite3.Connection, given: dict[str, Any]) -> tuple[list[tuple[str, Period]], int]:
    """The longest, in the order of time, and how many there are."""
    end = f"iif(end_ts IS NULL AND NOT :is_live AND about != 'stop', max(start_ts, {_LAST_TS}), end_ts)"
    wanted = f"""FROM spans WHERE start_ts <= :until AND coalesce({end}, :until) >= :since
        AND NOT (:is_live AND {_LAST_STOP}) AND (:is_all OR about IN ('stop', 'daemon')
        OR instr(paths, :path) OR (about = 'link' AND subject = :link))"""
    rows = database.execute(
        f"""SELECT about, start_ts, {end} AS ended, kind, subject, severity, text {wanted}
        ORDER BY about != 'stop', start_ts - coalesce(ended, 1e11) LIMIT {_PERIODS_SHOWN}""",
        given,
    )
    periods = [
        (about, Period(**dict(zip(Period.__struct_fields__, row, strict=True)))) for about, *row in rows
    ]
    (count,) = database.execute(f"SELECT count(*) {wanted}", given).fetchone()
    return sorted(periods, key=lambda one: one[1].start_ts), count
