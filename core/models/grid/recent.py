"""Recent results, so that a plan which differs a little from the last costs little.

A step's result depends only on its links and on the steps below it, and is kept under a hash of these. New
results overwrite the oldest.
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

_FEWEST_SLOTS = 1024
"""Enough for all that a search of a short path evaluates, at 4 kB each."""


class Delivered:
    pair: PairRow
    skew: float
    """Of its time."""
    passes: float
    """The chance of success of a try that its cut-off does not end."""


class Result:
    delivered: Delivered
    arrivals: Arrivals


class Entry:
    key: int
    serial: int


class Recent(NamedTuple):
    entries: Rows[Entry]
    """The last result for each remainder of a key. The last entry has the count of results."""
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
def slot_of(recent: Recent, key: int, oldest: int) -> tuple[int, bool]:
    """Where the result with this key belongs, and whether it is there already."""
    entry, count = recent.entries[key % (len(recent.entries) - 1)], recent.entries[-1]
    known = entry.key == key and entry.serial > oldest
    if not known:
        count.serial += 1
        entry.key, entry.serial = key, count.serial
    return entry.serial % len(recent.results), known


# By number of slots. Threads share them, so that checking a long plan finds what its search left.
_idle: defaultdict[int, list[Recent]] = defaultdict(list)


@contextmanager
def borrowed(steps: int) -> Iterator[Recent]:
    """The last results that have room for such a plan, and that no other thread is using."""
    slots = max(_FEWEST_SLOTS, 1 << (7 * steps // 2).bit_length())
    try:
        recent = _idle[slots].pop()
    except IndexError:
        scratch = (np.empty((4, GRID_ROWS, 4)), new_rows(Ending, MOST_TRIES))
        recent = Recent(new_rows(Entry, 8 * slots), new_rows(Result, slots), *scratch)
        recent.entries["serial"][-1] = slots
    yield recent
    _idle[slots].append(recent)


def forget() -> None:
    _idle.clear()
