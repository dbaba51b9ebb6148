"""Moving a plan's cut-offs and alphas so that it gains, or gives up, a given amount of fidelity.

The estimate tells what each small move does. The moves that buy fidelity most cheaply are then taken first.
"""

import math

import numpy as np

from apcd.core.evaluation.pairs import PAIR_COLUMNS, Pair, generate, load, store
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import EPL, GENERATE, SWAP
from apcd.core.physics.operations import operation
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START, STORED, Program
from apcd.core.search.estimate import estimate, grain_of_waits, longest_attempt_s, usable_cutoff

_REACH = 3
_MOVES = 2 * _REACH + 2
"""For each step: so many notches either way, none, and no cut-off at all."""
_SETTING, _FIDELITY, _EXPENSE = range(3)
_WORTH_A_MOVE = 1e-4
_SLIGHT = 3e-4


@helper
def _estimate_from(
    table: Table, code: Indices, settings: Table, changed: int, known: Table, pairs: Table, spoilt: Indices
) -> Pair:
    """The last step's pair. Only the step that ``changed`` and those above it differ from ``known``."""
    for i in range(len(code)):
        kind, start, a, b = code[i, KIND], code[i, START], code[i, FIRST], code[i, SECOND]
        spoilt[i] = changed < 0 or i == changed or (kind != GENERATE and spoilt[a] + spoilt[b] > 0)
        if spoilt[i] and kind == GENERATE:
            store(pairs, i, generate(table, start, settings[i], False))
        elif spoilt[i]:
            first, second = load(pairs if spoilt[a] else known, a), load(pairs if spoilt[b] else known, b)
            if kind == EPL:
                first, second = (
                    generate(table, start, settings[a], True),
                    generate(table, start, settings[b], True),
                )
            op = operation(table, kind, start, code[i, MIDDLE], code[i, END], code[a, STORED], 1.0)
            store(pairs, i, estimate(op, first, second, settings[i]))
    return load(pairs, len(code) - 1)


@helper
def _expense(pair: Pair, cost_weight: float, secret_key: bool) -> float:
    spent = cost_weight * math.log(pair.raw_pairs) + (1.0 - cost_weight) * math.log(pair.mean_s)
    return spent - math.log(max(maps.secret_fraction(pair.state), 1e-9)) if secret_key else spent


@helper
def _moved(table: Table, line: Indices, known: Table, setting: float, notches: int, notch: float) -> float:
    kind, start = line[KIND], line[START]
    if kind == GENERATE:
        alpha = setting * math.exp(0.5 * notch * notches)
        return float(min(max(alpha, table[start, hw.LEAST_ALPHA]), table[start, hw.MOST_ALPHA]))
    first, second = load(known, line[FIRST]), load(known, line[SECOND])
    usual_s = max(second.mean_s, first.mean_s if kind == SWAP else 0.0)
    # Only for a loose cut-off is dropping it a small move.
    if notches > _REACH:
        return math.inf if setting > 1.5 * usual_s else setting
    if setting == math.inf:
        setting, notch = 2.5 * usual_s, 0.25
    wanted_s = setting * math.exp(notch * notches) + 0.15 * notches * grain_of_waits(kind, first, second)
    return usable_cutoff(kind, first, second, wanted_s, longest_attempt_s(table, start, line[END]))


@helper
def _choose(moves: Table, gain: float, chosen: Indices, settings: Table) -> None:
    """Write the settings that gain this much fidelity for the least expense, or else gain the most."""
    steps, spent, least = len(moves), 0.0, math.inf
    for i in range(steps):
        chosen[i] = _MOVES - 1
        for move in range(_MOVES):
            if moves[i, move, _EXPENSE] < moves[i, chosen[i], _EXPENSE] - _WORTH_A_MOVE:
                chosen[i] = move
        gain, spent = gain - moves[i, chosen[i], _FIDELITY], spent + moves[i, chosen[i], _EXPENSE]
    while gain > 0.0:
        price, step, best = math.inf, -1, 0
        for i in range(steps):
            for move in range(_MOVES):
                buys = moves[i, move, _FIDELITY] - moves[i, chosen[i], _FIDELITY]
                costs = moves[i, move, _EXPENSE] - moves[i, chosen[i], _EXPENSE] + _WORTH_A_MOVE
                if buys >= gain and spent + costs < least:
                    least = spent + costs
                    for each in range(steps):
                        settings[each] = moves[each, move if each == i else chosen[each], _SETTING]
                elif 1e-9 < buys < gain and costs < price * buys:
                    price, step, best = costs / buys, i, move
        if step < 0:
            break
        gain -= moves[step, best, _FIDELITY] - moves[step, chosen[step], _FIDELITY]
        spent += moves[step, best, _EXPENSE] - moves[step, chosen[step], _EXPENSE] + _WORTH_A_MOVE
        chosen[step] = best
    if least == math.inf:
        for i in range(steps):
            settings[i] = moves[i, chosen[i], _SETTING]


@kernel
def _tune(
    table: Table,
    code: Indices,
    settings: Table,
    aim: float,
    notch: float,
    objective: tuple[float, bool, bool],
    pairs: Table,
    moves: Table,
    marks: Indices,
) -> tuple[float, float]:
    (cost_weight, secret_key, cutoffs), known = objective, pairs[0]
    pair = _estimate_from(table, code, settings, -1, known, known, marks)
    spent = _expense(pair, cost_weight, secret_key)
    for i in range(len(code)):
        setting, movable = settings[i], settings[i] > 0.0 if code[i, KIND] == GENERATE else cutoffs
        before, other = setting, pair
        for move in range(_MOVES):
            # The tightest new cut-off comes first. If it gains nothing, the looser ones will not.
            if move == 1 and setting == math.inf and other.state[0] - pair.state[0] < _SLIGHT * (1.0 - aim):
                movable = False
            settings[i] = _moved(table, code[i], known, setting, move - _REACH, notch) if movable else setting
            if settings[i] == setting:
                before, other = setting, pair
            if settings[i] != before:
                before, other = settings[i], _estimate_from(table, code, settings, i, known, pairs[1], marks)
            moves[i, move, _SETTING], moves[i, move, _FIDELITY] = settings[i], other.state[0] - pair.state[0]
            moves[i, move, _EXPENSE] = _expense(other, cost_weight, secret_key) - spent
        settings[i] = setting
    _choose(moves, aim - pair.state[0], marks, settings)
    pair = _estimate_from(table, code, settings, -1, known, known, marks)
    return pair.state[0], _expense(pair, cost_weight, secret_key)


def tuned(
    table: Table, program: Program, aim: float, notch: float, objective: tuple[float, bool, bool]
) -> tuple[Program, float, float]:
    """The program with each setting moved by a few notches, and its estimated fidelity and expense.

    ``objective`` is the weight of cost, whether the key counts, and whether cut-offs are allowed.
    """
    steps, settings = len(program.code), program.settings.copy()
    scratch = (
        np.empty((2, steps, PAIR_COLUMNS)),
        np.empty((steps, _MOVES, 3)),
        np.empty(steps, dtype=np.int64),
    )
    fidelity, spent = _tune(table, program.code, settings, aim, notch, objective, *scratch)
    return Program(program.code, settings), fidelity, spent
