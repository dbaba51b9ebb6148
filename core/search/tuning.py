"""Moving a plan's cut-offs and alphas so that it gains, or gives up, a given amount of fidelity.

The estimate tells what each small move does. The moves that buy fidelity most cheaply are then taken first.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.records import Floats, Indices, Rows, new_rows
from apcd.core.models.grid.estimate import estimate_plan, grain_of_waits, longest_attempt_s, usable_cutoff
from apcd.core.models.grid.pairs import Pair, PairRow, load
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, LEFT_FIRST, RIGHT_FIRST, TOGETHER, Encoded, Line
from apcd.core.physics.operations import is_check, operation_of
from apcd.protocol.plans import maps

_REACH = 3  # Each further notch is two more estimates for every step.
_MOVES = 2 * _REACH + 2
"""For each step: so many notches either way, none, and no cut-off at all."""
_WORTH_A_MOVE = 1e-4  # In expense. A setting stays as it is unless moving it gains more.
_SLIGHT = 3e-4  # Of the allowed error. A cut-off that gains less is not worth adding.


class Aim(NamedTuple):
    target: float
    cost_weight: float
    """0 to minimise time, 1 to minimise raw pairs."""
    secret_key: bool


class _Move:
    setting: float
    fidelity: float
    """What it adds, like ``expense``."""
    expense: float


class _Choice:
    moves: Annotated[Rows[_Move], _MOVES]
    chosen: int


@helper
def expense_of(pair: Pair, aim: Aim) -> float:
    _, cost_weight, secret_key = aim
    spent = cost_weight * math.log(pair.raw_pairs) + (1.0 - cost_weight) * math.log(pair.mean_s)
    return spent - math.log(max(maps.secret_fraction(pair.state), 1e-9)) if secret_key else spent


@helper
def moved(
    table: Table,
    lines: Rows[Line],
    step: int,
    known: Rows[PairRow],
    setting: float,
    notches: int,
    notch: float,
) -> float:
    line = lines[step]
    kind, start = line.kind, line.start
    if kind == GENERATE:
        alpha = setting * math.exp(0.5 * notch * notches)
        return min(max(alpha, table[start].least_alpha), table[start].most_alpha)
    first, second = load(known[line.first]), load(known[line.second])
    lag_s = operation_of(table, lines, step).lag_s if kind in (LEFT_FIRST, RIGHT_FIRST) else 0.0
    usual_s = max(second.mean_s, first.mean_s if kind == TOGETHER else 0.0)
    # Only for a loose cut-off is dropping it a small move.
    if notches > _REACH:
        return math.inf if setting - lag_s > 1.5 * usual_s else setting
    setting -= lag_s
    if setting == math.inf:
        setting, notch = 2.5 * usual_s, 0.25
    wanted_s = setting * math.exp(notch * notches) + 0.15 * notches * grain_of_waits(kind, first, second)
    return lag_s + usable_cutoff(kind, first, second, wanted_s, longest_attempt_s(table, start, line.end))


@helper
def _choose(choices: Rows[_Choice], gain: float, settings: Floats) -> None:
    """Write the settings that gain this much fidelity for the least expense, or else gain the most."""
    steps, spent, least = len(choices), 0.0, math.inf
    for choice in choices:
        choice.chosen = _MOVES - 1
        for move in range(_MOVES):
            if choice.moves[move].expense < choice.moves[choice.chosen].expense - _WORTH_A_MOVE:
                choice.chosen = move
        now = choice.moves[choice.chosen]
        gain, spent = gain - now.fidelity, spent + now.expense
    while gain > 0.0:
        price, step, best, best_buys, best_costs = math.inf, -1, 0, 0.0, 0.0
        for i in range(steps):
            now = choices[i].moves[choices[i].chosen]
            for move in range(_MOVES):
                other = choices[i].moves[move]
                buys, costs = other.fidelity - now.fidelity, other.expense - now.expense + _WORTH_A_MOVE
                if buys >= gain and spent + costs < least:
                    least = spent + costs
                    for each in range(steps):
                        settings[each] = (
                            choices[each].moves[move if each == i else choices[each].chosen].setting
                        )
                elif 1e-9 < buys < gain and costs < price * buys:
                    price, step, best, best_buys, best_costs = costs / buys, i, move, buys, costs
        if step < 0:
            break
        gain, spent, choices[step].chosen = gain - best_buys, spent + best_costs, best
    if least == math.inf:
        for i in range(steps):
            settings[i] = choices[i].moves[choices[i].chosen].setting


@kernel
def _tune(
    table: Table,
    lines: Rows[Line],
    settings: Floats,
    aim: Aim,
    notch: float,
    cutoffs: bool,
    scratch: tuple[Rows[PairRow], Rows[PairRow], Rows[_Choice], Indices],
) -> tuple[float, float]:
    known, pairs, choices, spoilt = scratch
    pair = estimate_plan(table, lines, settings, -1, known, known, spoilt)
    spent, slight = expense_of(pair, aim), _SLIGHT * (1.0 - aim.target)
    for i in range(len(lines)):
        setting, movable = settings[i], settings[i] > 0.0 if lines[i].kind == GENERATE else cutoffs
        movable &= not is_check(lines[i].circuit)
        before, other = setting, pair
        for index in range(_MOVES):
            # The tightest new cut-off comes first. If it gains nothing, the looser ones will not.
            if index == 1 and setting == math.inf and other.state[0] - pair.state[0] < slight:
                movable = False
            settings[i] = (
                moved(table, lines, i, known, setting, index - _REACH, notch) if movable else setting
            )
            if settings[i] == setting:
                before, other = setting, pair
            if settings[i] != before:
                before, other = settings[i], estimate_plan(table, lines, settings, i, known, pairs, spoilt)
            move = choices[i].moves[index]
            move.setting, move.fidelity = settings[i], other.state[0] - pair.state[0]
            move.expense = expense_of(other, aim) - spent
        settings[i] = setting
    _choose(choices, aim.target - pair.state[0], settings)
    pair = estimate_plan(table, lines, settings, -1, known, known, spoilt)
    return pair.state[0], expense_of(pair, aim)


def tuned(
    table: Table, encoded: Encoded, aim: Aim, notch: float, cutoffs: bool
) -> tuple[Encoded, float, float]:
    """The plan with each setting moved by a few notches, and its estimated fidelity and expense."""
    steps, settings = len(encoded.lines), encoded.settings.copy()
    scratch = (
        new_rows(PairRow, steps),
        new_rows(PairRow, steps),
        new_rows(_Choice, steps),
        np.empty(steps, np.int64),
    )
    fidelity, spent = _tune(table, encoded.lines, settings, aim, notch, cutoffs, scratch)
    return Encoded(encoded.lines, settings), fidelity, spent
