"""The search of one span: every swap of two shorter spans' pairs, then rounds of purification.

Nearly all candidates are no good, so each is first screened as if none of its pairs had to wait.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.jit import helper, inlined, kernel
from apcd.core.kernels.records import Indices, Rows
from apcd.core.models.grid.estimate import estimate, longest_attempt_s, usable_cutoff
from apcd.core.models.grid.pairs import Pair, attempts_during, generate, load
from apcd.core.physics.hardware import End, LinkRow, Table
from apcd.core.physics.lines import GENERATE, LEFT_FIRST, PURIFY, RIGHT_FIRST, TO_CHECK, TOGETHER
from apcd.core.physics.operations import GATES, RAW_ONLY, Operation, exposure, operation, outcome
from apcd.core.search import bins, checks
from apcd.core.search.bins import Candidate, Candidates, Goal, Marks, Origin
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import CIRCUITS, DOUBLE, TWIRL, Gates, turned
from apcd.protocol.plans.tree import LEFT, RIGHT

_ANY_ROLE = bins.IN_SPAN | bins.AS_LEFT | bins.AS_RIGHT
MOST_ALPHAS = 24  # EPL tries every two of them, so its work grows with the square.
_ALPHA_STEP = 0.2  # In the logarithm. Tuning finds the values between.
# Cut-offs to try, in mean waits; and for an exponential wait, the chance to beat each and the wait left.
_CUTOFFS = np.concatenate(([math.inf, 3.0, 2.0], 1.3 * 0.6 ** np.arange(30)))
_MET = -np.expm1(-_CUTOFFS)
_WAITED = np.concatenate(([1.0], 1.0 - _CUTOFFS[1:] / np.expm1(_CUTOFFS[1:])))
_RUINED = 1.5
"""A cut-off that leaves more exposure than this is not worth having."""
_QUICKEST_SACRIFICE = 40.0  # A pair that is this many times quicker is too poor to purify the kept one.
_SLOWEST_CHECK = 2.01  # As two pairs that are each as slow as the kept one.
_WORST_ROTATION = 1.4
"""A rotation that leaves this many times the undetected errors of the best is not tried."""


class Pass(NamedTuple):
    """All that the frontier of a span depends on, apart from its links."""

    floor: float
    cost_weight: float
    bins: int
    """The most that a span's range of expense is cut into. This bounds the work."""
    block: int
    """Spans of up to this many links try every split."""
    off_middle: int
    """Longer spans try the splits this near to their middle."""
    thorough: bool
    """Whether to try every method on every pair, and not only the likely ones."""
    rounds: int
    cutoffs: bool
    circuits: int
    """A bit for each of ``CIRCUITS`` that is tried."""
    classes: int
    finest: float
    """The least part of a pair's error that waiting must cause, for a tighter cut-off to be tried."""
    limit: float = math.inf
    eager: bool = False
    enough: float = 0.0
    """The error of the whole path below which a pair is no better. A span has its share of this."""
    target: float = math.inf
    secret_key: bool = False
    ordered: bool = True
    """Whether a swap may make its sides in turn."""

    def splits(self, start: int, end: int) -> range:
        if end - start <= self.block:
            return range(start + 1, end)
        return range((start + end) // 2 - self.off_middle, (start + end) // 2 + self.off_middle + 1)


def bits_of(*protocols: str) -> int:
    return sum(1 << place for place, circuit in enumerate(CIRCUITS) if circuit.protocol in protocols)


class Split(NamedTuple):
    middle: int
    lefts: int
    """The size of the left side's frontier."""
    rights: int
    together: bool
    """Whether the equipment that links share lets both sides be made at once."""


@inlined
def _usual_wait(op: Operation, first: Pair, second: Pair) -> tuple[float, float]:
    """Roughly when the waiting starts, and how long it lasts."""
    if op.kind != TOGETHER:
        return first.mean_s + op.lag_s, second.mean_s
    shared_s = min(first.sd_s, second.sd_s) ** 2 / (first.mean_s + second.mean_s)
    return min(first.mean_s, second.mean_s) - shared_s, abs(first.mean_s - second.mean_s) + 2.0 * shared_s


@helper
def _offer(
    cells: Candidates,
    marks: Marks,
    goal: Goal,
    op: Operation,
    inputs: tuple[Candidate, Candidate],
    origin: Origin,
    attempt_s: float,
) -> None:
    """Offer one step to the bins, and with ever tighter cut-offs too unless ``attempt_s`` is 0."""
    first, second = load(inputs[0].pair), load(inputs[1].pair)
    begins_s, wait_s = _usual_wait(op, first, second)
    memories, awaited = (
        (op.second, first) if op.kind == TOGETHER and first.mean_s > second.mean_s else (op.first, second)
    )
    tried_s, lost_before, worth = 0.0, math.inf, 0.0
    for rung in range(len(_CUTOFFS)):
        seconds = wait_s * _WAITED[rung]
        parity, phase = exposure(memories, op.lag_s + seconds, attempts_during(op.kind, awaited, seconds))
        kept = (1.0 / (1.0 + parity), 1.0 / (1.0 + phase))
        lost = 0.75 - 0.25 * kept[0] - 0.5 * kept[1]
        if rung > 0 and (phase > _RUINED or lost_before - lost < worth):
            continue
        state, success = maps.normalised(
            outcome(op, first.state, second.state, kept, first.bias * second.bias)
        )
        tries, try_s = 1.0 / (_MET[rung] * success), begins_s + wait_s * _MET[rung] + op.gate_s + op.herald_s
        spent = bins.expense(goal.cost_weight, try_s * tries, (first.raw_pairs + second.raw_pairs) * tries)
        if not spent < goal.limit:
            return
        if bins.is_promising(marks, goal, origin.free_left, origin.free_right, state, spent):
            cutoff_s = (
                op.lag_s + usable_cutoff(op.kind, first, second, wait_s * _CUTOFFS[rung], attempt_s)
                if rung
                else math.inf
            )
            if cutoff_s == tried_s:
                return
            tried_s = cutoff_s
            bins.admit(cells, marks, goal, origin, estimate(op, first, second, cutoff_s), cutoff_s)
        lost_before, worth = lost, goal.finest * min(1.0 - state[0] + goal.floor, 0.25)
        if attempt_s == 0.0 or lost < worth:
            return


@inlined
def _passes_screen(
    marks: Marks, goal: Goal, op: Operation, first: Candidate, second: Candidate, free: tuple[int, int]
) -> bool:
    a, b = load(first.pair), load(second.pair)
    state, success = maps.normalised(outcome(op, a.state, b.state, (1.0, 1.0), a.bias * b.bias))
    begins_s, wait_s = _usual_wait(op, a, b)
    seconds = begins_s + wait_s + op.gate_s + op.herald_s
    spent = bins.expense(goal.cost_weight, seconds / success, (a.raw_pairs + b.raw_pairs) / success)
    return spent < goal.limit and bins.is_promising(marks, goal, free[0], free[1], state, spent)


@inlined
def _may_purify(keep: Candidate, sacrifice: Candidate, gates: Gates, thorough: bool) -> bool:
    if sacrifice.free_left < 1 or sacrifice.free_right < 1:
        return False
    if gates.part == DOUBLE:
        return sacrifice.pair.mean_s < _SLOWEST_CHECK * keep.pair.mean_s
    # The quicker pair should come second, so that less waiting is done, unless that takes more memory.
    frugal = sacrifice.free_left > keep.free_left or sacrifice.free_right > keep.free_right
    if sacrifice.pair.mean_s > keep.pair.mean_s and not frugal:
        return False
    if thorough:
        return True
    if sacrifice.pair.mean_s * _QUICKEST_SACRIFICE < keep.pair.mean_s:
        return False
    if gates.turn == TWIRL or gates.only_ones:
        return True
    one, other = keep.pair.state, sacrifice.pair.state
    x, y, z = one.x + other.x, one.y + other.y, one.z + other.z
    return turned((0.0, x, y, z), gates.turn)[3] <= _WORST_ROTATION * min(x, y, z)


@inlined
def is_scarce(table: Table, node: int) -> bool:
    """Whether the node has too few qubits for both of its links to use all that they may."""
    before, after = table[node - 1].right, table[node].left
    return after.node_qubits < before.qubits + after.qubits


@inlined
def _may_swap(before: End, after: End, together: bool, kind: int, left: Candidate, right: Candidate) -> bool:
    """Whether the node can swap in this order. The sides are made in turn only if they must be."""
    x, y = before.qubits - left.free_right, after.qubits - right.free_left
    if together and x + y <= after.node_qubits:
        return kind == TOGETHER
    return kind != TOGETHER and (y if kind == LEFT_FIRST else x) + 1 <= after.node_qubits


@helper
def _rows_in_role(rows: Candidates, role: int, found: Indices) -> int:
    """List the rows that have this role, quickest first, and return their number."""
    count = 0
    for row in range(len(rows)):
        if rows[row].roles & role:
            place = count
            while place > 0 and rows[found[place - 1]].pair.mean_s > rows[row].pair.mean_s:
                found[place] = found[place - 1]
                place -= 1
            found[place] = row
            count += 1
    return count


@helper
def _goal(
    table: Table, start: int, end: int, splits: Rows[Split], sides: Candidates, how: Pass, limit: float
) -> Goal:
    """The bins run from the cheapest useful pair up to the limit."""
    weight, row = how.cost_weight, 0
    # No use of an unentangled pair gives an entangled one, but a lax target may not ask for that.
    useless = 0.5 if how.floor < 0.04 else 0.0
    least = bins.expense(weight, generate(table[start], table[start].most_alpha, False).mean_s, 1.0)
    for line in range(len(splits)):
        needed = -math.inf
        for size in (splits[line].lefts, splits[line].rights):
            cheapest = useful = math.inf
            for side in sides[row : row + size]:
                spent = bins.expense(weight, side.pair.mean_s, side.pair.raw_pairs)
                cheapest = min(cheapest, spent)
                useful = min(useful, spent if side.pair.state.fidelity > useless else math.inf)
            row, needed = row + size, max(needed, useful if useful < math.inf else cheapest)
        least = min(least, needed) if line else needed
    count = 3 * (min(how.bins, bins.MOST_BINS - 1) // 3 + 1)
    width = bins.narrowest_bin(min(limit - least, 1e3), count)
    qubits = (table[start].left.qubits, table[end - 1].right.qubits)
    fewest = min(qubits) - 1
    for side in sides:
        fewest = min(fewest, side.free_left, side.free_right)
    # Where even the last round leaves plenty of qubits, all pairs would be of one class.
    is_ample = fewest - how.rounds >= how.classes - 1
    classes = 1 if is_ample else min(how.classes, max(qubits[0], qubits[1], 1))
    return Goal(
        floor=how.floor,
        enough=how.enough * (end - start) / len(table),
        sides=bins.AS_LEFT * (end < len(table)) | bins.AS_RIGHT * (start > 0),
        least_expense=least,
        bin_width=width,
        bins=count,
        by_pauli=how.thorough or len(sides) == 0,
        classes=classes,
        finest=how.finest * max(4.3 * width, 1.0),
        cost_weight=weight,
        target=how.target,
        secret_key=how.secret_key,
        eager=how.eager,
        limit=limit,
    )


@helper
def _raw_pairs(
    link: LinkRow, position: int, cells: Candidates, marks: Marks, goal: Goal, rows: Candidates
) -> int:
    """Offer a raw pair for each of some alphas. Write them to ``rows`` as EPL sees them, and count them."""
    least, most = link.least_alpha, link.most_alpha
    count = min(int(math.log(most / least) / _ALPHA_STEP) + 2, MOST_ALPHAS) if most > least else 1
    origin = Origin(
        GENERATE, 0, position, 0, 0, 0, max(link.left.qubits - 1, 0), max(link.right.qubits - 1, 0)
    )
    for i in range(count):
        alpha = min(max(most * math.pow(least / most, i / (count - 1.0)), least), most) if i else most
        bins.admit(cells, marks, goal, origin, generate(link, alpha, False), alpha)
        bins.write(rows[i], origin, generate(link, alpha, True), alpha)
    return count if most > 0.0 and link.may_epl else 0


@kernel
def search_span(
    table: Table,
    start: int,
    end: int,
    splits: Rows[Split],
    sides: Candidates,
    how: Pass,
    limit: float,
    scratch: tuple[Candidates, Marks, Indices, Indices],
    rows: Candidates,
) -> int:
    """Write the span's frontier to the head of ``rows``, and return how many rows it has.

    ``sides`` holds the left and the right frontier of each split, end to end.
    """
    (cells, marks, firsts, seconds), goal = scratch, _goal(table, start, end, splits, sides, how, limit)
    attempt_s = longest_attempt_s(table, start, end) if how.cutoffs else 0.0
    slowest_s = math.exp(goal.limit) if goal.cost_weight == 0.0 else math.inf
    bins.clear(marks, goal)
    checks.clear(marks, goal)
    raw = _raw_pairs(table[start], start, cells, marks, goal, rows) if end - start == 1 else 0

    for split in splits:
        lefts, rights = sides[: split.lefts], sides[split.lefts : split.lefts + split.rights]
        middle, sides = split.middle, sides[split.lefts + split.rights :]
        before, after = table[middle - 1].right, table[middle].left
        scarce, together = is_scarce(table, middle), split.together and after.interfaces > 1
        left_count = _rows_in_role(lefts, bins.AS_LEFT | _ANY_ROLE * scarce, firsts)
        right_count = _rows_in_role(rights, bins.AS_RIGHT | _ANY_ROLE * scarce, seconds)
        for kind in (TOGETHER, LEFT_FIRST, RIGHT_FIRST):
            if kind != TOGETHER and not (how.ordered and (scarce or not together)):
                break
            best_case = operation(table, kind, 0, start, middle, end, LEFT | RIGHT, 1.0)
            for i in range(left_count):
                for j in range(right_count):
                    left, right = lefts[firsts[i]], rights[seconds[j]]
                    if max(left.pair.mean_s, right.pair.mean_s) > slowest_s * best_case.success:
                        break
                    free = (left.free_left, right.free_right)
                    if _may_swap(before, after, together, kind, left, right) and _passes_screen(
                        marks, goal, best_case, left, right, free
                    ):
                        inputs, op = (right, left) if kind == RIGHT_FIRST else (left, right), best_case
                        if kind != TOGETHER:
                            op = operation(table, kind, 0, start, middle, end, inputs[0].stored, 1.0)
                        stored = left.stored & LEFT | right.stored & RIGHT
                        origin = Origin(kind, 0, middle, firsts[i], seconds[j], stored, *free)
                        _offer(cells, marks, goal, op, inputs, origin, attempt_s)

    fresh, count = 0, bins.harvest(cells, marks, goal, rows, raw)
    for _ in range(how.rounds):
        live = _rows_in_role(rows[:count], bins.IN_SPAN, firsts)
        for circuit in range(len(GATES) - TO_CHECK):
            if not how.circuits >> circuit & 1:
                continue
            raw_only, others, partners = RAW_ONLY[circuit], firsts, live
            if GATES[circuit].part == DOUBLE:
                count = checks.add(table, start, end, circuit, goal, marks, rows, fresh, count, firsts[:live])
                others, partners = seconds, checks.listed(circuit, goal, marks, seconds)
            for i in range(raw if raw_only else live):
                first = i if raw_only else firsts[i]
                keep = rows[first]
                op = operation(table, PURIFY, circuit, start, start, end, keep.stored, 1.0)
                for j in range(raw if raw_only else partners):
                    second = j if raw_only else others[j]
                    other = rows[second]
                    if keep.pair.mean_s + other.pair.mean_s > slowest_s:
                        break
                    if max(first, second) < fresh or not _may_purify(keep, other, op.gates, how.thorough):
                        continue
                    free = (
                        min(keep.free_left, other.free_left - 1),
                        min(keep.free_right, other.free_right - 1),
                    )
                    if _passes_screen(marks, goal, op, keep, other, free):
                        origin = Origin(PURIFY, circuit, start, first, second, LEFT | RIGHT, *free)
                        _offer(cells, marks, goal, op, (keep, other), origin, attempt_s)
        fresh, count = count, bins.harvest(cells, marks, goal, rows, count)
        if fresh == count:
            break
    return bins.compact(rows, count, firsts)
