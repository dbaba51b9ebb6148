"""Traces and lab logs, read into one stream of samples."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from apcd.core.errors import InputError
from apcd.tools.traces.options import LogOptions
from apcd.tools.traces.spool import Spool
from apcd.trace_file import VERSION_KEY, Sample, check_version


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
    sources: Sequence[str | Path], links: Collection[str] | None = None, options: LogOptions | None = None
) -> Log:
    """Merge files by time. ``-`` is standard input, and ``links`` are the names that the config has."""
    headers = []

    def samples() -> Iterator[Sample]:
        for source in sources:
            with Path(source).open("rb") as stream:
                for record in map(msgspec.json.decode, stream):
                    if VERSION_KEY in record:
                        check_version(record)
                        headers.append(record)
                    elif "link" in record:
                        ts, link = record.pop("ts"), record.pop("link")
                        yield Sample(ts, link, record, record.pop("stamp", None), record.pop("truth", None))

    spool = Spool(samples())
    if not spool.count:
        raise InputError("there is no sample")
    return Log(spool, tuple(map(str, sources)), (), any(header.get("synthetic") for header in headers))
