"""Logs read while they are being written."""

import sys
import time
from collections.abc import Callable, Collection
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

from apcd.core.validation.errors import InputError
from apcd.tables import located
from apcd.tools.logs.columns.outages import LinkStates
from apcd.tools.logs.log import is_pipe, name_of
from apcd.tools.logs.news import News
from apcd.tools.logs.reader import Reader
from apcd.tools.logs.text.lines import open_binary
from apcd.tools.logs.text.live import GrowingFile, Pipe
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions
from apcd.trace_file import Sample

_POLL_S = 0.1


def follow(
    source: Path,
    links: Collection[str] | None,
    options: LogOptions,
    notes: Notes,
    deliver: Callable[[Sample], None],
    pause: Callable[[], None] = lambda: time.sleep(_POLL_S),
) -> None:
    """Deliver the samples of a pipe until it closes, or those of a file for ever.

    Of what a file already holds, only the newest values of each link are delivered.
    ``pause`` is called between two looks at a file.
    """
    reader = Reader(links, options, notes)
    if str(source) != "-" and not is_pipe(source):
        news = News(deliver)

        def idle() -> None:
            news.reached_end()
            pause()

        for sample in reader.samples(GrowingFile(source, options.encoding, idle, news.start_again)):
            news.take(sample)
        return
    with located(source):
        opened = nullcontext(cast(Any, sys.stdin.buffer)) if str(source) == "-" else open_binary(source)
    latest: dict[str, float] = {}
    with opened as stream:
        for sample in LinkStates().settled(reader.samples(Pipe(stream, name_of(source), options.encoding))):
            if sample.ts < latest.get(sample.link, sample.ts):
                notes.remark("the rows are out of order, and are sent as they come: a file would be sorted")
            latest[sample.link] = sample.ts
            deliver(sample)
    if not (latest and reader.has_metrics):
        raise InputError(f"{name_of(source)}: no sample could be read")
