"""How old a pair's qubits are, where decay is not exponential and so a wait's cost depends on that.

A qubit has two clocks, time and attempts, each in units of its memory's life. Its age is the mean reading and
the mean exposure of each, by time of arrival. Pairs count by the correlations that they have left to lose.
"""

import math

from apcd.core.kernels.jit import helper
from apcd.core.kernels.primitives import Four, get, put
from apcd.core.kernels.records import Floats
from apcd.core.models.grid import arrivals, estimate, pace, pairs, tries
from apcd.core.models.grid.arrivals import (
    NOTHING,
    PACE_CELLS,
    Arrivals,
    Input,
    correlations,
    extent,
    on_grid,
    plus,
)
from apcd.core.physics import operations as ops
from apcd.core.physics.lines import PURIFY, RIGHT_FIRST, TOGETHER
from apcd.core.physics.operations import Decay, Ends, Memories, Operation, kept_after

_Ages = tuple[Four, Four]
_NEW = (NOTHING, NOTHING)
_REACH = 0.7  # Of the longest try. Finer cells matter more than the few tries beyond.


@helper
def _clock(mean: float, exposure: float, more: float, power: float, spared: float) -> tuple[Ends, float]:
    """The two means after a wait, and what it keeps. The qubit is taken to be either new or of one age."""
    if more == 0.0 or power == 1.0:
        return (mean, exposure), math.exp(-more)
    old = max((exposure / mean) ** (1.0 / (power - 1.0)), mean) if exposure * mean > 0.0 else 0.0
    share, fresh, total = mean / old if old else 0.0, more**power, (old + more) ** power
    young, aged = (1.0 - share) * math.exp(-fresh), share * math.exp(old**power - total)
    share = (spared * share + (1.0 - spared) * aged) / (spared + (1.0 - spared) * (young + aged) + 1e-300)
    return (more + share * old, fresh + share * (total - fresh)), young + aged


@helper
def _wait(
    memories: Memories, ages: _Ages, seconds: float, attempts: Ends, spared: float
) -> tuple[_Ages, Decay]:
    parity = phase = 1.0
    for end in range(2):
        memory, age = memories[end], ages[0]
        timed, kept = _clock(age[0], age[1], memory.phase_hz * seconds, memory.exponent, spared)
        worn, borne = _clock(age[2], age[3], memory.per_attempt * attempts[end], memory.exponent, spared)
        ages, phase = (ages[1], timed + worn), phase * kept * borne  # Twice round is in order again.
        parity *= kept ** (memory.parity_hz / memory.phase_hz) if memory.parity_hz else 1.0
        relaxed = math.exp(-0.5 * memory.relax_hz * seconds) if memory.relax_hz else 1.0
        parity, phase = parity * relaxed * relaxed, phase * relaxed
    return ages, (parity, phase)


@helper
def _ages(source: Input, seconds: float) -> _Ages:
    if source.pair.grain_s > 0.0:
        return _NEW
    rows, since_s = source.arrivals.ages[:], seconds - extent(source)[0]
    position = min(max(since_s / source.arrivals.ages_cell_s, 0.0), PACE_CELLS - 1.001)
    return arrivals.between(rows[0], position), arrivals.between(rows[1], position)


@helper
def _counts(op: Operation, weights: Four, spared: float) -> float:
    """The correlations that can still decay."""
    parity = 1.0 * (op.first[0].parity_hz + op.first[1].parity_hz > 0.0)
    left = (parity * abs(weights[1]) + abs(weights[2] + weights[3])) / (2.0 + parity)
    return (spared + 1e-6) * weights[0] + (1.0 - spared) * left


@helper
def with_ages(
    op: Operation,
    inputs: tuple[Input, Input],
    cutoff_s: float,
    horizon_s: float,
    cells: Floats,
    made: Arrivals,
) -> Operation:
    """The step, charged for its inputs' ages. It leaves the output's in ``made``, by the length of a try."""
    (first, second), together, done_s = inputs, op.kind == TOGETHER, op.gate_s + op.herald_s
    a, b, until_s = extent(first), extent(second), horizon_s if together else min(horizon_s, cutoff_s)
    a_s = max(min(a[1], horizon_s) - a[0], 1e-9 * a[0]) / PACE_CELLS
    b_s = max(min(b[1], until_s) - b[0], 1e-9 * b[0]) / PACE_CELLS
    grids = (
        (a_s, *on_grid(first, a_s, horizon_s, cells[0])),
        (b_s, *on_grid(second, b_s, until_s, cells[1])),
    )
    blur_s, grain_s = max(a_s * together, b_s), estimate.grain_of_waits(op.kind, first.pair, second.pair)
    longest_s = tries.longest_wait(cutoff_s, grain_s)
    made.ages_cell_s = _REACH * (blur_s if together else a_s + b_s)
    # The part of the output that an endless wait would spare, since a round weeds out errors.
    x, y, dead = first.pair.state, second.pair.state, kept_after(op.first, 1e30, (0.0, 0.0))
    x, y = ops.outcome(op, x, y, (dead[0], 0.0), 0.0), ops.outcome(op, x, y, (1.0, 1.0), 0.0)
    spared = min(_counts(op, correlations(x), 0.0) / (_counts(op, correlations(y), 0.0) + 1e-300), 1.0)
    own, rows = ops.output_memories(op), made.ages[:]
    stored = _wait(op.first, _NEW, op.store_s - op.lag_s, (0.0, 0.0), 0.0)[1]
    done = _wait(own, _NEW, done_s, (0.0, 0.0), 0.0)[1]
    before = after = (1e-300, 1e-300, 1e-300, 1e-300)
    rows[:] = 0.0
    for side in range(1 + together):
        early, late, memories = inputs[side], inputs[1 - side], op.second if side else op.first
        (early_cell_s, earliest_s, earlies, _), (cell_s, soonest_s, lates, _) = grids[side], grids[1 - side]
        for n in range(earlies * lates):
            i, j = divmod(n, lates)
            early_s, late_s = earliest_s + i * early_cell_s, soonest_s + j * cell_s
            lag_s = late_s - early_s * together
            from_s, to_s = max(lag_s - 0.5 * blur_s, 0.0), min(lag_s + 0.5 * blur_s, longest_s)
            weight = _counts(op, get(cells[side], i), spared) * (to_s - from_s) / blur_s
            weight *= _counts(op, get(cells[1 - side], j), 1.0 * (op.kind == PURIFY))
            if not weight > 0.0:
                continue
            wait_s = round(0.5 * (from_s + to_s) / grain_s) * grain_s if grain_s else 0.5 * (from_s + to_s)
            # The cells take turns at the two counts of attempts that have their spread.
            left, right = pace.attempts_within(late, late_s, 1.0 if (i + j) % 2 else -1.0)
            attempts = ops.attempts_beside(op.kind, (left * wait_s / late_s, right * wait_s / late_s))
            usual = pairs.attempts_during(op.kind, late.pair, wait_s) if together else attempts
            new = _wait(memories, _NEW, op.lag_s + wait_s, usual, 0.0)[1]
            ages, kept = _wait(memories, _ages(early, early_s), op.store_s + wait_s, attempts, spared)
            before = plus(before, weight, (*kept, new[0] * stored[0], new[1] * stored[1]))
            if op.kind != PURIFY:
                other = _ages(late, late_s)
                ages = (other[0], ages[1]) if side or op.kind == RIGHT_FIRST else (ages[0], other[1])
            weight *= spared + (1.0 - spared) * kept[1]
            ages, kept = _wait(own, ages, done_s, (0.0, 0.0), 0.0)
            after = plus(after, weight, kept + done)
            since_s = late_s - max(a[0], b[0]) if together else early_s - a[0] + late_s - b[0]
            position = min(max(since_s, 0.0) / made.ages_cell_s, PACE_CELLS - 1.0)
            for row, values in enumerate((*ages, (1.0, 0.0, 0.0, 0.0))):
                arrivals.deposit(rows[row], PACE_CELLS, position, weight * kept[1], values)
    return ops.keeping(op, _ratio(before), _ratio(after))


@helper
def _ratio(kept: Four) -> Decay:
    """Of the parity and phase that the qubits keep to those that new ones would."""
    return min(kept[0] / kept[2], 1e3), min(kept[1] / kept[3], 1e3)  # Beyond this both are next to nothing.


@helper
def after_failures(endings: arrivals.Endings, made: Arrivals) -> None:
    """From ages by the length of a try to ages by arrival, if failed tries last exponential times."""
    fails, failure_s, counts = 0.0, 1e-300, made.ages[2]
    for ending in endings:
        fails, failure_s = fails + ending.fails, failure_s + ending.fails * ending.seconds
    restarts = min(made.ages_cell_s * fails / failure_s, 10.0)
    fades, again = math.exp((min(fails, 1.0) - 1.0) * restarts), fails * restarts + 1e-9
    for ages in (made.ages[0], made.ages[1]):
        earlier, weight = NOTHING, 0.0
        for i in range(PACE_CELLS):
            own = get(ages, i)
            put(ages, i, plus(NOTHING, 1.0 / (weight + counts[i, 0] + 1e-300), plus(earlier, 1.0, own)))
            earlier, weight = (
                plus(plus(NOTHING, fades, earlier), again, own),
                fades * weight + again * counts[i, 0],
            )
