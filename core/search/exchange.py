"""Improving a whole plan by changing its steps one at a time.

The bins judge a pair before they know its use. Near the highest fidelity, the 1% of error that this may lose
is half of the rate. So each input is tried against the other pairs of its span's frontier, and each circuit
and setting against its neighbours, and judged by what the whole plan then delivers.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.jit import helper, inlined, kernel
from apcd.core.kernels.records import Floats, Indices, Rows, new_rows, view_of
from apcd.core.models.grid.estimate import estimate_plan
from apcd.core.models.grid.pairs import PairRow, load, store
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, PURIFY, RIGHT_FIRST, Encoded, Line
from apcd.core.physics.operations import GATES, RAW_ONLY, is_check
from apcd.core.search.bins import Candidate, Candidates
from apcd.core.search.frontier import Frontier, grafted
from apcd.core.search.span import Pass, is_scarce
from apcd.core.search.tuning import Aim, expense_of, moved
from apcd.protocol.plans.circuits import PLAIN
from apcd.protocol.plans.tree import LEFT, RIGHT

_FIRST, _SECOND, _CIRCUIT, _SETTING = range(4)
_NOTCHES, _NOTCH = (-3, -1, 0, 1, 3, 4), 0.25  # The last drops a loose cut-off.
_ALIKE = 4.0  # A pair that is this many times as quick or as slow as an input is no rival to it.
_WORTH_A_CHANGE = 1e-4  # In expense.


class Terms(NamedTuple):
    """Fidelity has a price, so that a plan may cross the target on its way to a better one."""

    aim: Aim
    price: float
    """In expense, for as much error as the target allows, at the target."""
    rise: float
    """How many times over the price rises with so much error."""


class _Place:
    rivals_from: int
    rivals_to: int
    rival: int
    free_left: int
    free_right: int
    need_left: int
    """The qubits that it must leave free, or -1 if no step uses it."""
    need_right: int


class _Work(NamedTuple):
    """The plan's lines come last. Before them is room for the two rivals that each may take."""

    lines: Rows[Line]
    settings: Floats
    places: Rows[_Place]
    known: Rows[PairRow]
    rivals: Candidates
    circuits: int
    cutoffs: bool


@inlined
def charged(terms: Terms, fidelity: float, expense: float) -> float:
    excess = (terms.aim.target - fidelity) / (1.0 - terms.aim.target + 1e-9)
    if excess > 0.0:
        return expense + terms.price * excess * (1.0 + 0.5 * terms.rise * excess)
    return expense + terms.price * math.expm1(terms.rise * excess) / terms.rise


@helper
def _find_room(table: Table, lines: Rows[Line], places: Rows[_Place]) -> None:
    for i in range(len(lines) // 3 * 2, len(lines)):
        line, own, link = lines[i], places[i], table[lines[i].start]
        own.need_left = own.need_right = -1 if i < len(lines) - 1 else 0
        a, b = (line.second, line.first) if line.kind == RIGHT_FIRST else (line.first, line.second)
        if line.kind == GENERATE:
            own.free_left, own.free_right = link.left.qubits - 1, link.right.qubits - 1
        elif line.kind == PURIFY:
            own.free_left = min(places[a].free_left, places[b].free_left - 1)
            own.free_right = min(places[a].free_right, places[b].free_right - 1)
        else:
            own.free_left, own.free_right = places[a].free_left, places[b].free_right
            line.stored = lines[a].stored & LEFT | lines[b].stored & RIGHT  # type: ignore[misc]


@helper
def _needs(table: Table, line: Line, own: _Place, side: int, now: _Place) -> tuple[int, int]:
    """The qubits that an input must leave free. Of a memory that two links share, it may take no more."""
    if line.kind == PURIFY:
        return own.need_left + side, own.need_right + side
    if side == (line.kind == RIGHT_FIRST):
        return own.need_left, now.free_right * is_scarce(table, line.middle)
    return now.free_left * is_scarce(table, line.middle), own.need_right


@inlined
def _is_plain(circuit: int) -> bool:
    return GATES[circuit].part == PLAIN and not RAW_ONLY[circuit]


@helper
def _choices(work: _Work, i: int, part: int) -> tuple[int, int]:
    line = work.lines[i]
    if line.kind == GENERATE:
        return 0, len(_NOTCHES) * (part == _SETTING and work.settings[i] > 0.0)
    if part == _SETTING:
        return 0, len(_NOTCHES) * (work.cutoffs and not is_check(line.circuit))
    if part == _CIRCUIT:
        return 0, len(GATES) * (line.kind == PURIFY and _is_plain(line.circuit))
    used = line.second if part == _SECOND else line.first
    if RAW_ONLY[line.circuit] or is_check(work.lines[used].circuit):
        return 0, 0
    return work.places[used].rivals_from, work.places[used].rivals_to


@helper
def _change(table: Table, work: _Work, i: int, part: int, choice: int) -> bool:
    """Change one part of a line, if the choice is allowed."""
    lines, settings, places, known, rivals, circuits, _ = work
    line, notches = lines[i], _NOTCHES[choice] if part == _SETTING else 0
    if part == _CIRCUIT:
        if not (circuits >> choice & 1 and _is_plain(choice)):
            return False
        line.circuit = choice  # type: ignore[misc]
    elif part != _SETTING:
        rival, used = rivals[choice], line.second if part == _SECOND else line.first
        left, right = _needs(table, line, places[i], part, places[used])
        alike = 1.0 / _ALIKE < rival.pair.mean_s / known[used].mean_s < _ALIKE
        if rival.free_left < left or rival.free_right < right or is_check(rival.circuit) or not alike:
            return False
        slot = 2 * (i - len(lines) // 3 * 2) + part
        store(known[slot], load(rival.pair))
        places[slot].rival, lines[slot].stored = choice, rival.stored  # type: ignore[misc]
        places[slot].free_left, places[slot].free_right = rival.free_left, rival.free_right
        line.first, line.second = (line.first, slot) if part == _SECOND else (slot, line.second)  # type: ignore[misc]
    if part == _SETTING or settings[i] < math.inf:  # A cut-off must still suit its inputs.
        settings[i] = moved(table, lines, i, known, settings[i], notches, _NOTCH)
    return True


@kernel
def _sweep(table: Table, work: _Work, terms: Terms, pairs: Rows[PairRow], spoilt: Indices) -> float:
    """From the last step down, make the best change to each part. Returns the estimated fidelity."""
    lines, settings, places, known = work[:4]
    _find_room(table, lines, places)
    pair = estimate_plan(table, lines, settings, -1, known, known, spoilt)
    for i in range(len(lines) - 1, len(lines) // 3 * 2 - 1, -1):
        line = lines[i]
        if places[i].need_left < 0:
            continue
        for part in range(4):
            (low, high), before = (
                _choices(work, i, part),
                (line.first, line.second, line.circuit, settings[i]),
            )
            best, least = -1, charged(terms, pair.state[0], expense_of(pair, terms.aim))
            for choice in range(low, high):
                if _change(table, work, i, part, choice):
                    other = estimate_plan(table, lines, settings, i, known, pairs, spoilt)
                    merit = charged(terms, other.state[0], expense_of(other, terms.aim))
                    if merit < least - _WORTH_A_CHANGE:
                        best, least = choice, merit
                    line.first, line.second, line.circuit, settings[i] = before  # type: ignore[misc]
            if best >= 0:
                _change(table, work, i, part, best)
                pair = estimate_plan(table, lines, settings, i, known, known, spoilt)
        for side in range(0 if line.kind == GENERATE else 2):
            used = places[line.second if side else line.first]
            left, right = _needs(table, line, places[i], side, used)
            used.need_left, used.need_right = max(used.need_left, left), max(used.need_right, right)
    _find_room(table, lines, places)
    return pair.state[0]


class Exchange:
    """Takes its rivals from the frontiers of one pass."""

    def __init__(self, table: Table, root: Frontier, how: Pass) -> None:
        self._table, self._how, self._frontiers = table, how, root.spans({})
        self._rivals = view_of(Candidate, b"".join([each.content for each in self._frontiers.values()]))
        bounds = accumulate([each.size for each in self._frontiers.values()], initial=0)
        self._bounds = dict(zip(self._frontiers, pairwise(bounds), strict=True))

    def swept(self, plan: Encoded, terms: Terms) -> tuple[Encoded, float]:
        """The plan after one sweep, and its estimated fidelity."""
        room, size = 2 * len(plan.lines), 3 * len(plan.lines)
        lines, places = new_rows(Line, size), new_rows(_Place, size)
        settings = np.concatenate((np.zeros(room), plan.settings))
        spans = list(zip(plan.lines["start"].tolist(), plan.lines["end"].tolist(), strict=True))
        bounds = np.array([self._bounds.get(span, (0, 0)) for span in spans])
        lines[room:], (places["rivals_from"][room:], places["rivals_to"][room:]) = plan.lines, bounds.T
        lines["first"][room:] += room
        lines["second"][room:] += room
        how, known, spoilt = self._how, new_rows(PairRow, size), np.zeros(size, np.int64)
        work = _Work(lines, settings, places, known, self._rivals, how.circuits, how.cutoffs)
        fidelity = _sweep(self._table, work, terms, new_rows(PairRow, size), spoilt)
        grafts = {}
        for side in ("first", "second"):
            for old, new in zip(plan.lines[side].tolist(), lines[side][room:].tolist(), strict=True):
                if new < room:
                    row = int(places["rival"][new] - bounds[old, 0])
                    grafts[new] = (self._frontiers[spans[old]], row)
        return grafted(Encoded(lines[room:], settings[room:]), room, grafts), fidelity
