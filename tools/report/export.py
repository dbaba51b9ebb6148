"""A replay's result as CSV and JSON."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import msgspec

from apcd.terminal import printable
from apcd.tools.logs.log import Log
from apcd.tools.logs.text.dates import format_time
from apcd.tools.replay.bins import Bins
from apcd.tools.replay.result import SCORE_COLUMNS, ReplayResult

EXPORT_VERSION = 1
VERSION_KEY = "apcd_export"

Row = Mapping[str, object]
"""Its first key is ``path``."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def score_rows(result: ReplayResult) -> Iterator[Row]:
    for name, request in result.requests.items():
        for policy, score in request.scores.items():
            yield {"path": name, "policy": policy, **{key: getattr(score, key) for key in SCORE_COLUMNS}}


def timeline_rows(result: ReplayResult) -> Iterator[Row]:
    starts = [round(ts, 6) for ts in Bins(result.start, result.end, result.bins).starts]
    times = [{"time": format_time(ts), "ts": ts} for ts in starts]
    for name, request in result.requests.items():
        for policy, score in request.scores.items():
            columns = msgspec.structs.asdict(score.timeline)
            for time, *values in zip(times, *columns.values(), strict=True):
                yield {"path": name, "policy": policy, **time, **dict(zip(columns, values, strict=True))}


def replay_json(result: ReplayResult, log: Log) -> str:
    document = msgspec.structs.asdict(result)
    document["paths"] = document.pop("requests")
    sources, notes = ([printable(text) for text in texts] for texts in (log.sources, log.notes))
    return as_json(sources=sources, synthetic=log.synthetic, notes=notes, network=result.network, **document)


def as_json(**document: object) -> str:
    return msgspec.json.encode({VERSION_KEY: EXPORT_VERSION, **document}).decode() + "\n"


def as_csv(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    remaining = iter(rows)
    if first := next(remaining, None):
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, first))
        writer.writerows(map(_cell, row.values()) for row in chain([first], remaining))
    return text.getvalue()


def is_export(start: bytes) -> bool:
    """Whether a file that starts so was written by ``as_csv`` or ``as_json``."""
    return start.startswith((b"path,", f'{{"{VERSION_KEY}":'.encode()))


def _cell(value: object) -> object:
    """A spreadsheet would run a name such as ``=A1`` as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return msgspec.json.encode(value).decode() if isinstance(value, bool | list | tuple) else value
