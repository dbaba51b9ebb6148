"""The operational model: what each step delivers, from the arrivals of its inputs.

A cut-off may accept only the quickest of an input's arrivals. These are then worked out on a finer grid.
"""

import math

import numpy as np

from apcd.core.evaluation import recent
from apcd.core.evaluation.arrivals import (
    TRY_COLUMNS,
    Input,
    is_too_coarse,
    until_horizon,
    until_success,
)
from apcd.core.evaluation.pace import fill_pace
from apcd.core.evaluation.pairs import MEAN_S, NEVER_S, Pair, generate, load, made_from, store
from apcd.core.evaluation.recent import KEY, SERIAL, SKEW, bits, own_key, slot_of
from apcd.core.evaluation.tries import GRID_ROWS, MOST_TRIES, in_turn, together
from apcd.core.physics.hardware import FAR, PER_ATTEMPT, Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import EPL, GENERATE, SWAP
from apcd.core.physics.operations import Operation, apply, operation
from apcd.core.physics.primitives import mixed
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START, STORED, Program

_ALL, _EARLY = range(2)


@helper
def _horizons(code: Indices, settings: Table, horizons: Table) -> None:
    """For each step, how late its arrivals matter to the cut-offs that time it from its start."""
    for i in range(len(code)):
        horizons[i] = 0.0
    for i in range(len(code) - 1, -1, -1):
        if code[i, KIND] != GENERATE:
            first, second = code[i, FIRST], code[i, SECOND]
            timed = code[i, KIND] != SWAP and settings[i] < math.inf
            horizons[first] = max(horizons[first], horizons[i])
            horizons[second] = max(horizons[second], 1.001 * settings[i] if timed else horizons[i])


@helper
def _step(
    op: Operation,
    inputs: tuple[Input, Input],
    cutoff_s: float,
    horizon_s: float,
    disturbs: bool,
    scratch: Table,
    tries: Table,
    arrivals: Table,
) -> tuple[Pair, float]:
    """Fill ``arrivals``. If there is no horizon, also return the step's pair and the skew of its time."""
    first, second = inputs
    count, cell_s, late = 0, 1.0, (0.0, 0.0)
    if max(first.pair.mean_s, second.pair.mean_s) < NEVER_S:
        if op.kind == SWAP:
            count, cell_s, late = together(op, first, second, cutoff_s, horizon_s, scratch, tries)
        else:
            count, cell_s, late = in_turn(op, first, second, cutoff_s, horizon_s, scratch, tries)
    pair, skew = first.pair, 0.0
    unaged, success = apply(
        op, first.pair.state, second.pair.state, (1.0, 1.0), first.pair.bias * second.pair.bias
    )
    if horizon_s < math.inf:
        until_horizon(tries, count, horizon_s, scratch[0], arrivals)
    else:
        state, needed, mean_s, sd_s, skew = until_success(tries, count, cell_s, scratch[0], arrivals)
        state = state if mean_s < NEVER_S else unaged
        pair = made_from(op.kind, first.pair, second.pair, late, needed, state, mean_s, sd_s)
    if disturbs and pair.mean_s < NEVER_S:
        fill_pace(op, first, second, cutoff_s, success, scratch, arrivals)
    return pair, skew


@kernel
def _evaluate(
    table: Table,
    code: Indices,
    settings: Table,
    results: recent.Results,
    work: tuple[Table, Table, Table],
    found: Indices,
) -> None:
    """Fill ``found`` with the key and slot of each step's results: all its arrivals, and its early ones."""
    (index, pairs, arrivals), (scratch, tries, horizons) = results, work
    # An older result could be overwritten before this program is done with it.
    oldest = index[-1, SERIAL] + 2 * len(code) - len(pairs)
    _horizons(code, settings, horizons)
    for i in range(len(code)):
        kind, start, end, a, b = code[i, KIND], code[i, START], code[i, END], code[i, FIRST], code[i, SECOND]
        key = own_key(table, code[i], settings[i])
        for part in (_ALL, _EARLY):
            horizon_s = horizons[i] if part else math.inf
            second_part = _EARLY if kind != SWAP and settings[i] < math.inf else part
            if kind != GENERATE:
                key = mixed(mixed(key, found[a, part, KEY]), found[b, second_part, KEY])
            key = mixed(key, bits(horizon_s))
            slot, known = slot_of(index, key, oldest, len(pairs))
            for each in range(part, 2):
                found[i, each, KEY], found[i, each, SERIAL] = key, slot
            if kind == GENERATE:
                pair = generate(table, start, settings[i], False)
                store(pairs, slot, pair)
                pairs[slot, SKEW] = pair.sd_s / pair.mean_s + pair.mean_s / pair.sd_s if pair.sd_s else 0.0
                break
            if not known:
                one, other = load(pairs, found[a, _ALL, SERIAL]), load(pairs, found[b, _ALL, SERIAL])
                if kind == EPL:
                    one = generate(table, start, settings[a], True)
                    other = generate(table, start, settings[b], True)
                first = Input(one, arrivals[found[a, part, SERIAL]])
                inputs = (first, Input(other, arrivals[found[b, second_part, SERIAL]]))
                op = operation(table, kind, start, code[i, MIDDLE], end, code[a, STORED], 1.0)
                disturbs = table[start, PER_ATTEMPT] + table[end - 1, PER_ATTEMPT + FAR] > 0.0
                pair, skew = _step(
                    op, inputs, settings[i], horizon_s, disturbs, scratch, tries, arrivals[slot]
                )
                store(pairs, slot, pair)
                pairs[slot, SKEW] = skew
            if pairs[slot, MEAN_S] >= NEVER_S or not is_too_coarse(arrivals[slot], horizons[i]):
                break


def evaluate(table: Table, program: Program) -> Table:
    """A row for each step: its pair, and the skew of its time."""
    steps = len(program.code)
    found = np.empty((steps, 2, 2), dtype=np.int64)
    work = (np.empty((4, GRID_ROWS, 4)), np.empty((MOST_TRIES, TRY_COLUMNS)), np.empty(steps))
    with recent.borrowed(steps) as results:
        _evaluate(table, *program, results, work, found)
        return results[1][found[:, _ALL, SERIAL]]
