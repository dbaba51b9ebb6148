"""When a step's pair arrives, and in which state: a grid of times, and an exponential tail beyond it.

The grid is as long as a few tries, however rarely one succeeds, because from there on the arrivals are
exponential. States are held as correlations, which ageing and swapping just multiply.
"""

import math
from typing import NamedTuple

from apcd.core.evaluation.pairs import NEVER_S, Pair
from apcd.core.network.link import Bell
from apcd.core.physics import maps
from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.primitives import get, put

CELLS = 72
PACE_CELLS = 36

# The rows of a step's arrivals. The first CELLS + 1 tell what has arrived by each edge of the grid.
_TAIL, _TIMES, PACE = range(CELLS + 1, CELLS + 4)
ROWS = PACE + PACE_CELLS
_START_S, _CELL_S, _TAIL_S, _LATEST_S = range(4)

# A row of tries is one way for a try to end: what it delivers, then these.
ENDS_S, FAILS, TRY_COLUMNS = range(4, 7)

_LEFT_OUT = 3e-4
"""The latest arrivals, which a grid of inputs holds in its last cell."""
_MOST_TRIES_ON_GRID = 5.0

Weights = tuple[float, float, float, float]
"""A chance, and that chance times the ZZ, XX and YY correlations."""


class Input(NamedTuple):
    pair: Pair
    arrivals: Table
    """Unused for a raw pair, which has a closed form."""


@inlined
def correlations(state: Bell) -> Weights:
    a, b, c, d = state
    return (a + b + c + d, a - b - c + d, a + b - c - d, a - b + c - d)


@inlined
def bell_weights(weights: Weights) -> Bell:
    a, d, b, c = correlations((weights[0], weights[2], weights[3], weights[1]))
    return (0.25 * a, 0.25 * b, 0.25 * c, 0.25 * d)


@inlined
def plus(total: Weights, factor: float, more: Weights) -> Weights:
    a, b, c, d = more
    return (total[0] + factor * a, total[1] + factor * b, total[2] + factor * c, total[3] + factor * d)


NOTHING: Weights = (0.0, 0.0, 0.0, 0.0)


@helper
def clear(rows: Table, count: int) -> None:
    for i in range(count):
        put(rows, i, NOTHING)


@helper
def deposit(rows: Table, count: int, position: float, factor: float, weights: Weights) -> None:
    """Share the weights between the two rows around ``position``, which keeps their mean time."""
    if -1.0 < position < count:
        below = int(position + 1.0) - 1
        above = position - below
        if below >= 0:
            put(rows, below, plus(get(rows, below), factor * (1.0 - above), weights))
        if below + 1 < count:
            put(rows, below + 1, plus(get(rows, below + 1), factor * above, weights))


@helper
def extent(source: Input) -> tuple[float, float]:
    """The soonest arrival, and the time by which nearly all have come."""
    pair = source.pair
    if pair.grain_s == 0.0:
        return source.arrivals[_TIMES, _START_S], source.arrivals[_TIMES, _LATEST_S]
    attempts = math.log(_LEFT_OUT) / math.log1p(-min(pair.grain_s / pair.mean_s, 1.0 - 1e-15))
    return pair.grain_s, pair.grain_s * max(-(-attempts // 1.0), 1.0)


@inlined
def grid_end_s(arrivals: Table) -> float:
    return float(arrivals[_TIMES, _START_S] + CELLS * arrivals[_TIMES, _CELL_S])


@inlined
def finest_detail_s(source: Input) -> float:
    pair = source.pair
    if pair.grain_s == 0.0:
        return float(source.arrivals[_TIMES, _CELL_S])
    # Among many attempts, single ones leave no trace.
    return 0.1 * pair.grain_s if pair.mean_s < 100.0 * pair.grain_s else pair.mean_s


@helper
def on_grid(source: Input, cell_s: float, until_s: float, cells: Table) -> tuple[float, int, bool]:
    """Fill ``cells`` with what arrives until then.

    Returns the time of the first cell's middle, the number of cells, and whether that is every arrival.
    """
    pair, arrivals = source
    start_s, latest_s = extent(source)
    # An attempt's arrivals are spread over the attempt, or over one cell if that is less.
    blur_s = min(pair.grain_s, cell_s)
    whole = until_s >= latest_s
    length_s = (latest_s + 0.5 * blur_s if whole else until_s) - (start_s - 0.5 * blur_s)
    count = int(min(max(length_s / cell_s - 1e-6, 0.0), len(cells) - 1.0)) + 1
    total = correlations(pair.state)
    log_failure = math.log1p(-min(pair.grain_s / pair.mean_s, 1.0 - 1e-16))
    grid_s = CELLS * arrivals[_TIMES, _CELL_S]
    before, moment = NOTHING, 0.0
    for i in range(count):
        since_s = max(min((i + 1) * cell_s, length_s), 0.0)
        if whole and i == count - 1:
            so_far = total
        elif pair.grain_s > 0.0:
            done = (since_s / pair.grain_s) // 1.0
            chance = -math.expm1(done * log_failure)
            begun = min((since_s - done * pair.grain_s) / blur_s, 1.0)
            so_far = plus(NOTHING, chance + (1.0 - chance) * begun * pair.grain_s / pair.mean_s, total)
        elif since_s < grid_s:
            position = since_s / arrivals[_TIMES, _CELL_S]
            below, above = int(position), position - int(position)
            so_far = plus(plus(NOTHING, 1.0 - above, get(arrivals, below)), above, get(arrivals, below + 1))
        else:
            beyond = (since_s - grid_s) / arrivals[_TIMES, _TAIL_S]
            so_far = plus(get(arrivals, CELLS), -math.expm1(-beyond), get(arrivals, _TAIL))
        so_far = so_far if so_far[0] > before[0] else before  # Rounding must leave no negative chance.
        put(cells, i, plus(so_far, -1.0, before))
        before, moment = so_far, moment + i * cells[i, 0]
    # A grid that holds every arrival is placed so that it has their exact mean.
    return pair.mean_s - moment * cell_s if whole else start_s + 0.5 * (cell_s - blur_s), count, whole


@helper
def _cumulants(tries: Table, count: int, column: int, unit_s: float) -> tuple[float, float, float, float]:
    """The total of a column, and the mean, variance and third moment of the times that it weights."""
    total = mean = variance = third = 0.0
    for i in range(count):
        total, mean = total + tries[i, column], mean + tries[i, column] * tries[i, ENDS_S]
    if not total > 0.0:
        return NOTHING
    mean /= total
    for i in range(count):
        off = (tries[i, ENDS_S] - mean) * (1.0 / unit_s)
        variance, third = variance + tries[i, column] * off * off, third + tries[i, column] * off * off * off
    return total, mean / unit_s, variance / total, third / total


@helper
def _repeat(tries: Table, count: int, scale: float, cell_s: float, failures: Table, arrivals: Table) -> float:
    """Fill the grid of ``arrivals``, and return the sum of their times. ``failures`` is scratch."""
    start_s, fresh = math.inf, arrivals[1:]
    for i in range(count):
        start_s = min(start_s, tries[i, ENDS_S]) if tries[i, 0] > 0.0 else start_s
    start_s = max(start_s if start_s < math.inf else 0.0, 0.5 * cell_s)
    clear(failures, CELLS)
    clear(arrivals, ROWS)
    for i in range(count):
        if tries[i, 0] > 0.0:
            deposit(fresh, CELLS, max(tries[i, ENDS_S] - start_s, 0.0) / cell_s, scale, get(tries, i))
        deposit(failures, CELLS, tries[i, ENDS_S] / cell_s, scale, (tries[i, FAILS], 0.0, 0.0, 0.0))
    # The renewal equation: a pair comes from the first try, or from a fresh start after a failure.
    stays = 1.0 / max(1.0 - failures[0, 0], 1e-9)
    for i in range(CELLS):
        total = get(fresh, i)
        for j in range(i):
            total = plus(total, failures[i - j, 0], get(fresh, j))
        put(fresh, i, plus(NOTHING, stays, total))
    total_s = 0.0
    for i in range(CELLS):
        total_s += fresh[i, 0] * (start_s + i * cell_s)
        put(fresh, i, plus(get(arrivals, i), 1.0, get(fresh, i)))
    put(arrivals, _TIMES, (start_s - 0.5 * cell_s, cell_s, cell_s, math.inf))
    return total_s


@helper
def is_too_coarse(arrivals: Table, horizon_s: float) -> bool:
    return bool(0.0 < horizon_s < arrivals[_TIMES, _START_S] + CELLS // 3 * arrivals[_TIMES, _CELL_S])


@helper
def until_horizon(tries: Table, count: int, horizon_s: float, failures: Table, arrivals: Table) -> None:
    """Fill ``arrivals`` with the early ones alone."""
    _repeat(tries, count, 1.0, max(horizon_s / (CELLS - 1), 1e-300), failures, arrivals)


@helper
def until_success(
    tries: Table, count: int, cell_s: float, failures: Table, arrivals: Table
) -> tuple[Bell, float, float, float, float]:
    """Fill ``arrivals`` for a step that is tried until it succeeds.

    Returns the mean state, the mean number of tries, and the mean, deviation and skew of the time.
    """
    delivered, unit_s = NOTHING, 0.0
    for i in range(count):
        delivered, unit_s = plus(delivered, 1.0, get(tries, i)), max(unit_s, tries[i, ENDS_S])
    good, bad = _cumulants(tries, count, 0, unit_s), _cumulants(tries, count, FAILS, unit_s)
    state = maps.normalised(bell_weights(delivered))[0]
    if not good[0] > 1e-100:
        return state, NEVER_S, NEVER_S, NEVER_S, 0.0
    n = bad[0] / good[0] if bad[0] > 1e-12 * good[0] else 0.0
    mean = good[1] + n * bad[1]
    variance = good[2] + n * (bad[2] + (1.0 + n) * bad[1] ** 2)
    third = good[3] + n * (bad[3] + (1.0 + n) * bad[1] * (3.0 * bad[2] + (1.0 + 2.0 * n) * bad[1] ** 2))
    mean_s = min(mean * unit_s, NEVER_S)

    retries = min(math.log(100.0) / math.log1p(1.0 / n), _MOST_TRIES_ON_GRID) if n > 0.0 else 0.0
    cell_s *= max(-(-retries * bad[1] * unit_s / (CELLS * cell_s) // 1.0), 1.0)
    on_grid_s = _repeat(tries, count, 1.0 / (good[0] + bad[0]), cell_s, failures, arrivals)
    tail, start_s = plus(correlations(state), -1.0, get(arrivals, CELLS)), arrivals[_TIMES, _START_S]
    tail_s = max((mean_s - on_grid_s) / max(tail[0], 1e-12) - (start_s + CELLS * cell_s), 0.5 * cell_s)
    edge = 0
    while edge < CELLS and arrivals[edge, 0] < 1.0 - _LEFT_OUT:
        edge += 1
    latest_s = start_s + edge * cell_s + tail_s * math.log(max(tail[0] / _LEFT_OUT, 1.0))
    put(arrivals, _TAIL, tail)
    put(arrivals, _TIMES, (start_s, cell_s, tail_s, latest_s))
    skew = third / (variance * math.sqrt(variance)) if variance > 1e-20 else 0.0
    return state, 1.0 + n, mean_s, math.sqrt(variance) * unit_s, skew
