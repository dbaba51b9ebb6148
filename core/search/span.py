"""The search of one span: every swap of two shorter spans' pairs, then rounds of purification.

Nearly all candidates are no good, so each is first screened with a rough model of its wait. Only one that
might enter the grid is evaluated in full.
"""

import math

import numpy as np

from apcd.core.evaluation.operational import MEAN_S, RAW_PAIRS, combine, generate, load, state_in
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, inlined, kernel
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.physics.operations import Decay, Operation, apply, operation
from apcd.core.search import grid
from apcd.core.search.cutoffs import Wait, is_predictable, longest_attempt_s, rough_wait, usable_cutoff
from apcd.core.search.grid import Goal, Origin

# The entries of the settings array. METHODS has a bit for each purification method that is allowed.
FLOOR, BIN_WIDTH, COST_WEIGHT, TARGET, SECRET_KEY, EAGER, LIMIT = range(7)
ROUNDS, METHODS, THOROUGH, CUTOFFS, ONLY_EXACT, SETTINGS = range(7, 13)

# Cut-offs to try, in mean waits; and for an exponential wait, the chance to beat each and the wait left.
_RUNGS = np.array([math.inf, 3.0, 2.0, 1.3, 0.85, 0.55, 0.35, 0.2, 0.11, 0.06, 0.03, 0.01])
_RUNG_MET = -np.expm1(-_RUNGS)
_RUNG_WAIT = np.concatenate(([1.0], 1.0 - _RUNGS[1:] / np.expm1(_RUNGS[1:])))
_FINEST_RUNG = 0.07
"""The least part of a pair's error that a tighter cut-off must take away."""
_LEAST_CUTOFF_EXPENSE = 0.1
_ROOM_PER_ROUND = 1.0
_DOUBT_PER_LOSS = 0.3
_WORST_ROTATION = 1.4
"""A rotation that leaves this many times the undetected errors of the best is not tried."""


@inlined
def _kept_and_loss(wait: Wait, fraction: float) -> tuple[Decay, float]:
    kept = (1.0 / (1.0 + wait.exposure[0] * fraction), 1.0 / (1.0 + wait.exposure[1] * fraction))
    return kept, 0.75 - 0.25 * kept[0] - 0.5 * kept[1]


@inlined
def _resolution(goal: Goal, fidelity: float) -> float:
    return max(0.5 * goal.bin_width, _FINEST_RUNG) * (1.0 - fidelity + goal.floor)


@inlined
def _passes_screen(
    marks: Table,
    goal: Goal,
    op: Operation,
    rows: Table,
    first: int,
    second: int,
    origin: Origin,
    cutoffs: bool,
) -> bool:
    """Whether the step might enter the grid as it is, or with a cut-off that took all its waiting away."""
    wait = rough_wait(op, rows, first, second)
    kept, loss = _kept_and_loss(wait, 1.0)
    state, success = apply(op, state_in(rows, first), state_in(rows, second), kept)
    seconds = wait.starts_s + wait.lasts_s + op.gate_s + op.herald_s
    spent = grid.expense(
        goal.cost_weight, seconds / success, (rows[first, RAW_PAIRS] + rows[second, RAW_PAIRS]) / success
    )
    if not spent < goal.limit:
        return False
    if grid.is_promising(marks, goal, origin, state, spent, _DOUBT_PER_LOSS * loss):
        return True
    if not cutoffs or loss < _resolution(goal, state[0]):
        return False
    unaged = apply(op, state_in(rows, first), state_in(rows, second), (1.0, 1.0))[0]
    return grid.is_promising(marks, goal, origin, unaged, spent + _LEAST_CUTOFF_EXPENSE, 0.0)


@helper
def _offer(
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
    """Offer one step to the grid, and with ever tighter cut-offs too unless ``attempt_s`` is 0."""
    wait, a, b = rough_wait(op, rows, first, second), load(rows, first), load(rows, second)
    tried_s, loss_before, resolution = 0.0, math.inf, 0.0
    for rung in range(len(_RUNGS)):
        kept, loss = _kept_and_loss(wait, _RUNG_WAIT[rung])
        if loss_before - loss < resolution and loss < 0.3:
            continue
        state, success = apply(op, a.state, b.state, kept)
        seconds = (wait.starts_s + op.gate_s + op.herald_s) / _RUNG_MET[rung] + wait.lasts_s
        spent = grid.expense(
            goal.cost_weight, seconds / success, (a.raw_pairs + b.raw_pairs) / (_RUNG_MET[rung] * success)
        )
        if not spent < goal.limit:
            return
        if grid.is_promising(marks, goal, origin, state, spent, _DOUBT_PER_LOSS * loss):
            cutoff_s = math.inf
            if rung > 0:
                cutoff_s = usable_cutoff(op.kind, a.time, b.time, _RUNGS[rung] * wait.lasts_s, attempt_s)
            if cutoff_s != tried_s:
                tried_s = cutoff_s
                pair, met = combine(op, a, b, cutoff_s)
                if rung > 0 and not is_predictable(op.kind, a.time, b.time, cutoff_s, met, attempt_s):
                    return
                grid.admit(cells, marks, goal, origin, pair, cutoff_s)
        loss_before, resolution = loss, _resolution(goal, state[0])
        if attempt_s == 0.0 or loss < resolution:
            return


@inlined
def _may_purify(rows: Table, keep: int, sacrifice: int, method: int, thorough: bool) -> bool:
    left, right = rows[sacrifice, grid.FREE_LEFT], rows[sacrifice, grid.FREE_RIGHT]
    if left < 1.0 or right < 1.0:
        return False
    # The quicker pair should come second, so that less waiting is done, unless that takes more memory.
    frugal = left > rows[keep, grid.FREE_LEFT] or right > rows[keep, grid.FREE_RIGHT]
    if rows[sacrifice, MEAN_S] > rows[keep, MEAN_S] and not frugal:
        return False
    if thorough or method == maps.BBPSSW:
        return True
    b, c, d = (
        rows[keep, 1] + rows[sacrifice, 1],
        rows[keep, 2] + rows[sacrifice, 2],
        rows[keep, 3] + rows[sacrifice, 3],
    )
    return bool(maps.prepare((0.0, b, c, d), method)[3] <= _WORST_ROTATION * min(b, c, d))


@helper
def _rows_in_role(rows: Table, start: int, stop: int, role: int, found: Indices) -> int:
    """List the rows that have this role, quickest first, and return their number."""
    count = 0
    for row in range(start, stop):
        if int(rows[row, grid.ROLES]) & role:
            place = count
            while place > 0 and rows[found[place - 1], MEAN_S] > rows[row, MEAN_S]:
                found[place] = found[place - 1]
                place -= 1
            found[place] = row
            count += 1
    return count


@helper
def _goal(table: Table, start: int, sides: Table, settings: Table) -> Goal:
    """The bins run from the cheapest input up to the limit, or far enough for any rounds on the dearest."""
    weight, width, limit = settings[COST_WEIGHT], settings[BIN_WIDTH], settings[LIMIT]
    least = most = grid.expense(weight, table[start, hw.ATTEMPT_S] / table[start, hw.ATTEMPT_SUCCESS], 1.0)
    for row in range(len(sides)):
        spent = grid.expense(weight, sides[row, MEAN_S], sides[row, RAW_PAIRS])
        least, most = min(least, spent) if row else spent, max(most, spent)
    reach = max(min(limit, most + _ROOM_PER_ROUND * (settings[ROUNDS] + 2.0)) - least, 0.0)
    width = max(width, reach / (grid.MOST_BINS - 4))
    bins, by_pauli = 3 * (int(reach / width) // 3 + 1), settings[THOROUGH] > 0.0 or len(sides) == 0
    return Goal(
        settings[FLOOR],
        least,
        width,
        bins,
        by_pauli,
        weight,
        settings[TARGET],
        settings[SECRET_KEY] > 0.0,
        settings[EAGER] > 0.0,
        limit,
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
    firsts: Indices,
    seconds: Indices,
) -> int:
    """Write the span's frontier to the head of ``rows``, and return how many rows it has.

    ``sides`` holds the left and the right frontier of each split, end to end. A line of ``splits`` is the
    position of the split and the sizes of the two. The other arrays are scratch.
    """
    goal, thorough = _goal(table, start, sides, settings), settings[THOROUGH] > 0.0
    attempt_s = 0.0
    if settings[CUTOFFS]:
        attempt_s = math.inf if settings[ONLY_EXACT] else longest_attempt_s(table, start, end)
    slowest_s = math.exp(goal.limit) if goal.cost_weight == 0.0 else math.inf
    grid.clear(marks, goal)
    if end - start == 1:
        free = int(table[start, hw.QUBITS]) - 1
        raw = Origin(free, free, GENERATE, start, start, start)
        grid.admit(cells, marks, goal, raw, generate(table, start), math.inf)

    lefts = 0
    for line in range(len(splits)):
        middle, rights = splits[line, 0], lefts + splits[line, 1]
        op = operation(table, SWAP, start, middle, end, 1.0)
        left_count = _rows_in_role(sides, lefts, rights, grid.AS_LEFT, firsts)
        right_count = _rows_in_role(sides, rights, rights + splits[line, 2], grid.AS_RIGHT, seconds)
        for i in range(left_count):
            for j in range(right_count):
                left, right = firsts[i], seconds[j]
                if max(sides[left, MEAN_S], sides[right, MEAN_S]) > slowest_s * op.success:
                    break
                free_left, free_right = int(sides[left, grid.FREE_LEFT]), int(sides[right, grid.FREE_RIGHT])
                origin = Origin(free_left, free_right, op.kind, middle, left - lefts, right - rights)
                if _passes_screen(marks, goal, op, sides, left, right, origin, attempt_s > 0.0):
                    _offer(cells, marks, goal, op, sides, left, right, origin, attempt_s)
        lefts = rights + splits[line, 2]

    fresh, count = 0, grid.harvest(cells, marks, goal, rows, 0)
    for _ in range(int(settings[ROUNDS])):
        live = _rows_in_role(rows, 0, count, grid.IN_SPAN, firsts)
        for method in range(4):
            if not int(settings[METHODS]) >> method & 1:
                continue
            op = operation(table, method, start, start, end, 1.0)
            for i in range(live):
                for j in range(live):
                    keep, other = firsts[i], firsts[j]
                    if rows[keep, MEAN_S] + rows[other, MEAN_S] > slowest_s:
                        break
                    if max(keep, other) < fresh or not _may_purify(rows, keep, other, method, thorough):
                        continue
                    free_left = int(min(rows[keep, grid.FREE_LEFT], rows[other, grid.FREE_LEFT] - 1.0))
                    free_right = int(min(rows[keep, grid.FREE_RIGHT], rows[other, grid.FREE_RIGHT] - 1.0))
                    origin = Origin(free_left, free_right, method, start, keep, other)
                    if _passes_screen(marks, goal, op, rows, keep, other, origin, attempt_s > 0.0):
                        _offer(cells, marks, goal, op, rows, keep, other, origin, attempt_s)
        fresh, count = count, grid.harvest(cells, marks, goal, rows, count)
        if fresh == count:
            break
    return grid.compact(rows, count, firsts)
