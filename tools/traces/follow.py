"""Logs read while they are being written. Each row is news when it comes, whatever time it bears."""

import sys
from collections.abc import Callable, Collection
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

from apcd.core.errors import InputError
from apcd.tables import located
from apcd.tools.traces.live_text import GrowingFile, Pipe
from apcd.tools.traces.log import is_pipe, name_of
from apcd.tools.traces.notes import Notes
from apcd.tools.traces.options import LogOptions
from apcd.tools.traces.reader import Reader
from apcd.tools.traces.text import open_binary
from apcd.trace_file import Sample


def follow(
    source: Path,
    links: Collection[str] | None,
    options: LogOptions,
    notes: Notes,
    deliver: Callable[[Sample], None],
) -> None:
    """Deliver the samples of a pipe until it closes, or those of a file for ever.

    Of what a file already holds, only the newest values of each link are delivered.
    """
    reader = Reader(links, options, notes)
    if str(source) != "-" and not is_pipe(source):
        backlog = _Backlog(deliver)
        for sample in reader.samples(GrowingFile(source, options.encoding, backlog.release)):
            backlog.take(sample)
        return
    with located(source):
        opened = nullcontext(cast(Any, sys.stdin.buffer)) if str(source) == "-" else open_binary(source)
    latest: dict[str, float] = {}
    with opened as stream:
        for sample in reader.samples(Pipe(stream, name_of(source), options.encoding)):
            if sample.ts < latest.get(sample.link, sample.ts):
                notes.remark("the rows are out of order, and are sent as they come: a file would be sorted")
            latest[sample.link] = sample.ts
            deliver(sample)
    if not latest:
        raise InputError(f"{name_of(source)}: no sample could be read")


class _Backlog:
    """Holds back the newest value of each metric until the end of the file is first reached."""

    def __init__(self, deliver: Callable[[Sample], None]) -> None:
        self._deliver = deliver
        self._newest: dict[str, dict[str, tuple[float, str, Any]]] = {}
        self._released = False

    def take(self, sample: Sample) -> None:
        if self._released:
            self._deliver(sample)
            return
        newest = self._newest.setdefault(sample.link, {})
        for key, value in sample.values.items():
            slot = "f0" if key == "bell" else key  # Each replaces the other.
            if slot not in newest or newest[slot][0] <= sample.ts:
                newest[slot] = (sample.ts, key, value)

    def release(self) -> None:
        newest, self._newest = self._newest, {}
        self._released |= bool(newest)
        for link, held in newest.items():
            values = {key: value for _, key, value in held.values()}
            self._deliver(Sample(max((ts for ts, _, _ in held.values()), default=0.0), link, values))
