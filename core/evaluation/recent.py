"""Recent results, so that a plan which differs a little from the last costs little.

A step's result depends only on its links and on the steps below it, and is kept under a hash of these. New
results overwrite the oldest.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from apcd.core.evaluation.arrivals import ROWS
from apcd.core.evaluation.pairs import PAIR_COLUMNS
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import GENERATE
from apcd.core.physics.operations import light_s
from apcd.core.physics.primitives import mixed
from apcd.core.plans.program import END, KIND, MIDDLE, START

SKEW, _COLUMNS = range(PAIR_COLUMNS, PAIR_COLUMNS + 2)
# The index has the last result for each remainder of a key, and the count of results in its last row.
KEY, SERIAL = range(2)
_FEWEST_SLOTS = 1024

Results = tuple[Indices, Table, Table]
"""The index, and each slot's pair and arrivals."""


@inlined
def bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@helper
def own_key(table: Table, line: Indices, setting: float) -> int:
    key, start, middle, end = mixed(line[KIND] + 1, bits(setting)), line[START], line[MIDDLE], line[END]
    if line[KIND] == GENERATE:
        for column in range(hw.COLUMNS):
            key = mixed(key, 0 if column == hw.LIGHT_FROM_START_S else bits(table[start, column]))
        return key
    # Light times are rounded differently at each place on a path.
    key = mixed(key, bits(light_s(table, start, max(middle, start + 1))))
    return mixed(key, bits(light_s(table, middle, end)))


@helper
def slot_of(index: Indices, key: int, oldest: int, slots: int) -> tuple[int, bool]:
    """Where the result with this key belongs, and whether it is there already."""
    place = key % (len(index) - 1)
    known = index[place, KEY] == key and index[place, SERIAL] > oldest
    if not known:
        index[-1, SERIAL] += 1
        index[place, KEY], index[place, SERIAL] = key, index[-1, SERIAL]
    return index[place, SERIAL] % slots, known


# By number of slots. Threads share them, so that checking a long plan finds what its search left.
_idle: defaultdict[int, list[Results]] = defaultdict(list)


@contextmanager
def borrowed(steps: int) -> Iterator[Results]:
    """The last results that have room for such a plan, and that no other thread is using."""
    slots = max(_FEWEST_SLOTS, 1 << (7 * steps // 2).bit_length())
    try:
        results = _idle[slots].pop()
    except IndexError:
        index = np.zeros((8 * slots, 2), dtype=np.int64)
        index[-1, SERIAL] = slots
        results = (index, np.empty((slots, _COLUMNS)), np.empty((slots, ROWS, 4)))
    yield results
    _idle[slots].append(results)


def forget() -> None:
    _idle.clear()
