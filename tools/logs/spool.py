"""Samples put in time order on disk, so that a log of any size and order needs little memory."""

import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from operator import attrgetter, itemgetter, sub
from typing import Any

import msgspec

from apcd.protocol.wire.messages import QBERS
from apcd.trace_file import Sample

_BLOCK = 256  # Samples in one statement. With one each, SQLite would take longer than reading the log.
_STAND_ALONE = frozenset(("f0_sd", "counts", "heralds", "alpha", "paused"))

_time_of = attrgetter("ts")
_encode = msgspec.msgpack.Encoder().encode
_decode_one = msgspec.msgpack.Decoder(Sample).decode
_decode = msgspec.msgpack.Decoder(list[Sample]).decode


class Spool:
    """Samples in the order given, in a temporary table. Can be iterated often, and pickled."""

    def __init__(self, samples: Iterable[Sample]) -> None:
        self.start = self.end = 0.0
        self.longest_gap = (0.0, 0.0)
        """Its length and its start."""
        self._count, self._is_sorted = 0, True
        self._store(map(self._packed, _blocks(samples)))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Sample]:
        return chain.from_iterable(map(_decode, self._stored()))

    def __getstate__(self) -> tuple[dict[str, Any], list[bytes]]:
        return vars(self) | {"_database": None}, list(self._stored())

    def __setstate__(self, state: tuple[dict[str, Any], list[bytes]]) -> None:
        vars(self).update(state[0])
        self._store(state[1])

    def sorted(self) -> Iterator[Sample]:
        """Equal times keep their order."""
        if self._is_sorted:
            yield from self
            return
        self._database.execute("CREATE TABLE samples (ts, sample)")
        for block in _blocks(self):
            packed = map(bytearray, map(_encode, block))  # Which sqlite3 takes faster than bytes.
            cells = list(chain.from_iterable(zip(map(_time_of, block), packed, strict=True)))
            self._database.execute(f"INSERT INTO samples VALUES {','.join(['(?, ?)'] * len(block))}", cells)
        rows = self._database.execute("SELECT sample FROM samples ORDER BY ts, rowid")
        yield from map(_decode_one, map(itemgetter(0), rows))

    def _packed(self, block: list[Sample]) -> bytes:
        if not self._count:
            self.start = self.end = block[0].ts
        times = [self.end, *map(_time_of, block)]
        gaps = list(map(sub, times[1:], times))
        self.longest_gap = max(self.longest_gap, (max(gaps), times[gaps.index(max(gaps))]))
        self._is_sorted &= min(gaps) >= 0
        self.end, self._count = times[-1], self._count + len(block)
        return _encode(block)

    def _store(self, blocks: Iterable[bytes]) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)  # A file that leaves no trace.
        weakref.finalize(self, self._database.close)
        self._database.execute("CREATE TABLE blocks (block)")
        self._database.executemany("INSERT INTO blocks VALUES (?)", zip(blocks))

    def _stored(self) -> Iterator[bytes]:
        for (block,) in self._database.execute("SELECT block FROM blocks ORDER BY rowid"):
            yield block


def join_simultaneous(samples: Iterable[Sample]) -> Iterator[Sample]:
    """Make one sample of what a link reported at one time over several rows or files."""
    latest: dict[str, Sample] = {}
    now = None
    for sample in samples:
        if sample.ts == now:
            earlier = latest.setdefault(sample.link, sample)
            if earlier is sample:
                continue
            if _agree(earlier, sample):
                earlier.values.update(sample.values)
                continue
        yield from latest.values()
        latest, now = {sample.link: sample}, sample.ts
    yield from latest.values()


def _agree(earlier: Sample, later: Sample) -> bool:
    joined = later.values | earlier.values
    return (
        (earlier.stamp, earlier.truth, earlier.kind) == (later.stamp, later.truth, later.kind)
        and later.kind != "path"
        and _STAND_ALONE.isdisjoint(joined)
        and later.values.items() <= joined.items()
        and ("f0" in joined) + ("bell" in joined) + any(key in joined for key in QBERS) <= 1
        and earlier.values.get("as_measured") == later.values.get("as_measured")
    )


def _blocks(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    remaining = iter(samples)
    return iter(lambda: list(islice(remaining, _BLOCK)), [])
