"""The grid that thins a span's candidates to a frontier.

A candidate competes in one cell under each of four keys, and a cell holds the one with the lowest score.

| key | cells | score |
|---|---|---|
| ERROR | bins of log(1 − F + floor) | log of the time or cost, plus a charge for its place in the bin |
| RESIDUE | bins of the error that one more round would leave | the same |
| PEAK | one | the error, with a slight charge for time |
| CHAMPION | one, on the whole path only | the objective, if the target is met |

The floor spends the bins where the target needs them. RESIDUE keeps pairs whose errors are lopsided: they
look no better, but purify far better. The cells are repeated for each number of qubits left free at either
end, since a frugal pair may be the only one that a later round can use. A cell's bar is the lowest score in
it or in any cell with less error and no fewer free qubits; only a candidate below the bar is worth having.
"""

import math
from typing import NamedTuple

from apcd.core import physics
from apcd.core.hardware import Table
from apcd.core.kernels.jit import helper
from apcd.core.kernels.operational import PAIR_COLUMNS, Pair, store
from apcd.core.physics import Bell

ERROR, RESIDUE, PEAK, CHAMPION = range(4)

FREE_CLASSES = 3
"""0, 1, and 2 or more free qubits."""

# A candidate's row is its pair, then how it was made, then the roles for which it is on the frontier.
FREE_LEFT, FREE_RIGHT, KIND, SPLIT, FIRST, SECOND, CUTOFF_S, ROLES, COLUMNS = range(
    PAIR_COLUMNS, PAIR_COLUMNS + 9
)
IN_SPAN, AS_LEFT, AS_RIGHT, AS_CHAMPION = 1, 2, 4, 8

# The columns of a cell's mark. PLACE is its candidate's row among those harvested, or -1.
SCORE, BAR, PLACE = range(3)

_LOG_TIME_PER_LOG_ERROR = 1.0
_PEAK_CHARGE = 0.004
_DETECTED_SHARE = 0.15


class Goal(NamedTuple):
    floor: float
    bin_width: float
    bins: int
    cost_weight: float
    """0 to minimise time, 1 to minimise raw pairs."""
    target: float
    """Above 1 on a span that is not the whole path."""
    secret_key: bool
    limit: float
    """The expense above which a pair cannot be part of the best plan."""


class Origin(NamedTuple):
    free_left: int
    free_right: int
    kind: int
    split: int
    first: int
    second: int


@helper
def cells_per_class(bins: int) -> int:
    return 2 * bins + 2


@helper
def _first_cell(goal: Goal, free_left: int, free_right: int) -> int:
    top = FREE_CLASSES - 1
    return (min(free_left, top) * FREE_CLASSES + min(free_right, top)) * cells_per_class(goal.bins)


@helper
def expense(goal: Goal, seconds: float, raw_pairs: float) -> float:
    if goal.cost_weight == 0.0:
        return math.log(seconds)
    return goal.cost_weight * math.log(raw_pairs) + (1.0 - goal.cost_weight) * math.log(seconds)


@helper
def merit(goal: Goal, state: Bell, spent: float) -> float:
    """The objective, lower being better, of a pair that has this ``expense``."""
    if not goal.secret_key:
        return spent
    fraction = physics.secret_fraction(state)
    return spent - math.log(fraction) if fraction > 0.0 else math.inf


@helper
def _places(goal: Goal, state: Bell, spent: float, doubt: float) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The cell within a class, and the score, under each key. The fidelity may be ``doubt`` too low."""
    error = max(1.0 - state[0], 0.0)
    least = max(min(state[1], state[2], state[3]), 0.0)
    residue = (least + _DETECTED_SHARE * (error - least)) * 3.0 / (1.0 + 2.0 * _DETECTED_SHARE)
    by_error, by_residue = math.log(1.0 + error / goal.floor), math.log(1.0 + residue / goal.floor)
    error_bin = min(int(by_error / goal.bin_width), goal.bins - 1)
    residue_bin = min(int(by_residue / goal.bin_width), goal.bins - 1)
    objective = math.inf
    if state[0] + doubt >= goal.target:
        objective = merit(
            goal, (state[0], max(state[1] - doubt, 0.0), state[2], max(state[3] - doubt, 0.0)), spent
        )
        if doubt > 0.0:
            objective -= 0.03
    scores = (
        spent + _LOG_TIME_PER_LOG_ERROR * (by_error - error_bin * goal.bin_width),
        spent + _LOG_TIME_PER_LOG_ERROR * (by_residue - residue_bin * goal.bin_width),
        by_error + _PEAK_CHARGE * spent,
        objective,
    )
    return (error_bin, goal.bins + residue_bin, 2 * goal.bins, 2 * goal.bins + 1), scores


@helper
def is_promising(marks: Table, goal: Goal, origin: Origin, state: Bell, spent: float, doubt: float) -> bool:
    """Whether a candidate that is about this good would be below a bar."""
    cell, score = _places(goal, state, spent, doubt)
    first = _first_cell(goal, origin.free_left, origin.free_right)
    return bool(
        score[ERROR] < marks[first + cell[ERROR], BAR]
        or score[RESIDUE] < marks[first + cell[RESIDUE], BAR]
        or score[PEAK] < marks[first + cell[PEAK], BAR]
        or score[CHAMPION] < marks[cell[CHAMPION], BAR]
    )


@helper
def admit(cells: Table, marks: Table, goal: Goal, origin: Origin, pair: Pair, cutoff_s: float) -> None:
    """Put a candidate in each cell whose bar it is below."""
    offsets, scores = _places(goal, pair.state, expense(goal, pair.time.mean, pair.raw_pairs), 0.0)
    for key in range(4):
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
        end = (key + 1) * goal.bins if key <= RESIDUE else offset + 1
        for fewer_left in range(left + 1):
            for fewer_right in range(right + 1):
                first = _first_cell(goal, fewer_left, fewer_right)
                for worse in range(first + offset, first + end):
                    if marks[worse, BAR] <= score:
                        break
                    marks[worse, BAR] = score


@helper
def _place(cells: Table, cell: int, rows: Table, fresh: int, count: int) -> int:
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
                    marks[cell, PLACE] = _place(cells, cell, rows, fresh, count)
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
