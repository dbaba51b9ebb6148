"""Fine-tuning a finished plan's cut-offs, which the span search picks from a coarse ladder.

For a target, it tightens whichever cut-off buys the most fidelity for its time until the target is met,
then loosens whichever saves the most time while it still is. For a key rate, it climbs.
"""

import math

from apcd.core.evaluation.operational import MEAN_S, PAIR_COLUMNS, combine, generate, load, state_in, store
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import GENERATE
from apcd.core.physics.operations import operation
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START
from apcd.core.search.cutoffs import is_predictable, longest_attempt_s, rough_wait, usable_cutoff

_FACTORS = (1.6, 1.25, 1.07)
_LOOSEST_IN_WAITS = 4.0
_MOST_MOVES = 60
_LEAST_GAIN = 1e-3
_LEAST_USEFUL_SHARE = 0.02
# A step's cut-off, as tried, is kept beside its pair.
_CUTOFF_S, _CHANGED, COLUMNS = range(PAIR_COLUMNS, PAIR_COLUMNS + 3)


@helper
def _copy(source: Table, to: Table) -> None:
    for row in range(len(source)):
        for column in range(COLUMNS):
            to[row, column] = source[row, column]


@helper
def _evaluate(table: Table, code: Indices, pairs: Table, changed: int) -> bool:
    """Update the steps that depend on one, or all for -1. False if a cut-off cannot be predicted."""
    for i in range(len(code)):
        kind, first, second = code[i, KIND], code[i, FIRST], code[i, SECOND]
        stale = changed < 0 or changed == i
        pairs[i, _CHANGED] = stale or (
            kind != GENERATE and pairs[first, _CHANGED] + pairs[second, _CHANGED] > 0
        )
        if not pairs[i, _CHANGED]:
            continue
        if kind == GENERATE:
            store(pairs, i, generate(table, code[i, START]))
            continue
        op = operation(table, kind, code[i, START], code[i, MIDDLE], code[i, END], 1.0)
        a, b = load(pairs, first), load(pairs, second)
        pair, met = combine(op, a, b, pairs[i, _CUTOFF_S])
        store(pairs, i, pair)
        attempt_s = longest_attempt_s(table, code[i, START], code[i, END])
        if pairs[i, _CUTOFF_S] < math.inf and not is_predictable(
            kind, a.time, b.time, pairs[i, _CUTOFF_S], met, attempt_s
        ):
            return False
    return True


@helper
def _next_cutoff(
    table: Table, code: Indices, pairs: Table, i: int, factor: float, least_loss: float
) -> float:
    """The step's cut-off times about ``factor``; or as it is, if its wait costs too little to matter."""
    kind, first, second, now_s = code[i, KIND], code[i, FIRST], code[i, SECOND], float(pairs[i, _CUTOFF_S])
    if kind == GENERATE or (factor > 1.0 and now_s == math.inf):
        return now_s
    wait = rough_wait(
        operation(table, kind, code[i, START], code[i, MIDDLE], code[i, END], 1.0), pairs, first, second
    )
    if factor < 1.0 and wait.exposure[1] <= least_loss:
        return now_s
    loosest_s, attempt_s = (
        _LOOSEST_IN_WAITS * wait.lasts_s,
        longest_attempt_s(table, code[i, START], code[i, END]),
    )
    wanted_s = min(now_s, loosest_s)
    # A small change may round back to the same number of attempts.
    for _ in range(12):
        wanted_s *= factor
        if wanted_s > loosest_s:
            return math.inf
        next_s = usable_cutoff(kind, load(pairs, first).time, load(pairs, second).time, wanted_s, attempt_s)
        if (next_s - now_s) * (factor - 1.0) > 0.0:
            return next_s
    return now_s


@helper
def _figures(pairs: Table, secret_key: bool) -> tuple[float, float]:
    """The fidelity, and the objective as ``grid.merit`` has it."""
    last = len(pairs) - 1
    fraction = maps.secret_fraction(state_in(pairs, last)) if secret_key else 1.0
    return pairs[last, 0], math.log(pairs[last, MEAN_S] / fraction)


@kernel
def polish(
    table: Table, code: Indices, cutoffs: Table, target: float, secret_key: bool, to_beat: float, work: Table
) -> float:
    """Tune ``cutoffs`` in place. Returns the objective, or infinity if the target is not met in time.

    ``work`` has three tables of a row for each step.
    """
    pairs, trial, best = work[0], work[1], work[2]
    for i in range(len(code)):
        pairs[i, _CUTOFF_S] = cutoffs[i]
    _evaluate(table, code, pairs, -1)
    fidelity, objective = _figures(pairs, secret_key)
    least_loss = _LEAST_USEFUL_SHARE * max(target - fidelity, 0.1 * (1.0 - fidelity) * secret_key)
    for factor in _FACTORS:
        for _ in range(_MOST_MOVES):
            short = fidelity < target
            if short and objective >= to_beat:
                return math.inf
            highest = 0.0
            for move in range(2 * len(code)):
                i, tighter = move >> 1, move & 1 == 1
                if tighter != short and (short or not secret_key):
                    continue
                cutoff_s = _next_cutoff(
                    table, code, pairs, i, 1.0 / factor if tighter else factor, least_loss
                )
                if cutoff_s == pairs[i, _CUTOFF_S]:
                    continue
                _copy(pairs, trial)
                trial[i, _CUTOFF_S] = cutoff_s
                if not _evaluate(table, code, trial, i):
                    continue
                new_fidelity, new_objective = _figures(trial, secret_key)
                gained, saved = new_fidelity - fidelity, objective - new_objective
                worth = 0.0
                if short:
                    worth = min(gained, target - fidelity) / max(-saved, _LEAST_GAIN)
                elif new_fidelity >= target and (
                    saved > _LEAST_GAIN or (cutoff_s == math.inf and saved > 0.0)
                ):
                    worth = saved if secret_key else saved / max(-gained, 1e-9)
                if worth > highest:
                    highest = worth
                    _copy(trial, best)
            if highest == 0.0:
                break
            _copy(best, pairs)
            fidelity, objective = _figures(pairs, secret_key)
        if fidelity < target:
            return math.inf
    for i in range(len(code)):
        cutoffs[i] = pairs[i, _CUTOFF_S]
    return objective
