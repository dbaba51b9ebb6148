"""Traces and lab logs, read into one stream of samples."""

import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from apcd.errors import InputError
from apcd.tables import located
from apcd.tools.logs.columns.outages import LinkStates
from apcd.tools.logs.columns.rows import NoRowsYet
from apcd.tools.logs.reader import Reader
from apcd.tools.logs.spool import Spool, join_simultaneous
from apcd.tools.logs.text.dates import format_time
from apcd.tools.logs.text.lines import Text, open_binary
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions
from apcd.trace_file import Sample

_SUSPECT_GAP_S = 7 * 86400


class Log(Spool):
    """Checked samples in time order. They stay on disk, and can be iterated any number of times."""

    sources: tuple[str, ...]
    notes: tuple[str, ...]
    """What was skipped or assumed, for the user to read."""
    synthetic: bool


def read_log(
    sources: Sequence[str | Path],
    links: Collection[str] | None = None,
    options: LogOptions | None = None,
    progress: Callable[[int], None] | None = None,
) -> Log:
    """Merge files by time. ``-`` is standard input, and ``links`` are the names that the config has.

    ``progress`` is told of each further stretch of bytes read.
    """
    options = options or LogOptions()
    with ExitStack() as stack:
        notes = stack.enter_context(open_notes(options))
        reader = Reader(links, options, notes)
        texts = [Text(_rereadable(s, stack), name_of(s), options.encoding, progress) for s in sources]
        unsorted = chain.from_iterable(_samples(reader, text, notes, len(texts)) for text in texts)
        try:
            log = Log(LinkStates().settled(join_simultaneous(Spool(unsorted).sorted())))
        except sqlite3.OperationalError as error:
            raise InputError(f"cannot sort the samples in a temporary file (see TMPDIR): {error}") from None
    log.sources, log.synthetic = tuple(text.name for text in texts), reader.synthetic
    if not (log and reader.has_metrics):
        raise InputError("\n".join([f"{', '.join(log.sources)}: no sample could be read", *notes.summary()]))
    reader.headings.check_options_were_used()
    log.notes = (*notes.summary(), *_suspect_gap(log))
    return log


def is_pipe(source: Path) -> bool:
    if str(source) == "-":
        return not sys.stdin.seekable()
    return source.is_fifo() or source.is_char_device()


def open_pipe(source: Path) -> AbstractContextManager[Any]:
    with located(source):
        return nullcontext(sys.stdin.buffer) if str(source) == "-" else open_binary(source)


def name_of(source: str | Path) -> str:
    return "standard input" if str(source) == "-" else str(source)


@contextmanager
def open_notes(options: LogOptions, echo: Callable[[str], None] | None = None) -> Iterator[Notes]:
    with ExitStack() as stack:
        listing = None
        if options.skipped:
            try:
                listing = stack.enter_context(options.skipped.open("x", encoding="utf-8", errors="replace"))
            except OSError as error:
                raise InputError(f"--skipped: {options.skipped}: {error.strerror}") from None
        yield Notes(strict=options.strict, listing=listing, echo=echo)


def _samples(reader: Reader, text: Text, notes: Notes, files: int) -> Iterator[Sample]:
    """Among several files, one that has only just been begun is no error."""
    try:
        yield from reader.samples(text)
    except NoRowsYet as error:
        if files == 1:
            raise
        notes.lose("the file", str(error).removeprefix(f"{text.name}: "))


def _rereadable(source: str | Path, stack: ExitStack) -> Path:
    """The file itself, or a copy of what a pipe holds."""
    if str(source) != "-" and not is_pipe(Path(source)):
        return Path(source)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="apcd-"))) / "pipe"
    with open_pipe(Path(source)) as pipe, copy.open("wb") as target:
        shutil.copyfileobj(pipe, target)
    return copy


def _suspect_gap(log: Log) -> Iterator[str]:
    """One row from an unset clock would make its values count for years."""
    gap_s, start = log.longest_gap
    if len(log) > 2 and gap_s > max(_SUSPECT_GAP_S, 0.9 * (log.end - log.start)):
        yield (
            f"nearly all of the time is one gap, from {format_time(start)} to {format_time(start + gap_s)}, "
            "in which the earlier values hold: is a time wrong?"
        )
