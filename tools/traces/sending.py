"""Samples sent to a running daemon."""

import time
from collections.abc import Iterable, Iterator

from apcd.protocol import TelemetryPublisher
from apcd.trace_file import Sample

_LONGEST_T2_S = 1e300  # The wire has no infinity.


def paced(samples: Iterable[Sample], speed: float | None) -> Iterator[Sample]:
    """Each sample when it is due, at ``speed`` times the pace at which they were taken. None never waits."""
    origin = None
    for sample in samples:
        if speed is not None:
            origin = origin or (time.monotonic(), sample.ts)
            while (early := origin[0] + (sample.ts - origin[1]) / speed - time.monotonic()) > 0:
                time.sleep(min(early, 3600))
        yield sample


def send_sample(publisher: TelemetryPublisher, sample: Sample) -> None:
    """It goes with no time of its own, or the daemon would ignore an old log as late."""
    values = sample.values
    if values.get("t2_s", 0) > _LONGEST_T2_S:
        values = values | {"t2_s": _LONGEST_T2_S}
    if sample.kind != "path":  # A recorded report is of steps that this daemon never published.
        (publisher.send if sample.kind == "link" else publisher.send_node)(sample.link, **values)
