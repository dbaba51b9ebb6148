"""The grid that thins a span's candidates to a frontier.

Candidates are binned by expense (the logarithm of time, or of raw pairs), and a cell holds the one with the
least error. Rounding the expense rather than the error matters: a pair that is thinned away leaves one as
good that is at most a bin slower, so thinning costs a little rate, not a whole further round.

There are two sets of bins. ERROR ranks by 1 − F. RESIDUE ranks by the error that one more round would leave,
which keeps pairs whose errors are lopsided: they look no better, but purify far better. Both are repeated for
each number of qubits left free at either end, since a frugal pair may be the only one that a later round can
use. On the whole path one more cell, the CHAMPION, holds the best pair that meets the target.

A cell's bar is the lowest score in it or in any cell with less expense and no fewer free qubits. Only a
candidate below the bar is worth having.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.evaluation.operational import PAIR_COLUMNS, Pair, store
from apcd.core.network.link import Bell
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import SWAP

ERROR, RESIDUE, CHAMPION = range(3)

MOST_BINS = 513

FREE_CLASSES = 3
"""0, 1, and 2 or more free qubits."""

# A candidate's row is its pair, then how it was made, then the roles for which it is on the frontier.
FREE_LEFT, FREE_RIGHT, KIND, SPLIT, FIRST, SECOND, CUTOFF_S, ROLES, COLUMNS = range(
    PAIR_COLUMNS, PAIR_COLUMNS + 9
)
IN_SPAN, AS_LEFT, AS_RIGHT, AS_CHAMPION = 1, 2, 4, 8

# The columns of a cell's mark. PLACE is its candidate's row among those harvested, or -1.
SCORE, BAR, PLACE, MARK_COLUMNS = range(4)

ROUGH_EXPENSE_ERROR = 0.05

# A score is the logarithm of an error, plus charges for expense. Within a bin, that prefers a pair near the
# efficient trade-off; across bins, it denies a place to a gain that is next to nothing.
_CHARGE_WITHIN_BIN = 0.25
_CHARGE_ACROSS_BINS = 0.01
_EAGER_CHARGE = 0.002
_DETECTED_SHARE = 0.15
_DETECTED_SHARE_BY_PAULI = 0.04


class Goal(NamedTuple):
    floor: float
    """Errors well below this are all alike."""
    least_expense: float
    bin_width: float
    bins: int
    """A multiple of 3. RESIDUE's bins are three times as wide, and there is room for three runs of them."""
    by_pauli: bool
    """Whether RESIDUE has a run for each Pauli error that may be the rarest: biases need to match."""
    cost_weight: float
    """0 to minimise time, 1 to minimise raw pairs."""
    target: float
    """Above 1 on a span that is not the whole path."""
    secret_key: bool
    eager: bool
    """Whether any gain in fidelity is wanted, since no plan is known to meet the target."""
    limit: float
    """The expense above which a pair cannot be part of the best plan."""


class Origin(NamedTuple):
    free_left: int
    free_right: int
    kind: int
    split: int
    first: int
    second: int


@inlined
def cells_per_class(bins: int) -> int:
    return 2 * bins + 1


@inlined
def _first_cell(goal: Goal, free_left: int, free_right: int) -> int:
    top = FREE_CLASSES - 1
    return (min(free_left, top) * FREE_CLASSES + min(free_right, top)) * cells_per_class(goal.bins)


@helper
def clear(marks: Table, goal: Goal) -> None:
    for cell in range(FREE_CLASSES * FREE_CLASSES * cells_per_class(goal.bins)):
        marks[cell, SCORE] = marks[cell, BAR] = math.inf


@inlined
def _log(value: float) -> float:
    """Increasing, and within 0.001 of the logarithm. The true one would take a third of the search's time."""
    bits = np.float64(value).view(np.int64)
    x = float(bits & (2**52 - 1)) * 2.0**-52
    return (float((bits >> 52) - 1023) + x * (1.42286 + x * (-0.58208 + x * 0.15922))) * math.log(2.0)


@inlined
def expense(cost_weight: float, seconds: float, raw_pairs: float) -> float:
    if cost_weight == 0.0:
        return _log(seconds)
    return cost_weight * _log(raw_pairs) + (1.0 - cost_weight) * _log(seconds)


@helper
def merit(secret_key: bool, state: Bell, spent: float) -> float:
    """The objective, lower being better, of a pair that has this ``expense``."""
    if not secret_key:
        return spent
    fraction = maps.secret_fraction(state)
    return spent - math.log(fraction) if fraction > 0.0 else math.inf


@inlined
def _place(goal: Goal, error: float, spent: float, bin_width: float, bins: int) -> tuple[int, float]:
    above = max(spent - goal.least_expense, 0.0)
    place = int(min(above * (1.0 / bin_width), bins - 1.0))
    charge = _CHARGE_ACROSS_BINS * above + _CHARGE_WITHIN_BIN * (above - place * bin_width)
    return place, _log(error + goal.floor) + (_EAGER_CHARGE * above if goal.eager else charge)


@inlined
def _places(goal: Goal, state: Bell, spent: float) -> tuple[tuple[int, int], tuple[float, float]]:
    """The cell within a class, and the score, under ERROR and RESIDUE."""
    error = max(1.0 - state[0], 0.0)
    least = max(min(state[1], state[2], state[3]), 0.0)
    share = _DETECTED_SHARE_BY_PAULI if goal.by_pauli else _DETECTED_SHARE
    # Scaled to equal the error of a Werner pair.
    residue = (least + share * (error - least)) * (3.0 / (1.0 + 2.0 * share))
    error_bin, error_score = _place(goal, error, spent, goal.bin_width, goal.bins)
    residue_bin, residue_score = _place(goal, residue, spent, 3.0 * goal.bin_width, goal.bins // 3)
    if goal.by_pauli:
        residue_bin += goal.bins // 3 * (0 if state[1] <= least else 1 if state[2] <= least else 2)
    return (error_bin, goal.bins + residue_bin), (error_score, residue_score)


@inlined
def is_promising(marks: Table, goal: Goal, origin: Origin, state: Bell, spent: float, doubt: float) -> bool:
    """Whether a candidate that is about this good would be below a bar. Its fidelity may be ``doubt`` low."""
    cell, score = _places(goal, state, spent)
    first = _first_cell(goal, origin.free_left, origin.free_right)
    if score[ERROR] < marks[first + cell[ERROR], BAR] or score[RESIDUE] < marks[first + cell[RESIDUE], BAR]:
        return True
    to_beat: float = marks[2 * goal.bins, BAR] + ROUGH_EXPENSE_ERROR
    if state[0] + doubt + 1e-12 < goal.target or spent >= to_beat:
        return False
    best_case = (state[0], max(state[1] - doubt, 0.0), state[2], max(state[3] - doubt, 0.0))
    return merit(goal.secret_key, best_case, spent) < to_beat


@helper
def admit(cells: Table, marks: Table, goal: Goal, origin: Origin, pair: Pair, cutoff_s: float) -> None:
    """Put a candidate in each cell whose bar it is below."""
    spent = expense(goal.cost_weight, pair.time.mean, pair.raw_pairs)
    binned, by_key = _places(goal, pair.state, spent)
    objective = merit(goal.secret_key, pair.state, spent) if pair.state[0] >= goal.target else math.inf
    offsets = (binned[ERROR], binned[RESIDUE], 2 * goal.bins)
    scores = (by_key[ERROR], by_key[RESIDUE], objective)
    for key in range(3):
        left, right = min(origin.free_left, FREE_CLASSES - 1), min(origin.free_right, FREE_CLASSES - 1)
        if key == CHAMPION:
            left = right = 0
        offset, score = offsets[key], scores[key]
        cell = _first_cell(goal, left, right) + offset
        # The margin keeps the simpler, earlier candidate when only rounding tells two apart.
        if not score < marks[cell, BAR] - 1e-12:
            continue
        store(cells, cell, pair)
        cells[cell, FREE_LEFT], cells[cell, FREE_RIGHT] = origin.free_left, origin.free_right
        cells[cell, KIND], cells[cell, SPLIT], cells[cell, CUTOFF_S] = origin.kind, origin.split, cutoff_s
        cells[cell, FIRST], cells[cell, SECOND] = origin.first, origin.second
        marks[cell, SCORE], marks[cell, PLACE] = score, -1.0
        run = goal.bins if key == ERROR else goal.bins // 3 if key == RESIDUE else 1
        end = (offset // run + 1) * run
        for fewer_left in range(left + 1):
            for fewer_right in range(right + 1):
                first = _first_cell(goal, fewer_left, fewer_right)
                for worse in range(first + offset, first + end):
                    if marks[worse, BAR] <= score:
                        break
                    marks[worse, BAR] = score


@helper
def _row_for(cells: Table, cell: int, rows: Table, fresh: int, count: int) -> int:
    """The row for a cell's candidate: the one that another cell just gave it, or else row ``count``."""
    for row in range(fresh, count):
        column = KIND
        while column < ROLES and rows[row, column] == cells[cell, column]:
            column += 1
        if column == ROLES:
            return row
    for column in range(ROLES):
        rows[count, column] = cells[cell, column]
    rows[count, ROLES] = 0.0
    return count


@helper
def harvest(cells: Table, marks: Table, goal: Goal, rows: Table, count: int) -> int:
    """Append the frontier's new candidates to ``rows``, set every row's roles, and return the new count."""
    fresh = count
    for row in range(count):
        rows[row, ROLES] = 0.0
    size = cells_per_class(goal.bins)
    for left in range(FREE_CLASSES):
        for right in range(FREE_CLASSES):
            for offset in range(size):
                cell = _first_cell(goal, left, right) + offset
                score = marks[cell, SCORE]
                if score == math.inf or score > marks[cell, BAR]:
                    continue
                if marks[cell, PLACE] < 0.0:
                    marks[cell, PLACE] = _row_for(cells, cell, rows, fresh, count)
                    count = max(count, int(marks[cell, PLACE]) + 1)
                roles = AS_CHAMPION if offset == size - 1 else IN_SPAN
                # In a swap, the qubits at the inner end are no longer of interest.
                if score <= marks[_first_cell(goal, left, 0) + offset, BAR]:
                    roles |= AS_LEFT
                if score <= marks[_first_cell(goal, 0, right) + offset, BAR]:
                    roles |= AS_RIGHT
                row = int(marks[cell, PLACE])
                rows[row, ROLES] = int(rows[row, ROLES]) | roles
    return count


@helper
def compact(rows: Table, count: int, moved_to: Indices) -> int:
    """Drop the rows that are neither on the frontier nor an input of one that is."""
    for row in range(count):
        moved_to[row] = -1
    for row in range(count - 1, -1, -1):
        if rows[row, ROLES] > 0.0 or moved_to[row] == 0:
            moved_to[row] = 0
            if rows[row, KIND] < SWAP:
                moved_to[int(rows[row, FIRST])] = moved_to[int(rows[row, SECOND])] = 0
    kept = 0
    for row in range(count):
        if moved_to[row] == 0:
            moved_to[row] = kept
            for column in range(COLUMNS):
                rows[kept, column] = rows[row, column]
            if rows[kept, KIND] < SWAP:
                rows[kept, FIRST] = moved_to[int(rows[kept, FIRST])]
                rows[kept, SECOND] = moved_to[int(rows[kept, SECOND])]
            kept += 1
    return kept
