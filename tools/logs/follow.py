"""Logs read while they are being written."""

import time
from collections.abc import Callable, Collection
from pathlib import Path

from apcd.errors import InputError
from apcd.tools.logs.columns.outages import LinkStates
from apcd.tools.logs.log import is_pipe, name_of, open_pipe
from apcd.tools.logs.news import News
from apcd.tools.logs.reader import Reader
from apcd.tools.logs.text.lines import CHUNK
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
    reader, name = Reader(links, options, notes), name_of(source)
    if str(source) != "-" and not is_pipe(source):
        news = News(deliver)

        def idle() -> None:
            news.reached_end()
            pause()

        file = GrowingFile(source, name, options.encoding, idle=idle, restarted=news.start_again)
        for sample in reader.samples(file):
            news.take(sample)
        return
    with open_pipe(source) as stream:
        pipe = Pipe(source, name, options.encoding, chunks=iter(lambda: stream.read1(CHUNK), b""))
        for sample in LinkStates().settled(reader.samples(pipe)):
            deliver(sample)
    if not reader.has_metrics:
        raise InputError(f"{name}: no sample could be read")
