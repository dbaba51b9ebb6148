"""The expected maximum of independent times of the form offset + slot × (a geometric number of tries)."""

import math

from apcd.core.kernels.jit import helper
from apcd.core.kernels.records import Rows

_LOG_NEGLIGIBLE = -28.0  # A chance below 1e-12.
# Steps × times. The exact sum is slow beyond this, and its steps are fine enough to smooth.
_MOST_WORK = 300_000
_FEW = 8  # Among more times than this, the slowest is no longer most of the answer.


class Time:
    """The caller fills in the first three."""

    offset_s: float
    slot_s: float
    success: float
    rate: float
    tries: float
    unfinished: float


@helper
def expected_maximum(times: Rows[Time]) -> float:
    """Summed exactly, step by step, unless there are too many steps; then by quadrature."""
    steps, shared, slowest, slowest_mean = 0.0, 0.0, 0, 0.0
    for i in range(len(times)):
        times[i].rate = -math.log1p(-min(times[i].success, 1.0 - 1e-16))
        # Neighbours whose tries end at the same moments share their steps.
        if i > 0 and (times[i].slot_s != times[i - 1].slot_s or times[i].offset_s != times[i - 1].offset_s):
            shared = 0.0
        needed = 1.0 - _LOG_NEGLIGIBLE / times[i].rate
        steps, shared = steps + max(needed - shared, 0.0), max(shared, needed)
        mean = times[i].offset_s + times[i].slot_s / times[i].success
        if mean > slowest_mean:
            slowest, slowest_mean = i, mean
    if len(times) == 1:
        return slowest_mean
    if steps * len(times) <= _MOST_WORK:
        return _summed(times)
    # Among a few, the slowest is most of the answer, and its mean is known. Among many it only adds steps.
    return slowest_mean + _beyond(times, slowest) if len(times) <= _FEW else _beyond(times, -1)


@helper
def _summed(times: Rows[Time]) -> float:
    """The integral of P(some time is still running), which is a staircase."""
    for i in range(len(times)):
        times[i].tries, times[i].unfinished = 1.0, 1.0
    now = total = 0.0
    while True:
        all_done, soonest = 1.0, math.inf
        for i in range(len(times)):
            if times[i].unfinished == 0.0:
                continue
            if times[i].offset_s + times[i].slot_s * times[i].tries <= now:
                times[i].unfinished *= 1.0 - times[i].success
                if -times[i].rate * times[i].tries < _LOG_NEGLIGIBLE:
                    times[i].unfinished = 0.0
                times[i].tries += 1.0
            all_done *= 1.0 - times[i].unfinished
            soonest = min(soonest, times[i].offset_s + times[i].slot_s * times[i].tries)
        if soonest == math.inf:
            return total
        total += (1.0 - all_done) * (soonest - now)
        now = soonest


@helper
def _finished(times: Rows[Time], i: int, now: float) -> float:
    exponent = -times[i].rate * max(math.floor((now - times[i].offset_s) / times[i].slot_s), 0)
    return 1.0 if exponent < _LOG_NEGLIGIBLE else 1.0 - math.exp(exponent)


@helper
def _beyond(times: Rows[Time], slowest: int) -> float:
    """The integral of P(time ``slowest``, if not -1, is done but another is not), by the midpoint rule."""
    horizon = 0.0
    for i in range(len(times)):
        if i != slowest:
            tries = 1.0 + (14.0 + math.log(len(times))) / times[i].rate
            horizon = max(horizon, times[i].offset_s + times[i].slot_s * tries)
    points = min(max(50_000 // len(times), 64), 1024)
    total = 0.0
    for point in range(points):
        now = (point + 0.5) * horizon / points
        others = 1.0
        for i in range(len(times)):
            if i != slowest and others > 1e-9:
                others *= _finished(times, i, now)
        total += (_finished(times, slowest, now) if slowest >= 0 else 1.0) * (1.0 - others)
    return total * horizon / points
