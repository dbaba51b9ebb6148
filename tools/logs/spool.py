"""Samples put in time order on disk, so that a log of any size and order needs little memory."""

import heapq
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from operator import attrgetter, sub

import msgspec

from apcd.trace_file import Sample

_SORTED_AT_ONCE = 32768
_BLOCK = 256
_STAND_ALONE = frozenset(("f0_sd", "counts", "heralds", "alpha"))

_time_of = attrgetter("ts")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Sample]).decode

_Place = tuple[int, int]


class Spool:
    """Sorts its samples at once, keeping the order of equal times. Can be iterated often, and pickled.

    The sorted samples pass through ``settle`` once.
    """

    def __init__(
        self, samples: Iterable[Sample], settle: Callable[[Iterable[Sample]], Iterable[Sample]]
    ) -> None:
        self._open()
        self.count = 0
        self.start = self.end = 0.0
        self.longest_gap = (0.0, 0.0)
        self._places: list[_Place] = []
        merged = heapq.merge(*map(self._read, self._sorted_runs(samples)), key=_time_of)
        for block in _batches(settle(join_simultaneous(merged)), _BLOCK):
            self._places.append(self._write(_encode(block)))
            self._measure(list(map(_time_of, block)))

    def __iter__(self) -> Iterator[Sample]:
        return self._read(self._places)

    def __getstate__(self) -> tuple[dict[str, object], list[bytes]]:
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return public, [self._block(place) for place in self._places]

    def __setstate__(self, state: tuple[dict[str, object], list[bytes]]) -> None:
        public, blocks = state
        vars(self).update(public)
        self._open()
        self._places = [self._write(block) for block in blocks]

    def _measure(self, times: list[float]) -> None:
        if not self.count:
            self.start = self.end = times[0]
        gap, start = max(zip(map(sub, times, [self.end, *times]), [self.end, *times], strict=False))
        if gap > self.longest_gap[1] - self.longest_gap[0]:
            self.longest_gap = (start, start + gap)
        self.end = times[-1]
        self.count += len(times)

    def _open(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="apcd-")  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def _sorted_runs(self, samples: Iterable[Sample]) -> list[list[_Place]]:
        runs: list[list[_Place]] = []
        latest = float("inf")
        for batch in _batches(samples, _SORTED_AT_ONCE):
            batch.sort(key=_time_of)
            if batch[0].ts < latest:
                runs.append([])
            runs[-1] += [self._write(_encode(block)) for block in _batches(batch, _BLOCK)]
            latest = batch[-1].ts
        return runs

    def _write(self, block: bytes) -> _Place:
        self._file.seek(self._size)
        self._size += self._file.write(block)
        return self._size - len(block), len(block)

    def _block(self, place: _Place) -> bytes:
        with self._lock:
            self._file.seek(place[0])
            return self._file.read(place[1])

    def _read(self, places: list[_Place]) -> Iterator[Sample]:
        return chain.from_iterable(_decode(self._block(place)) for place in places)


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
        and not ("f0" in joined and "bell" in joined)
    )


def _batches(samples: Iterable[Sample], size: int) -> Iterator[list[Sample]]:
    remaining = iter(samples)
    while batch := list(islice(remaining, size)):
        yield batch
