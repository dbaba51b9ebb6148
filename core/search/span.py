"""The search of one span: every swap of two shorter spans' pairs, then rounds of purification.

Nearly all candidates are no good, so each is first screened as if none of its pairs had to wait.
"""

import math

import numpy as np

from apcd.core.evaluation.pairs import MEAN_S, RAW_PAIRS, Pair, attempts_during, generate, load
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import FAR, Indices, Table
from apcd.core.physics.jit import helper, inlined, kernel
from apcd.core.physics.maps import EPL, GENERATE, LEFT_FIRST, RIGHT_FIRST, SWAP
from apcd.core.physics.operations import LEFT, RIGHT, Operation, exposure, operation, outcome, stored_after
from apcd.core.search import grid
from apcd.core.search.estimate import estimate, longest_attempt_s, usable_cutoff
from apcd.core.search.grid import FREE_LEFT, FREE_RIGHT, STORED, Goal, Origin

# The entries of the settings array. METHODS has a bit for each purification method that is allowed.
FLOOR, BINS, USEFUL, COST_WEIGHT, TARGET, SECRET_KEY, EAGER, LIMIT = range(8)
ROUNDS, METHODS, THOROUGH, CUTOFFS, ENOUGH, SETTINGS = range(8, 14)

_ANY_ROLE = grid.IN_SPAN | grid.AS_LEFT | grid.AS_RIGHT
MOST_ALPHAS = 24
_ALPHA_STEP = 0.2
# Cut-offs to try, in mean waits; and for an exponential wait, the chance to beat each and the wait left.
_CUTOFFS = np.concatenate(([math.inf, 3.0, 2.0], 1.3 * 0.6 ** np.arange(30)))
_MET = -np.expm1(-_CUTOFFS)
_WAITED = np.concatenate(([1.0], 1.0 - _CUTOFFS[1:] / np.expm1(_CUTOFFS[1:])))
_RUINED = 1.5
"""A cut-off that leaves more exposure than this is not worth having."""
_FINEST_CUTOFF = 0.07
"""The least part of a pair's error that waiting must cause, for a tighter cut-off to be tried."""
_QUICKEST_SACRIFICE = 40.0
_WORST_ROTATION = 1.4
"""A rotation that leaves this many times the undetected errors of the best is not tried."""


@inlined
def _usual_wait(op: Operation, first: Pair, second: Pair) -> tuple[float, float]:
    """Roughly when the waiting starts, and how long it lasts."""
    if op.kind != SWAP:
        return first.mean_s, second.mean_s
    shared_s = min(first.sd_s, second.sd_s) ** 2 / (first.mean_s + second.mean_s)
    return min(first.mean_s, second.mean_s) - shared_s, abs(first.mean_s - second.mean_s) + 2.0 * shared_s


@helper
def _offer(
    cells: Table,
    marks: Table,
    goal: Goal,
    op: Operation,
    rows: Table,
    inputs: tuple[int, int],
    origin: Origin,
    attempt_s: float,
) -> None:
    """Offer one step to the grid, and with ever tighter cut-offs too unless ``attempt_s`` is 0."""
    first, second = load(rows, inputs[0]), load(rows, inputs[1])
    begins_s, wait_s = _usual_wait(op, first, second)
    memories, awaited = (
        (op.second, first) if op.kind == SWAP and first.mean_s > second.mean_s else (op.first, second)
    )
    tried_s, lost_before, worth = 0.0, math.inf, 0.0
    for rung in range(len(_CUTOFFS)):
        seconds = wait_s * _WAITED[rung]
        parity, phase = exposure(memories, seconds, attempts_during(op.kind, awaited, seconds))
        kept = (1.0 / (1.0 + parity), 1.0 / (1.0 + phase))
        lost = 0.75 - 0.25 * kept[0] - 0.5 * kept[1]
        if rung > 0 and (phase > _RUINED or lost_before - lost < worth):
            continue
        state, success = maps.normalised(
            outcome(op, first.state, second.state, kept, first.bias * second.bias)
        )
        tries, try_s = 1.0 / (_MET[rung] * success), begins_s + wait_s * _MET[rung] + op.gate_s + op.herald_s
        spent = grid.expense(goal.cost_weight, try_s * tries, (first.raw_pairs + second.raw_pairs) * tries)
        if not spent < goal.limit:
            return
        if grid.is_promising(marks, goal, origin.free_left, origin.free_right, state, spent):
            cutoff_s = (
                usable_cutoff(op.kind, first, second, wait_s * _CUTOFFS[rung], attempt_s)
                if rung
                else math.inf
            )
            if cutoff_s == tried_s:
                return
            tried_s = cutoff_s
            grid.admit(cells, marks, goal, origin, estimate(op, first, second, cutoff_s), cutoff_s)
        lost_before, worth = (
            lost,
            max(0.3 * goal.bin_width, _FINEST_CUTOFF) * min(1.0 - state[0] + goal.floor, 0.25),
        )
        if attempt_s == 0.0 or lost < worth:
            return


@inlined
def _passes_screen(
    marks: Table,
    goal: Goal,
    op: Operation,
    rows: Table,
    first: int,
    second: int,
    free_left: int,
    free_right: int,
) -> bool:
    a, b = load(rows, first), load(rows, second)
    state, success = maps.normalised(outcome(op, a.state, b.state, (1.0, 1.0), a.bias * b.bias))
    begins_s, wait_s = _usual_wait(op, a, b)
    seconds = begins_s + wait_s + op.gate_s + op.herald_s
    spent = grid.expense(goal.cost_weight, seconds / success, (a.raw_pairs + b.raw_pairs) / success)
    return spent < goal.limit and grid.is_promising(marks, goal, free_left, free_right, state, spent)


@inlined
def _may_purify(rows: Table, keep: int, sacrifice: int, method: int, thorough: bool) -> bool:
    left, right = rows[sacrifice, FREE_LEFT], rows[sacrifice, FREE_RIGHT]
    if left < 1.0 or right < 1.0:
        return False
    # The quicker pair should come second, so that less waiting is done, unless that takes more memory.
    frugal = left > rows[keep, FREE_LEFT] or right > rows[keep, FREE_RIGHT]
    if rows[sacrifice, MEAN_S] > rows[keep, MEAN_S] and not frugal:
        return False
    if thorough:
        return True
    if rows[sacrifice, MEAN_S] * _QUICKEST_SACRIFICE < rows[keep, MEAN_S]:
        return False
    if method >= maps.BBPSSW:
        return True
    b, c, d = (
        rows[keep, 1] + rows[sacrifice, 1],
        rows[keep, 2] + rows[sacrifice, 2],
        rows[keep, 3] + rows[sacrifice, 3],
    )
    return bool(maps.prepare((0.0, b, c, d), method)[3] <= _WORST_ROTATION * min(b, c, d))


@inlined
def _may_swap(table: Table, middle: int, kind: int, left_free: float, right_free: float) -> bool:
    """Whether the node can swap in this order. The sides are made in turn only if they must be."""
    x, y = table[middle - 1, hw.QUBITS + FAR] - left_free, table[middle, hw.QUBITS] - right_free
    qubits = table[middle, hw.NODE_QUBITS]
    if table[middle, hw.INTERFACES] > 1.0 and x + y <= qubits:
        return kind == SWAP
    return bool(kind != SWAP and (y if kind == LEFT_FIRST else x) + 1.0 <= qubits)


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
def _goal(table: Table, start: int, end: int, splits: Indices, sides: Table, settings: Table) -> Goal:
    """The bins run from the cheapest useful pair up to the limit."""
    weight, row = settings[COST_WEIGHT], 0
    least = grid.expense(weight, generate(table, start, table[start, hw.MOST_ALPHA], False).mean_s, 1.0)
    for line in range(len(splits)):
        needed = -math.inf
        for side in (1, 2):
            cheapest = useful = math.inf
            for _ in range(splits[line, side]):
                spent = grid.expense(weight, sides[row, MEAN_S], sides[row, RAW_PAIRS])
                cheapest, useful = (
                    min(cheapest, spent),
                    min(useful, spent if sides[row, 0] > settings[USEFUL] else math.inf),
                )
                row += 1
            needed = max(needed, useful if useful < math.inf else cheapest)
        least = min(least, needed) if line else needed
    bins, by_pauli = (
        3 * (int(min(settings[BINS], grid.MOST_BINS - 1)) // 3 + 1),
        settings[THOROUGH] > 0.0 or len(sides) == 0,
    )
    width = grid.narrowest_bin(min(settings[LIMIT] - least, 1e3), bins)
    flags = (settings[SECRET_KEY] > 0.0, settings[EAGER] > 0.0)
    enough, roles = (
        settings[ENOUGH] * (end - start) / len(table),
        grid.AS_LEFT * (end < len(table)) | grid.AS_RIGHT * (start > 0),
    )
    return Goal(
        settings[FLOOR],
        enough,
        roles,
        least,
        width,
        bins,
        by_pauli,
        weight,
        settings[TARGET],
        *flags,
        settings[LIMIT],
    )


@helper
def _raw_pairs(table: Table, link: int, cells: Table, marks: Table, goal: Goal, rows: Table) -> int:
    """Offer a raw pair for each of some alphas. Write them to ``rows`` as EPL sees them, and count them."""
    least, most = table[link, hw.LEAST_ALPHA], table[link, hw.MOST_ALPHA]
    count = min(int(math.log(most / least) / _ALPHA_STEP) + 2, MOST_ALPHAS) if most > least else 1
    left, right = max(int(table[link, hw.QUBITS]) - 1, 0), max(int(table[link, hw.QUBITS + FAR]) - 1, 0)
    origin = Origin(left, right, 0, GENERATE, link, 0, 0)
    for i in range(count):
        alpha = min(max(most * math.pow(least / most, i / (count - 1.0)), least), most) if i else most
        grid.admit(cells, marks, goal, origin, generate(table, link, alpha, False), alpha)
        grid.write(rows, i, origin, generate(table, link, alpha, True), alpha)
    return count if most > 0.0 else 0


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
    goal, thorough = _goal(table, start, end, splits, sides, settings), settings[THOROUGH] > 0.0
    attempt_s = longest_attempt_s(table, start, end) if settings[CUTOFFS] else 0.0
    slowest_s = math.exp(goal.limit) if goal.cost_weight == 0.0 else math.inf
    grid.clear(marks, goal)
    for_epl = _raw_pairs(table, start, cells, marks, goal, rows) if end - start == 1 else 0

    lefts = 0
    for line in range(len(splits)):
        middle, rights = splits[line, 0], lefts + splits[line, 1]
        scarce = table[middle, hw.NODE_QUBITS] < table[middle - 1, hw.QUBITS + FAR] + table[middle, hw.QUBITS]
        left_count = _rows_in_role(sides, lefts, rights, grid.AS_LEFT | _ANY_ROLE * scarce, firsts)
        right_role = grid.AS_RIGHT | _ANY_ROLE * scarce
        right_count = _rows_in_role(sides, rights, rights + splits[line, 2], right_role, seconds)
        for kind in range(SWAP, GENERATE if scarce or table[middle, hw.INTERFACES] == 1.0 else LEFT_FIRST):
            best_case = operation(table, kind, start, middle, end, LEFT | RIGHT, 1.0)
            for i in range(left_count):
                for j in range(right_count):
                    left, right = firsts[i], seconds[j]
                    if max(sides[left, MEAN_S], sides[right, MEAN_S]) > slowest_s * best_case.success:
                        break
                    free_left, free_right = int(sides[left, FREE_LEFT]), int(sides[right, FREE_RIGHT])
                    if not (
                        _may_swap(table, middle, kind, sides[left, FREE_RIGHT], sides[right, FREE_LEFT])
                        and _passes_screen(marks, goal, best_case, sides, left, right, free_left, free_right)
                    ):
                        continue
                    inputs = (right, left) if kind == RIGHT_FIRST else (left, right)
                    stored = int(sides[inputs[0], STORED])
                    op = (
                        best_case if kind == SWAP else operation(table, kind, start, middle, end, stored, 1.0)
                    )
                    stored = stored_after(kind, stored, int(sides[inputs[1], STORED]))
                    origin = Origin(free_left, free_right, stored, kind, middle, left - lefts, right - rights)
                    _offer(cells, marks, goal, op, sides, inputs, origin, attempt_s)
        lefts = rights + splits[line, 2]

    fresh, count = 0, grid.harvest(cells, marks, goal, rows, for_epl)
    for _ in range(int(settings[ROUNDS])):
        live = _rows_in_role(rows, 0, count, grid.IN_SPAN, firsts)
        for method in range(SWAP):
            if not int(settings[METHODS]) >> method & 1:
                continue
            if method == EPL:
                live = for_epl
                for i in range(live):
                    firsts[i] = i
            for i in range(live):
                keep = firsts[i]
                op = operation(table, method, start, start, end, int(rows[keep, STORED]), 1.0)
                for j in range(live):
                    other = firsts[j]
                    if rows[keep, MEAN_S] + rows[other, MEAN_S] > slowest_s:
                        break
                    if max(keep, other) < fresh or not _may_purify(rows, keep, other, method, thorough):
                        continue
                    free_left = int(min(rows[keep, FREE_LEFT], rows[other, FREE_LEFT] - 1.0))
                    free_right = int(min(rows[keep, FREE_RIGHT], rows[other, FREE_RIGHT] - 1.0))
                    if _passes_screen(marks, goal, op, rows, keep, other, free_left, free_right):
                        origin = Origin(free_left, free_right, LEFT | RIGHT, method, start, keep, other)
                        _offer(cells, marks, goal, op, rows, (keep, other), origin, attempt_s)
        fresh, count = count, grid.harvest(cells, marks, goal, rows, count)
        if fresh == count:
            break
    return grid.compact(rows, count, firsts)
