"""The bins that thin a span's candidates to a frontier.

Candidates are binned by expense (the logarithm of time, or of raw pairs), and a cell holds the one with the
least error. Rounding the expense rather than the error matters: a pair that is thinned away leaves one as
good that is at most a bin slower, so thinning costs a little rate, not a whole further round.

There are two sets of bins. ERROR ranks by 1 − F. RESIDUE ranks by the error that one more round would leave,
which keeps pairs whose errors are lopsided: they look no better, but purify far better. Both are repeated for
each number of qubits left free at either end, since a frugal pair may be the only one that a later round can
use. On the whole path a third set of narrow bins holds the FINAL pairs, which are near the target.

A cell's bar is the lowest score in it or in any cell with less expense and no fewer free qubits. Only a
candidate below the bar is worth having.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.records import Indices, Rows
from apcd.core.models.grid.pairs import Pair, PairRow, store
from apcd.core.physics.lines import PURIFY
from apcd.protocol.plans import maps
from apcd.protocol.plans.maps import Bell

ERROR, RESIDUE, FINAL = range(3)

MOST_BINS = 513
"""Time grows with the square of the bins, and plans gain nothing that shows beyond a few hundred."""
FINAL_BINS = 256  # Narrow, since what thinning loses here is lost to the plan itself.

MOST_CLASSES = 5  # Of free qubits. Telling more apart gains nothing that shows.

# The bits of a candidate's roles: what it is on the frontier for.
IN_SPAN, AS_LEFT, AS_RIGHT, AS_FINAL = 1, 2, 4, 8

_WIDENING = 6.0  # In expense. Bins are four times as wide at 400 times the cheapest pair's time.
_NEAR_TARGET = 1.2
"""The factor between the target's error and a final pair's."""

# A score is the logarithm of an error, plus charges for expense. Within a bin, that prefers a pair near the
# efficient trade-off; across bins, it denies a place to a gain that is next to nothing.
_CHARGE_WITHIN_BIN = 0.25
_CHARGE_ACROSS_BINS = 0.01
_EAGER_CHARGE = 0.002  # Lower, since even a slight gain may be what meets the target.
_DETECTED_SHARE = 0.15  # What a round is taken to leave of the errors that it detects.
_DETECTED_SHARE_BY_PAULI = 0.04  # Less, since a pair then finds a partner with the same bias.


class Goal(NamedTuple):
    floor: float
    """Errors well below this matter little."""
    enough: float
    """Errors below this are all alike."""
    sides: int
    """The roles in which a longer span may use this one."""
    least_expense: float
    bin_width: float
    """That of the first bin."""
    bins: int
    """A multiple of 3. RESIDUE's bins are three times as wide, and there is room for three runs of them."""
    by_pauli: bool
    """Whether RESIDUE has a run for each Pauli error that may be the rarest: biases need to match."""
    finest: float
    """As in the pass, but higher where the bins are too wide to show so little."""
    classes: int
    """With 3, the bins are repeated for 0, 1, and 2 or more free qubits."""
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
    """How a candidate is made. ``first`` and ``second`` are rows of its span, or of a swap's sides."""

    kind: int
    circuit: int
    split: int
    first: int
    second: int
    stored: int
    free_left: int
    """The qubits that it leaves free at its left end."""
    free_right: int


class Candidate:
    pair: PairRow
    kind: int
    circuit: int
    split: int
    first: int
    second: int
    stored: int
    free_left: int
    free_right: int
    setting: float
    roles: int


class Mark:
    """Of a cell. Its candidate lies apart, so that the marks, which are read far more, fit the cache."""

    score: float
    bar: float
    row: int
    """That of its candidate among those harvested, or -1."""


Candidates = Rows[Candidate]
Marks = Rows[Mark]

CELLS = FINAL_BINS + MOST_CLASSES**2 * 2 * MOST_BINS


@inlined
def _first_cell(goal: Goal, free_left: int, free_right: int) -> int:
    top = goal.classes - 1
    return FINAL_BINS + (min(free_left, top) * goal.classes + min(free_right, top)) * 2 * goal.bins


@helper
def clear(marks: Marks, goal: Goal) -> None:
    for cell in range(FINAL_BINS if goal.sides else 0, FINAL_BINS + goal.classes**2 * 2 * goal.bins):
        marks[cell].score = marks[cell].bar = math.inf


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


@inlined
def position_of(goal: Goal, spent: float) -> tuple[float, float]:
    """In bins, and the width of the bins there. They widen, so that a fixed number of them has no end."""
    above = max(spent - goal.least_expense, 0.0)
    wider = 1.0 + above * (1.0 / _WIDENING)
    return min(above / (wider * goal.bin_width), goal.bins - 1e-6), wider * wider * goal.bin_width


@helper
def narrowest_bin(reach: float, bins: int) -> float:
    reach = max(reach, 1.5)
    return reach / (1.0 + reach / _WIDENING) / bins


@inlined
def _places(goal: Goal, state: Bell, spent: float) -> tuple[tuple[int, int], tuple[float, float]]:
    """The cell within a class, and the score, under ERROR and RESIDUE."""
    error = max(1.0 - state[0], 0.0)
    least = max(min(state[1], state[2], state[3]), 0.0)
    share = _DETECTED_SHARE_BY_PAULI if goal.by_pauli else _DETECTED_SHARE
    # Scaled to equal the error of a Werner pair.
    residue = (least + share * (error - least)) * (3.0 / (1.0 + 2.0 * share))
    position, width = position_of(goal, spent)
    error_bin, residue_bin = int(position), int(position * (1.0 / 3.0))
    across = (_EAGER_CHARGE if goal.eager else _CHARGE_ACROSS_BINS) * max(spent - goal.least_expense, 0.0)
    within = _CHARGE_WITHIN_BIN * min(width, 0.3) * (0.3 if goal.eager else 1.0)
    error_score = _log(max(error, goal.enough) + goal.floor) + across + within * (position - error_bin)
    residue_score = (
        _log(max(residue, goal.enough) + goal.floor) + across + within * (position - 3 * residue_bin)
    )
    if goal.by_pauli:
        residue_bin += goal.bins // 3 * (0 if state[1] <= least else 1 if state[2] <= least else 2)
    return (error_bin, goal.bins + residue_bin), (error_score, residue_score)


@helper
def _final_place(goal: Goal, state: Bell, spent: float) -> tuple[int, float]:
    place = position_of(goal, spent)[0] / goal.bins * FINAL_BINS
    score = max(1.0 - state[0], (1.0 - goal.target) / _NEAR_TARGET)
    if goal.secret_key:
        score = -maps.secret_fraction(state) if state[0] >= goal.target else score
    return int(place), score


@inlined
def _is_near_target(goal: Goal, state: Bell) -> bool:
    return 1.0 - state[0] <= (1.0 - goal.target) * _NEAR_TARGET + 1e-12


@inlined
def _roles(marks: Marks, goal: Goal, free_left: int, free_right: int, offset: int, score: float) -> int:
    """A round needs free qubits at both ends, and a side of a swap at its outer end."""
    free = min(free_left, free_right)
    roles = IN_SPAN if score <= marks[_first_cell(goal, free, free) + offset].bar else 0
    if (free_left > free and goal.sides & AS_LEFT) or roles:
        roles |= AS_LEFT if score <= marks[_first_cell(goal, free_left, 0) + offset].bar else 0
    if (free_right > free and goal.sides & AS_RIGHT) or roles:
        roles |= AS_RIGHT if score <= marks[_first_cell(goal, 0, free_right) + offset].bar else 0
    return roles


@inlined
def is_promising(
    marks: Marks, goal: Goal, free_left: int, free_right: int, state: Bell, spent: float
) -> bool:
    """Whether such a candidate would be below a bar."""
    cell, score = _places(goal, state, spent)
    for key in (ERROR, RESIDUE):
        if _roles(marks, goal, free_left, free_right, cell[key], score[key] + 1e-12):
            return True
    if not _is_near_target(goal, state):
        return False
    place, final_score = _final_place(goal, state, spent)
    return final_score < marks[place].bar


@helper
def _lower_bars(marks: Marks, start: int, stop: int, score: float) -> None:
    for worse in range(start, stop):
        if marks[worse].bar <= score:
            break
        marks[worse].bar = score


@helper
def admit(cells: Candidates, marks: Marks, goal: Goal, origin: Origin, pair: Pair, setting: float) -> None:
    """Put a candidate in each cell whose bar it is below."""
    spent = expense(goal.cost_weight, pair.mean_s, pair.raw_pairs)
    if not spent < goal.limit:
        return
    offsets, scores = _places(goal, pair.state, spent)
    left, right = min(origin.free_left, goal.classes - 1), min(origin.free_right, goal.classes - 1)
    for key in range(3 if _is_near_target(goal, pair.state) else 2):
        if key == FINAL:
            cell, score = _final_place(goal, pair.state, spent)
        else:
            cell, score = _first_cell(goal, left, right) + offsets[key], scores[key]
        # The margin keeps the simpler, earlier candidate when only rounding tells two apart.
        if not score < marks[cell].bar - 1e-12:
            continue
        write(cells[cell], origin, pair, setting)
        marks[cell].score, marks[cell].row = score, -1
        if key == FINAL:
            _lower_bars(marks, cell, FINAL_BINS, score)
            continue
        run = goal.bins if key == ERROR else goal.bins // 3
        for fewer_left in range(left + 1):
            for fewer_right in range(right + 1):
                first = _first_cell(goal, fewer_left, fewer_right)
                _lower_bars(marks, first + offsets[key], first + (offsets[key] // run + 1) * run, score)


@helper
def write(row: Candidate, origin: Origin, pair: Pair, setting: float) -> None:
    store(row.pair, pair)
    row.kind, row.circuit, row.split, row.first, row.second, row.stored, row.free_left, row.free_right = (
        origin
    )
    row.setting, row.roles = setting, 0


@inlined
def _recipe(row: Candidate) -> tuple[int, int, int, int, int]:
    return (row.first, row.second, row.split, row.kind, row.circuit)


@helper
def _row_for(candidate: Candidate, rows: Candidates, fresh: int, count: int) -> int:
    """The row for a cell's candidate: the one that another cell just gave it, or else row ``count``."""
    for row in range(fresh, count):
        if rows[row].setting == candidate.setting and _recipe(rows[row]) == _recipe(candidate):
            return row
    rows[count] = candidate
    return count


@helper
def harvest(cells: Candidates, marks: Marks, goal: Goal, rows: Candidates, count: int) -> int:
    """Append the frontier's new candidates to ``rows``, set every row's roles, and return the new count."""
    fresh = count
    for row in range(count):
        rows[row].roles = 0
    for cell in range(FINAL_BINS if goal.sides else 0, FINAL_BINS + goal.classes**2 * 2 * goal.bins):
        score = marks[cell].score
        if score == math.inf or score > marks[cell].bar:
            continue
        roles = AS_FINAL
        if cell >= FINAL_BINS:
            free, offset = divmod(cell - FINAL_BINS, 2 * goal.bins)
            roles = _roles(marks, goal, free // goal.classes, free % goal.classes, offset, score)
        if not roles:
            continue
        mark = marks[cell]
        if mark.row < 0:
            mark.row = _row_for(cells[cell], rows, fresh, count)
            count = max(count, mark.row + 1)
        rows[mark.row].roles |= roles
    return count


@helper
def compact(rows: Candidates, count: int, moved_to: Indices) -> int:
    """Drop the rows that are neither on the frontier nor an input of one that is."""
    for row in range(count):
        moved_to[row] = -1
    for row in range(count - 1, -1, -1):
        if rows[row].roles or moved_to[row] == 0:
            moved_to[row] = 0
            if rows[row].kind == PURIFY:
                moved_to[rows[row].first] = moved_to[rows[row].second] = 0
    kept = 0
    for row in range(count):
        if moved_to[row] == 0:
            moved_to[row], rows[kept] = kept, rows[row]
            moved = rows[kept]
            if moved.kind == PURIFY:
                moved.first, moved.second = moved_to[moved.first], moved_to[moved.second]
            kept += 1
    return kept
