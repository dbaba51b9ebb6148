"""Traces and lab logs, read into one stream of samples."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from apcd.core.validation.errors import InputError
from apcd.tables import located
from apcd.tools.logs.columns.outages import LinkStates
from apcd.tools.logs.columns.rows import NoRowsYet
from apcd.tools.logs.reader import Reader
from apcd.tools.logs.spool import Spool
from apcd.tools.logs.text.dates import format_time
from apcd.tools.logs.text.lines import TextFile, open_binary
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions
from apcd.trace_file import Sample

_SUSPECT_GAP_S = 7 * 86400


@dataclass(frozen=True)
class Log:
    """Checked samples in time order. They stay on disk, and can be iterated any number of times."""

    samples: Spool
    sources: tuple[str, ...]
    notes: tuple[str, ...]
    """What was skipped or assumed, for the user to read."""
    synthetic: bool

    def __iter__(self) -> Iterator[Sample]:
        return iter(self.samples)

    def __len__(self) -> int:
        return self.samples.count

    @property
    def start(self) -> float:
        return self.samples.start

    @property
    def end(self) -> float:
        return self.samples.end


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
        texts = [TextFile(_rereadable(s, stack), name_of(s), options.encoding, progress) for s in sources]
        unsorted = chain.from_iterable(_samples(reader, text, notes, len(texts)) for text in texts)
        try:
            samples = Spool(unsorted, LinkStates().settled)
        except OSError as error:
            raise InputError(
                f"cannot sort the samples in {tempfile.gettempdir()}: {error.strerror}"
            ) from None
    names = tuple(text.name for text in texts)
    if not (samples.count and reader.has_metrics):
        raise InputError("\n".join([f"{', '.join(names)}: no sample could be read", *notes.summary()]))
    reader.headings.check_options_were_used()
    return Log(samples, names, (*notes.summary(), *_suspect_gap(samples)), reader.synthetic)


def is_pipe(source: Path) -> bool:
    if str(source) == "-":
        return not sys.stdin.seekable()
    return source.is_fifo() or source.is_char_device()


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


def _samples(reader: Reader, text: TextFile, notes: Notes, files: int) -> Iterator[Sample]:
    """Among several files, one that has only just been begun is no error."""
    try:
        yield from reader.samples(text)
    except NoRowsYet as error:
        if files == 1:
            raise
        notes.lose("the file", str(error).removeprefix(f"{text.name}: "))


def _rereadable(source: str | Path, stack: ExitStack) -> Path:
    """The file itself, or a copy of what a pipe holds."""
    path = Path(source)
    if str(source) != "-" and not is_pipe(path):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="apcd-"))) / "pipe"
    with located(name_of(source)), copy.open("wb") as target:
        shutil.copyfileobj(
            sys.stdin.buffer if str(source) == "-" else stack.enter_context(open_binary(path)), target
        )
    return copy


def _suspect_gap(samples: Spool) -> Iterator[str]:
    """One row from an unset clock would make its values count for years."""
    start, end = samples.longest_gap
    if samples.count > 2 and end - start > max(_SUSPECT_GAP_S, 0.9 * (samples.end - samples.start)):
        yield (
            f"nearly all of the time is one gap, from {format_time(start)} to {format_time(end)}, "
            "in which the earlier values hold: is a time wrong?"
        )
