"""The expected maximum of independent times of the form offset + slot × (a geometric number of tries)."""

import math

from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper

# The caller fills in the first three columns, a row for each time.
OFFSET_S, SLOT_S, SUCCESS, _RATE, _TRIES, _UNFINISHED, COLUMNS = range(7)

_LOG_NEGLIGIBLE = -28.0
_MOST_WORK = 300_000
_FEW = 8


@helper
def expected_maximum(times: Table) -> float:
    """Summed exactly, step by step, unless there are too many steps; then by quadrature."""
    steps, shared, slowest, slowest_mean = 0.0, 0.0, 0, 0.0
    for i in range(len(times)):
        times[i, _RATE] = -math.log1p(-min(times[i, SUCCESS], 1.0 - 1e-16))
        # Neighbours whose tries end at the same moments share their steps.
        if i > 0 and (
            times[i, SLOT_S] != times[i - 1, SLOT_S] or times[i, OFFSET_S] != times[i - 1, OFFSET_S]
        ):
            shared = 0.0
        needed = 1.0 - _LOG_NEGLIGIBLE / times[i, _RATE]
        steps, shared = steps + max(needed - shared, 0.0), max(shared, needed)
        mean = times[i, OFFSET_S] + times[i, SLOT_S] / times[i, SUCCESS]
        if mean > slowest_mean:
            slowest, slowest_mean = i, mean
    if len(times) == 1:
        return slowest_mean
    if steps * len(times) <= _MOST_WORK:
        return _summed(times)
    # Among a few, the slowest is most of the answer, and its mean is known. Among many it only adds steps.
    return slowest_mean + _beyond(times, slowest) if len(times) <= _FEW else _beyond(times, -1)


@helper
def _summed(times: Table) -> float:
    """The integral of P(some time is still running), which is a staircase."""
    for i in range(len(times)):
        times[i, _TRIES], times[i, _UNFINISHED] = 1.0, 1.0
    now = total = 0.0
    while True:
        all_done, soonest = 1.0, math.inf
        for i in range(len(times)):
            if times[i, _UNFINISHED] == 0.0:
                continue
            if times[i, OFFSET_S] + times[i, SLOT_S] * times[i, _TRIES] <= now:
                times[i, _UNFINISHED] *= 1.0 - times[i, SUCCESS]
                if -times[i, _RATE] * times[i, _TRIES] < _LOG_NEGLIGIBLE:
                    times[i, _UNFINISHED] = 0.0
                times[i, _TRIES] += 1.0
            all_done *= 1.0 - times[i, _UNFINISHED]
            soonest = min(soonest, times[i, OFFSET_S] + times[i, SLOT_S] * times[i, _TRIES])
        if soonest == math.inf:
            return total
        total += (1.0 - all_done) * (soonest - now)
        now = soonest


@helper
def _finished(times: Table, i: int, now: float) -> float:
    exponent = -times[i, _RATE] * max(math.floor((now - times[i, OFFSET_S]) / times[i, SLOT_S]), 0)
    return 1.0 if exponent < _LOG_NEGLIGIBLE else 1.0 - math.exp(exponent)


@helper
def _beyond(times: Table, slowest: int) -> float:
    """The integral of P(time ``slowest``, if not -1, is done but another is not), by the midpoint rule."""
    horizon = 0.0
    for i in range(len(times)):
        if i != slowest:
            tries = 1.0 + (14.0 + math.log(len(times))) / times[i, _RATE]
            horizon = max(horizon, times[i, OFFSET_S] + times[i, SLOT_S] * tries)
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
