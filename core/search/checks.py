"""The checked sacrifices that are worth trying in a double selection.

Trying every three pairs would take too long. So a sacrifice and its check are joined first, and thinned by
the error that they would let through. Their marks follow those of the bins: a run for each rotation and
each number of free qubits.
"""

import math

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.records import Indices
from apcd.core.models.grid.estimate import estimate
from apcd.core.models.grid.pairs import load
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import PURIFY, TO_CHECK
from apcd.core.physics.operations import operation, outcome
from apcd.core.search import bins
from apcd.core.search.bins import Candidates, Goal, Marks, Origin
from apcd.protocol.plans.maps import Bell
from apcd.protocol.plans.tree import LEFT, RIGHT

CELLS = TO_CHECK * bins.MOST_CLASSES * bins.MOST_BINS
_KEPT_ERROR = 0.02  # A usual chance that the kept pair has the error which a flipped reading would hide.


@inlined
def _run(goal: Goal, circuit: int, free: int) -> int:
    return bins.CELLS + (circuit % TO_CHECK * goal.classes + min(free, goal.classes) - 1) * goal.bins


@inlined
def _let_through(met: Bell) -> float:
    clean, flipped, _, phase = met
    return (phase + _KEPT_ERROR * flipped) / clean


@helper
def clear(marks: Marks, goal: Goal) -> None:
    for mark in marks[bins.CELLS : bins.CELLS + TO_CHECK * goal.classes * goal.bins]:
        mark.score, mark.row = math.inf, -1


@helper
def add(
    table: Table,
    start: int,
    end: int,
    circuit: int,
    goal: Goal,
    marks: Marks,
    rows: Candidates,
    fresh: int,
    count: int,
    live: Indices,
) -> int:
    """Append those that take a ``fresh`` row and beat their cell's, and return the new count."""
    appended = count
    for first in live:
        sacrifice, a = rows[first], load(rows[first].pair)
        op = operation(table, PURIFY, circuit + TO_CHECK, start, start, end, sacrifice.stored, 1.0)
        for second in live:
            check, b = rows[second], load(rows[second].pair)
            left = min(sacrifice.free_left, check.free_left - 1)
            right = min(sacrifice.free_right, check.free_right - 1)
            if max(first, second) < fresh or min(left, right) < 1:
                continue
            met = outcome(op, a.state, b.state, (1.0, 1.0), 0.0)
            spent = bins.expense(
                goal.cost_weight, (a.mean_s + b.mean_s) / met[0], (a.raw_pairs + b.raw_pairs) / met[0]
            )
            mark = marks[_run(goal, circuit, min(left, right)) + int(0.5 * bins.position_of(goal, spent)[0])]
            if not (spent < goal.limit and _let_through(met) < mark.score):
                continue
            pair = estimate(op, a, b, math.inf)
            if _let_through(pair.state) < mark.score:
                if mark.row < appended:
                    mark.row, count = count, count + 1
                mark.score = _let_through(pair.state)
                origin = Origin(PURIFY, circuit + TO_CHECK, start, first, second, LEFT | RIGHT, left, right)
                bins.write(rows[mark.row], origin, pair, math.inf)
    return count


@helper
def listed(circuit: int, goal: Goal, marks: Marks, found: Indices) -> int:
    """List the rows that no cheaper or more frugal one beats, cheapest first, and return their number."""
    count = 0
    for place in range(goal.bins):
        bar = math.inf
        for free in range(goal.classes, 0, -1):
            cell = _run(goal, circuit, free) + place
            bar = min(bar, marks[cell - 1].bar) if place else bar
            if marks[cell].score < bar:
                found[count], count, bar = marks[cell].row, count + 1, marks[cell].score
            marks[cell].bar = bar
    return count
