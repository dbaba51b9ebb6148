"""Recent results, so that a plan which differs a little from the last costs little.

A step's result depends only on its links and on the steps below it, and is kept under a hash of these. New
results overwrite the oldest that the plan in hand no longer needs.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import mixed
from apcd.core.kernels.records import Floats, Indices, Rows, new_rows
from apcd.core.models.grid.arrivals import Arrivals, Ending, Endings
from apcd.core.models.grid.pairs import PairRow
from apcd.core.models.grid.tries import GRID_ROWS, MOST_TRIES
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, Line
from apcd.core.physics.operations import light_s

_FEWEST_SLOTS, _MOST_SLOTS = 1024, 16384
"""At 7 kB each: enough for all that a short path's search evaluates, and for a plan of 1,000 links."""


class Delivered:
    pair: PairRow
    skew: float
    """Of its time."""
    passes: float
    """The chance of success of a try that its cut-off does not end."""


class Result:
    key: int
    until: int
    """The last step that needs it, counting the steps of all plans so far."""
    delivered: Delivered
    arrivals: Arrivals


class Counts:
    steps: int
    results: int


class Recent(NamedTuple):
    counts: Rows[Counts]
    slots: Indices
    """That of the last result for each remainder of a key."""
    results: Rows[Result]
    grids: Floats
    """Scratch, like ``endings``."""
    endings: Endings


@inlined
def bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@helper
def own_key(table: Table, words: Indices, line: Line, setting: float) -> int:
    """``words`` is the table as integers."""
    key = mixed(mixed(mixed(1, line.kind + 2), line.circuit), bits(setting))
    if line.kind == GENERATE:
        for word in words[line.start, :-1]:
            key = mixed(key, word)
        return key
    # Light times are rounded differently at each place on a path.
    key = mixed(key, bits(light_s(table, line.start, max(line.middle, line.start + 1))))
    return mixed(key, bits(light_s(table, line.middle, line.end)))


@helper
def slot_of(recent: Recent, key: int, step: int, until: int) -> tuple[int, bool]:
    """Where the result with this key belongs, or -1 if all are in use, and whether it is there already."""
    (counts, slots, results), entry = recent[:3], key % len(recent.slots)
    known, count = results[slots[entry]].key == key, counts[0]
    last = count.results + len(results)
    while not known and results[count.results % len(results)].until >= count.steps + step:
        count.results += 1
        if count.results == last:
            return -1, False
    if not known:
        slots[entry], count.results = count.results % len(results), count.results + 1
    result = results[slots[entry]]
    result.key, result.until = key, max(result.until, count.steps + until)
    return slots[entry], known


# By number of slots. Threads share them, so that checking a long plan finds what its search left.
_idle: defaultdict[int, list[Recent]] = defaultdict(list)


@contextmanager
def borrowed(steps: int, *, roomy: bool) -> Iterator[Recent]:
    """The last results for such a plan that no other thread is using. ``roomy`` ones hold all its steps."""
    slots = max(_FEWEST_SLOTS, 1 << (3 * steps).bit_length())
    if not roomy:  # A plan that cannot be kept whole would overwrite each result before its next use.
        slots = min(slots, _MOST_SLOTS) if steps < _MOST_SLOTS else _FEWEST_SLOTS
    try:
        recent = _idle[slots].pop()
    except IndexError:
        scratch = (np.empty((4, GRID_ROWS, 4)), new_rows(Ending, MOST_TRIES))
        recent = Recent(new_rows(Counts, 1), np.zeros(8 * slots, np.int64), new_rows(Result, slots), *scratch)
    recent.counts["steps"] += 1
    yield recent
    recent.counts["steps"] += steps
    _idle[slots].append(recent)


def forget() -> None:
    _idle.clear()
