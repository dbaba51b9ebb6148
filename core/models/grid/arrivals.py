"""When a step's pair arrives, and in which state: a grid of times, and an exponential tail beyond it.

The grid is as long as a few tries, however rarely one succeeds, because from there on the arrivals are
exponential. States are held as correlations, which ageing and swapping just multiply. The manual's page
why/grid.md derives what this folder computes.
"""

import math
from typing import Annotated, NamedTuple

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import Four, get, put
from apcd.core.kernels.records import Floats, Rows
from apcd.core.models.grid.pairs import NEVER_S, Pair
from apcd.protocol.plans import maps
from apcd.protocol.plans.maps import Bell

CELLS = 72
"""The error falls with the square of this, and the work grows with it."""
PACE_CELLS = CELLS // 2  # The pace changes slowly with time, so a coarser grid serves.

_LEFT_OUT = 3e-4
"""The latest arrivals, which a grid of inputs holds in its last cell."""
_MOST_TRIES_ON_GRID = 5.0
"""By then the shape of a single try is forgotten, and the tail is exponential."""

Weights = Four
"""A chance, and that chance times the ZZ, XX and YY correlations."""


class Arrivals:
    start_s: float
    cell_s: float
    tail_s: float
    """The mean time that the tail's arrivals come after the grid's end."""
    latest_s: float
    by_edge: Annotated[Floats, CELLS + 2, 4]
    """The weights of what has arrived by each edge of the grid, and then those of the tail."""
    pace: Annotated[Floats, PACE_CELLS, 4]
    biases: Annotated[Floats, PACE_CELLS]
    """Of a check, on the pace's grid."""
    ages_cell_s: float
    ages: Annotated[Floats, 3, PACE_CELLS, 4]
    """From ``start_s`` on: those of the left qubit and the right, and what the pairs count for."""


_TAIL = CELLS + 1


class Ending:
    """One way for a try to end. It delivers the first four, which are ``Weights``."""

    succeeds: float
    zz: float
    xx: float
    yy: float
    fails: float
    seconds: float


Endings = Rows[Ending]


class Input(NamedTuple):
    pair: Pair
    arrivals: Arrivals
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
def clear(rows: Floats, count: int) -> None:
    for i in range(count):
        put(rows, i, NOTHING)


@helper
def deposit(rows: Floats, count: int, position: float, factor: float, weights: Weights) -> None:
    """Share the weights between the two rows around ``position``, which keeps their mean time."""
    if -1.0 < position < count:
        below = int(position + 1.0) - 1
        above = position - below
        if below >= 0:
            put(rows, below, plus(get(rows, below), factor * (1.0 - above), weights))
        if below + 1 < count:
            put(rows, below + 1, plus(get(rows, below + 1), factor * above, weights))


@inlined
def between(rows: Floats, position: float) -> Weights:
    below, above = int(position), position - int(position)
    return plus(plus(NOTHING, 1.0 - above, get(rows, below)), above, get(rows, below + 1))


@helper
def extent(source: Input) -> tuple[float, float]:
    """The soonest arrival, and the time by which nearly all have come."""
    pair = source.pair
    if pair.grain_s == 0.0:
        return source.arrivals.start_s, source.arrivals.latest_s
    attempts = math.log(_LEFT_OUT) / math.log1p(-min(pair.grain_s / pair.mean_s, 1.0 - 1e-15))
    return pair.grain_s, pair.grain_s * max(-(-attempts // 1.0), 1.0)


@inlined
def grid_end_s(arrivals: Arrivals) -> float:
    return arrivals.start_s + CELLS * arrivals.cell_s


@inlined
def pace_cell(arrivals: Arrivals, seconds: float) -> int:
    return int(min(max(seconds / grid_end_s(arrivals), 0.0) * PACE_CELLS + 0.5, PACE_CELLS - 1.0))


@inlined
def finest_detail_s(source: Input) -> float:
    pair = source.pair
    if pair.grain_s == 0.0:
        return source.arrivals.cell_s
    # Among many attempts, single ones leave no trace.
    return 0.1 * pair.grain_s if pair.mean_s < 100.0 * pair.grain_s else pair.mean_s


@helper
def on_grid(source: Input, cell_s: float, until_s: float, cells: Floats) -> tuple[float, int, bool]:
    """Fill ``cells`` with what arrives until then.

    Returns the time of the first cell's middle, the number of cells, and whether that is every arrival.
    """
    pair, arrivals = source
    by_edge = arrivals.by_edge[:]
    start_s, latest_s = extent(source)
    # An attempt's arrivals are spread over the attempt, or over one cell if that is less.
    blur_s = min(pair.grain_s, cell_s)
    whole = until_s >= latest_s
    length_s = (latest_s + 0.5 * blur_s if whole else until_s) - (start_s - 0.5 * blur_s)
    count = int(min(max(length_s / cell_s - 1e-6, 0.0), len(cells) - 1.0)) + 1
    total = correlations(pair.state)
    log_failure = math.log1p(-min(pair.grain_s / pair.mean_s, 1.0 - 1e-16))
    grid_s = CELLS * arrivals.cell_s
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
            so_far = between(by_edge, since_s / arrivals.cell_s)
        else:
            beyond = (since_s - grid_s) / arrivals.tail_s
            so_far = plus(get(by_edge, CELLS), -math.expm1(-beyond), get(by_edge, _TAIL))
        so_far = so_far if so_far[0] > before[0] else before  # Rounding must leave no negative chance.
        put(cells, i, plus(so_far, -1.0, before))
        before, moment = so_far, moment + i * cells[i, 0]
    # A grid that holds every arrival is placed so that it has their exact mean.
    return pair.mean_s - moment * cell_s if whole else start_s + 0.5 * (cell_s - blur_s), count, whole


@inlined
def _delivered(ending: Ending) -> Weights:
    return (ending.succeeds, ending.zz, ending.xx, ending.yy)


@helper
def _cumulants(endings: Endings, of_failures: bool, unit_s: float) -> Four:
    """The chance of a success or a failure, and the mean, variance and third moment of its time."""
    total = mean = variance = third = 0.0
    for ending in endings:
        chance = ending.fails if of_failures else ending.succeeds
        total, mean = total + chance, mean + chance * ending.seconds
    if not total > 0.0:
        return NOTHING
    mean /= total
    for ending in endings:
        chance, off = (
            ending.fails if of_failures else ending.succeeds,
            (ending.seconds - mean) * (1.0 / unit_s),
        )
        variance, third = variance + chance * off * off, third + chance * off * off * off
    return total, mean / unit_s, variance / total, third / total


@helper
def _repeat(endings: Endings, scale: float, cell_s: float, failures: Floats, arrivals: Arrivals) -> float:
    """Fill the grid of ``arrivals``, and return the sum of their times. ``failures`` is scratch."""
    start_s, by_edge = math.inf, arrivals.by_edge[:]
    fresh = by_edge[1:]
    for ending in endings:
        start_s = min(start_s, ending.seconds) if ending.succeeds > 0.0 else start_s
    start_s = max(start_s if start_s < math.inf else 0.0, 0.5 * cell_s)
    clear(failures, CELLS)
    clear(by_edge, len(by_edge))
    clear(arrivals.pace[:], PACE_CELLS)
    for ending in endings:
        if ending.succeeds > 0.0:
            deposit(fresh, CELLS, max(ending.seconds - start_s, 0.0) / cell_s, scale, _delivered(ending))
        deposit(failures, CELLS, ending.seconds / cell_s, scale, (ending.fails, 0.0, 0.0, 0.0))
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
        put(fresh, i, plus(get(by_edge, i), 1.0, get(fresh, i)))
    arrivals.start_s, arrivals.latest_s = start_s - 0.5 * cell_s, math.inf
    arrivals.cell_s = arrivals.tail_s = cell_s
    return total_s


@helper
def is_too_coarse(arrivals: Arrivals, horizon_s: float) -> bool:
    return 0.0 < horizon_s < arrivals.start_s + CELLS // 3 * arrivals.cell_s


@helper
def until_horizon(endings: Endings, horizon_s: float, failures: Floats, arrivals: Arrivals) -> None:
    """Fill ``arrivals`` with the early ones alone."""
    _repeat(endings, 1.0, max(horizon_s / (CELLS - 1), 1e-300), failures, arrivals)


@helper
def until_success(
    endings: Endings, cell_s: float, failures: Floats, arrivals: Arrivals
) -> tuple[Bell, float, float, float, float]:
    """Fill ``arrivals`` for a step that is tried until it succeeds.

    Returns the mean state, the mean number of tries, and the mean, deviation and skew of the time.
    """
    delivered, unit_s = NOTHING, 0.0
    for ending in endings:
        delivered, unit_s = plus(delivered, 1.0, _delivered(ending)), max(unit_s, ending.seconds)
    good, bad = _cumulants(endings, False, unit_s), _cumulants(endings, True, unit_s)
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
    on_grid_s = _repeat(endings, 1.0 / (good[0] + bad[0]), cell_s, failures, arrivals)
    by_edge = arrivals.by_edge[:]
    tail, start_s = plus(correlations(state), -1.0, get(by_edge, CELLS)), arrivals.start_s
    tail_s = max((mean_s - on_grid_s) / max(tail[0], 1e-12) - (start_s + CELLS * cell_s), 0.5 * cell_s)
    edge = 0
    while edge < CELLS and by_edge[edge, 0] < 1.0 - _LEFT_OUT:
        edge += 1
    arrivals.latest_s = start_s + edge * cell_s + tail_s * math.log(max(tail[0] / _LEFT_OUT, 1.0))
    arrivals.tail_s = tail_s
    put(by_edge, _TAIL, tail)
    skew = third / (variance * math.sqrt(variance)) if variance > 1e-20 else 0.0
    return state, 1.0 + n, mean_s, math.sqrt(variance) * unit_s, skew
