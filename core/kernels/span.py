"""The search of one span: every swap of two shorter spans' pairs, then rounds of purification.

Most candidates are no good, so each is first screened with a rough model of its wait. Only one that might
enter the grid is evaluated in full.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core import hardware as hw
from apcd.core.hardware import Indices, Table
from apcd.core.kernels import grid
from apcd.core.kernels.cutoffs import is_predictable, longest_attempt_s, usable_cutoff
from apcd.core.kernels.grid import Goal, Origin
from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.operational import MEAN_S, RAW_PAIRS, SD_S, combine, generate, load, state_in
from apcd.core.kernels.operations import Decay, Operation, apply, operation
from apcd.core.program import GENERATE, SWAP

# The entries of the settings array. METHODS has a bit for each purification method that is allowed.
FLOOR, BIN_WIDTH, BINS, COST_WEIGHT, TARGET, SECRET_KEY, LIMIT, ROUNDS, METHODS, CUTOFFS = range(10)

# Cut-offs to try, in mean waits; and for an exponential wait, the chance to beat each and the wait left.
_RUNGS = np.array([math.inf, 3.0, 2.0, 1.3, 0.85, 0.55, 0.35, 0.2, 0.11, 0.06, 0.03, 0.01])
_RUNG_MET = -np.expm1(-_RUNGS)
_RUNG_WAIT = np.concatenate(([1.0], 1.0 - _RUNGS[1:] / np.expm1(_RUNGS[1:])))
_FINEST_RUNG = 0.06
_LEAST_CUTOFF_EXPENSE = 0.05


class _Wait(NamedTuple):
    starts_s: float
    lasts_s: float
    exposure: Decay
    """Decay rate times wait."""


@helper
def rough_wait(op: Operation, rows: Table, first: int, second: int) -> _Wait:
    a, b = rows[first, MEAN_S], rows[second, MEAN_S]
    if op.kind != SWAP:
        return _Wait(a, b, (op.first_hz[0] * b, op.first_hz[1] * b))
    # The mean of the later of two delayed exponentials.
    both_s, late_sd, early_sd = a, rows[first, SD_S], rows[second, SD_S]
    lead_s = (a - late_sd) - (b - early_sd)
    if lead_s < 0.0:
        both_s, late_sd, early_sd = b, early_sd, late_sd
    if early_sd > 0.0:
        both_s += math.exp(-abs(lead_s) / early_sd) * early_sd * (early_sd / (early_sd + late_sd))
    a, b = max(both_s - a, 0.0), max(both_s - b, 0.0)
    exposure = (op.first_hz[0] * a + op.second_hz[0] * b, op.first_hz[1] * a + op.second_hz[1] * b)
    return _Wait(both_s - a - b, a + b, exposure)


@helper
def _try(
    cells: Table,
    marks: Table,
    goal: Goal,
    op: Operation,
    rows: Table,
    first: int,
    second: int,
    origin: Origin,
    attempt_s: float,
) -> None:
    """Offer one step to the grid, and with cut-offs too unless ``attempt_s`` is 0."""
    wait = rough_wait(op, rows, first, second)
    first_state, second_state = state_in(rows, first), state_in(rows, second)
    raw_pairs = rows[first, RAW_PAIRS] + rows[second, RAW_PAIRS]
    tried_s, loss_before, resolution = 0.0, math.inf, 0.0
    for rung in range(len(_RUNGS)):
        left, met = _RUNG_WAIT[rung], _RUNG_MET[rung]
        waited = (1.0 / (1.0 + wait.exposure[0] * left), 1.0 / (1.0 + wait.exposure[1] * left))
        loss = 0.75 - 0.25 * waited[0] - 0.5 * waited[1]
        if loss_before - loss < resolution and wait.exposure[1] * left < 1.0:
            continue
        state, success = apply(op, first_state, second_state, waited)
        seconds = ((wait.starts_s + op.gate_s + op.herald_s) / met + wait.lasts_s) / success
        spent = grid.expense(goal, seconds, raw_pairs / (met * success))
        if not spent < goal.limit:
            return
        if grid.is_promising(marks, goal, origin, state, spent, 0.3 * loss + 1e-12):
            a, b, cutoff_s = load(rows, first), load(rows, second), math.inf
            if rung > 0:
                cutoff_s = usable_cutoff(op.kind, a.time, b.time, _RUNGS[rung] * wait.lasts_s, attempt_s)
            if cutoff_s != tried_s:
                tried_s = cutoff_s
                pair, met = combine(op, a, b, cutoff_s)
                if rung > 0 and not is_predictable(op.kind, a.time, b.time, met, attempt_s):
                    return
                grid.admit(cells, marks, goal, origin, pair, cutoff_s)
        # A tighter cut-off is worth a look only if it can make a difference, and even no wait at all would do.
        loss_before, resolution = (
            loss,
            max(0.5 * goal.bin_width, _FINEST_RUNG) * (1.0 - state[0] + goal.floor),
        )
        if attempt_s == 0.0 or loss < resolution:
            return
        unaged = apply(op, first_state, second_state, (1.0, 1.0))[0]
        if not grid.is_promising(marks, goal, origin, unaged, spent + _LEAST_CUTOFF_EXPENSE, 0.0):
            return


@helper
def _has_role(rows: Table, row: int, role: int) -> bool:
    return int(rows[row, grid.ROLES]) & role != 0


@helper
def _may_sacrifice(rows: Table, keep: int, sacrifice: int) -> bool:
    left, right = rows[sacrifice, grid.FREE_LEFT], rows[sacrifice, grid.FREE_RIGHT]
    if left < 1.0 or right < 1.0:
        return False
    # The quicker pair should come second, so that less waiting is done, unless that takes more memory.
    frugal = left > rows[keep, grid.FREE_LEFT] or right > rows[keep, grid.FREE_RIGHT]
    return bool(frugal or rows[sacrifice, MEAN_S] <= rows[keep, MEAN_S])


@helper
def _compact(rows: Table, count: int, moved_to: Indices) -> int:
    """Drop the rows that are neither on the frontier nor an input of one that is."""
    for row in range(count):
        moved_to[row] = -1
    for row in range(count - 1, -1, -1):
        if rows[row, grid.ROLES] > 0.0 or moved_to[row] == 0:
            moved_to[row] = 0
            if rows[row, grid.KIND] < SWAP:
                moved_to[int(rows[row, grid.FIRST])] = moved_to[int(rows[row, grid.SECOND])] = 0
    kept = 0
    for row in range(count):
        if moved_to[row] == 0:
            moved_to[row] = kept
            for column in range(grid.COLUMNS):
                rows[kept, column] = rows[row, column]
            if rows[kept, grid.KIND] < SWAP:
                rows[kept, grid.FIRST] = moved_to[int(rows[kept, grid.FIRST])]
                rows[kept, grid.SECOND] = moved_to[int(rows[kept, grid.SECOND])]
            kept += 1
    return kept


@helper
def goal_of(settings: Table) -> Goal:
    return Goal(
        settings[FLOOR],
        settings[BIN_WIDTH],
        int(settings[BINS]),
        settings[COST_WEIGHT],
        settings[TARGET],
        settings[SECRET_KEY] > 0.0,
        settings[LIMIT],
    )


@kernel
def search_span(
    table: Table,
    start: int,
    end: int,
    splits: Indices,
    sides: Table,
    settings: Table,
    cells: Table,
    marks: Table,
    rows: Table,
    scratch: Indices,
) -> int:
    """Write the span's frontier to the head of ``rows``, and return how many rows it has.

    ``sides`` holds the left and the right frontier of each split, end to end. A line of ``splits`` is the
    position of the split and the sizes of the two.
    """
    goal = goal_of(settings)
    for cell in range(grid.FREE_CLASSES**2 * grid.cells_per_class(goal.bins)):
        marks[cell, grid.SCORE] = marks[cell, grid.BAR] = math.inf
    attempt_s = longest_attempt_s(table, start, end) if settings[CUTOFFS] else 0.0

    if end - start == 1:
        free = int(table[start, hw.QUBITS]) - 1
        grid.admit(
            cells,
            marks,
            goal,
            Origin(free, free, GENERATE, start, start, start),
            generate(table, start),
            math.inf,
        )
    lefts = 0
    for line in range(len(splits)):
        middle, rights = splits[line, 0], lefts + splits[line, 1]
        op = operation(table, np.int64(SWAP), start, middle, end, 1.0)
        for left in range(lefts, rights):
            if _has_role(sides, left, grid.AS_LEFT):
                for right in range(rights, rights + splits[line, 2]):
                    if _has_role(sides, right, grid.AS_RIGHT):
                        free_left, free_right = (
                            int(sides[left, grid.FREE_LEFT]),
                            int(sides[right, grid.FREE_RIGHT]),
                        )
                        origin = Origin(free_left, free_right, op.kind, middle, left - lefts, right - rights)
                        _try(cells, marks, goal, op, sides, left, right, origin, attempt_s)
        lefts = rights + splits[line, 2]

    fresh = count = 0
    for rounds in range(int(settings[ROUNDS]) + 1):
        for method in range(4):
            if int(settings[METHODS]) >> method & 1 == 0:
                continue
            op = operation(table, method, start, start, end, 1.0)
            for keep in range(count):
                if not _has_role(rows, keep, grid.IN_SPAN):
                    continue
                for other in range(0 if keep >= fresh else fresh, count):
                    if _has_role(rows, other, grid.IN_SPAN) and _may_sacrifice(rows, keep, other):
                        free_left = int(min(rows[keep, grid.FREE_LEFT], rows[other, grid.FREE_LEFT] - 1.0))
                        free_right = int(min(rows[keep, grid.FREE_RIGHT], rows[other, grid.FREE_RIGHT] - 1.0))
                        origin = Origin(free_left, free_right, method, start, keep, other)
                        _try(cells, marks, goal, op, rows, keep, other, origin, attempt_s)
        fresh, count = count, grid.harvest(cells, marks, goal, rows, count)
        if fresh == count and rounds > 0:
            break
    return _compact(rows, count, scratch)
