"""What each step delivers, from the arrivals of its inputs.

A cut-off may accept only the quickest of an input's arrivals. These are then worked out on a finer grid.
"""

import math

import numpy as np

from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.primitives import mixed
from apcd.core.kernels.records import Floats, Indices, Rows, new_rows
from apcd.core.models.figures import Figures
from apcd.core.models.grid.ages import after_failures, with_ages
from apcd.core.models.grid.arrivals import (
    Arrivals,
    Endings,
    Input,
    is_too_coarse,
    until_horizon,
    until_success,
)
from apcd.core.models.grid.pace import fill_pace
from apcd.core.models.grid.pairs import NEVER_S, Pair, generate, load, made_from, store
from apcd.core.models.grid.recent import Delivered, Recent, bits, borrowed, own_key, slot_of
from apcd.core.models.grid.tries import fill_biases, in_turn, together
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, TOGETHER, Encoded, Line
from apcd.core.physics.operations import Operation, apply, has_ages, operation_of, takes_raw_pairs
from apcd.protocol.plans.circuits import CHECK


class _Found:
    key: int
    slot: int


class _Progress:
    horizon_s: float
    """How late its arrivals matter to the cut-offs that time it from its start."""
    last_use: int
    whole: _Found
    early: _Found
    """Its arrivals up to the horizon, on a finer grid if they need one."""


@helper
def _find_horizons(lines: Rows[Line], settings: Floats, progress: Rows[_Progress]) -> None:
    for i in range(len(lines) - 1, -1, -1):
        line, horizon_s = lines[i], progress[i].horizon_s
        if line.kind != GENERATE:
            first, second = progress[line.first], progress[line.second]
            first.last_use, second.last_use = max(first.last_use, i), max(second.last_use, i)
            timed = line.kind != TOGETHER and settings[i] < math.inf
            first.horizon_s = max(first.horizon_s, horizon_s)
            second.horizon_s = max(second.horizon_s, 1.001 * settings[i] if timed else horizon_s)


@helper
def _step(
    op: Operation,
    inputs: tuple[Input, Input],
    cutoff_s: float,
    horizon_s: float,
    disturbs: bool,
    scratch: Floats,
    tries: Endings,
    arrivals: Arrivals,
) -> tuple[Pair, float, float]:
    """Fill ``arrivals``. If there is no horizon, also return what the step has ``Delivered``."""
    (first, second), cutoff_s = inputs, max(cutoff_s - op.lag_s, 0.0)
    count, cell_s, late = 0, 1.0, (0.0, 0.0)
    if max(first.pair.mean_s, second.pair.mean_s) < NEVER_S:
        if has_ages(op):
            op = with_ages(op, inputs, cutoff_s, horizon_s, scratch, arrivals)
        if op.kind == TOGETHER:
            count, cell_s, late = together(op, first, second, cutoff_s, horizon_s, scratch, tries)
        else:
            count, cell_s, late = in_turn(op, first, second, cutoff_s, horizon_s, scratch, tries)
        if has_ages(op):
            after_failures(tries[:count], arrivals)
    pair, skew = first.pair, 0.0
    unaged, success = apply(
        op, first.pair.state, second.pair.state, (1.0, 1.0), first.pair.bias * second.pair.bias
    )
    passes = success
    if horizon_s < math.inf:
        until_horizon(tries[:count], horizon_s, scratch[0], arrivals)
    else:
        state, needed, mean_s, sd_s, skew = until_success(tries[:count], cell_s, scratch[0], arrivals)
        state = state if mean_s < NEVER_S else unaged
        times_s = (mean_s, sd_s, 0.0, (0.0, 0.0))
        pair = made_from(op.kind, first.pair, second.pair, late, needed, state, 0.0, times_s)
        in_time = 1.0 - late[0] - late[1]
        if mean_s < NEVER_S and in_time > 0.0:
            passes = min(1.0 / (needed * in_time), 1.0)
    if disturbs and pair.mean_s < NEVER_S:
        fill_pace(op, first, second, cutoff_s, success, scratch, arrivals)
    if op.gates.part == CHECK and pair.mean_s < NEVER_S:
        fill_biases(op, first, second, scratch, arrivals)
    return pair, skew, passes


@kernel
def _evaluate(
    table: Table,
    words: Indices,
    lines: Rows[Line],
    settings: Floats,
    recent: Recent,
    progress: Rows[_Progress],
    delivered: Rows[Delivered],
) -> bool:
    """False if ``recent`` is too small."""
    _, _, results, scratch, tries = recent
    _find_horizons(lines, settings, progress)
    for i in range(len(lines)):
        line, own = lines[i], progress[i]
        a, b, key = progress[line.first], progress[line.second], own_key(table, words, line, settings[i])
        for early in (False, True):
            horizon_s, timed = (
                own.horizon_s if early else math.inf,
                line.kind != TOGETHER and settings[i] < math.inf,
            )
            first, second = a.early if early else a.whole, b.early if early or timed else b.whole
            if line.kind != GENERATE:
                key = mixed(mixed(key, first.key), second.key)
            key = mixed(key, bits(horizon_s))
            slot, known = slot_of(recent, key, i, max(own.last_use, i))
            if slot < 0:
                return False
            own.early.key, own.early.slot = key, slot
            if not early:
                own.whole.key, own.whole.slot = key, slot
            made = results[slot].delivered
            if line.kind == GENERATE:
                pair = generate(table[line.start], settings[i], False)
                store(made.pair, pair)
                made.skew = pair.sd_s / pair.mean_s + pair.mean_s / pair.sd_s if pair.sd_s else 0.0
                break
            if not known:
                one, other = (
                    load(results[a.whole.slot].delivered.pair),
                    load(results[b.whole.slot].delivered.pair),
                )
                if takes_raw_pairs(line):
                    one = generate(table[line.start], settings[line.first], True)
                    other = generate(table[line.start], settings[line.second], True)
                inputs = (
                    Input(one, results[first.slot].arrivals),
                    Input(other, results[second.slot].arrivals),
                )
                disturbs = (
                    table[line.start].left.decay_per_attempt + table[line.end - 1].right.decay_per_attempt
                    > 0.0
                )
                op, arrivals = operation_of(table, lines, i), results[slot].arrivals
                pair, made.skew, made.passes = _step(
                    op, inputs, settings[i], horizon_s, disturbs, scratch, tries, arrivals
                )
                store(made.pair, pair)
            if made.pair.mean_s >= NEVER_S or not is_too_coarse(results[slot].arrivals, own.horizon_s):
                break
        delivered[i] = results[own.whole.slot].delivered
    return True


def evaluate(table: Table, encoded: Encoded) -> Rows[Delivered]:
    """What each step delivers."""
    steps, words = len(encoded.lines), np.frombuffer(table.tobytes(), np.int64).reshape(len(table), -1)
    delivered = new_rows(Delivered, steps)
    for roomy in (
        False,
        True,
    ):  # Only a long plan that uses its pairs long after it lists them needs the room.
        with borrowed(steps, roomy=roomy) as recent:
            if _evaluate(table, words, *encoded, recent, new_rows(_Progress, steps), delivered):
                break
    return delivered


def figures_of(delivered: Rows[Delivered], step: int = -1) -> Figures:
    (state, raw_pairs, mean_s, sd_s, *_), skew, _ = delivered.item(step)
    return Figures(state, mean_s if mean_s < NEVER_S else math.inf, raw_pairs, sd_s, skew)
