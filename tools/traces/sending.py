"""Samples sent to a running daemon."""

import math
import time
from collections.abc import Iterable, Iterator

from apcd.protocol import TelemetryPublisher
from apcd.trace_file import Sample

_LONGEST_S = 1e300  # The wire has no infinity.
_FIRST_DATE = 6e8  # 1989. A log whose times all lie before it counts from its own start.


def paced(samples: Iterable[Sample], speed: float | None) -> Iterator[Sample]:
    """Each sample when it is due, at ``speed`` times the pace at which they were taken. None never waits."""
    origin = None
    for sample in samples:
        if speed is not None:
            origin = origin or (time.monotonic(), sample.ts)
            while (early := origin[0] + (sample.ts - origin[1]) / speed - time.monotonic()) > 0:
                time.sleep(min(early, 3600))
        yield sample


def send_sample(publisher: TelemetryPublisher, sample: Sample, ts: float | None = None) -> None:
    """Without ``ts``, it counts as measured now."""
    values = sample.values
    values = values | {key: _LONGEST_S for key in ("t1_s", "t2_s") if values.get(key, 0) > _LONGEST_S}
    # A recorded report is of steps that this daemon never published, and a pause is no telemetry.
    if sample.kind != "path" and "paused" not in values:
        (publisher.send if sample.kind == "link" else publisher.send_node)(sample.link, ts=ts, **values)


class Stamps:
    """The ``ts`` that each sample of a log goes with. ``end`` is its last time, if known in advance."""

    def __init__(self, end: float) -> None:
        self._end = end
        self._latest: dict[str, tuple[float, float]] = {}
        """By link, its last sample's time and stamp."""

    def of(self, sample: Sample) -> float | None:
        """Rows that share a time are stamped a hair apart, or the daemon would take them for repeats."""
        self._end = max(self._end, sample.ts)
        if self._end < _FIRST_DATE:
            return None
        ts = sample.ts if sample.stamp is None else sample.stamp
        before, stamp = self._latest.get(sample.link, (None, ts))
        stamp = math.nextafter(stamp, math.inf) if ts == before else ts
        self._latest[sample.link] = ts, stamp
        return stamp
