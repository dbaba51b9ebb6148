"""The execution rules on a grid: every way in which one try of a step can end.

Each function fills rows of ``tries``. It returns how many, a cell length that suits them, and the chance
that each input is too late. Tries that end after ``horizon_s`` may be left out. ``scratch`` is four grids.
"""

import math

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import get, put
from apcd.core.kernels.records import Floats
from apcd.core.models.grid.arrivals import (
    CELLS,
    NOTHING,
    PACE_CELLS,
    Arrivals,
    Endings,
    Input,
    Weights,
    bell_weights,
    clear,
    correlations,
    deposit,
    extent,
    finest_detail_s,
    grid_end_s,
    on_grid,
    pace_cell,
    plus,
)
from apcd.core.models.grid.pace import attempts_within
from apcd.core.models.grid.pairs import Pair, attempts_during
from apcd.core.physics.lines import TOGETHER
from apcd.core.physics.operations import (
    WAIT_TOLERANCE,
    Decay,
    Ends,
    Memories,
    Operation,
    attempts_beside,
    bias_of,
    biases_after,
    exposure,
    kept_after,
    outcome,
    unstored_s,
)
from apcd.protocol.plans.circuits import DOUBLE

MOST_CELLS = 4 * CELLS  # Room for a grid that follows single attempts. More costs time in every step.
GRID_ROWS = 2 * MOST_CELLS + 8  # Lags run both ways, with a few rows to spare at the edges.
MOST_TRIES = 4 * GRID_ROWS  # Room for the endings of a try, at four for each row of the grid.

# Times that differ by less than this part of themselves are the same.
_FINEST = 1e-12
_FEWEST_WAITS = 24  # Cells across the waits, so that a short cut-off still sees the decay within it.
_FEW_ATTEMPTS = 16  # Below this many, a smooth grid misses which attempts beat the cut-off.


@inlined
def _end(tries: Endings, row: int, seconds: float, delivers: Weights, chance: float) -> int:
    ending = tries[row]
    ending.succeeds, ending.zz, ending.xx, ending.yy = delivers
    ending.seconds, ending.fails = seconds, max(chance - delivers[0], 0.0)
    return row + 1


@inlined
def _done(op: Operation, tries: Endings, row: int, seconds: float, delivers: Weights, chance: float) -> int:
    """Tries whose gates have run. One that failed lasts until the next can begin."""
    if op.restart_s > 0.0:
        row, chance = _end(tries, row, seconds + op.restart_s, NOTHING, chance - delivers[0]), 0.0
    return _end(tries, row, seconds, delivers, chance)


@inlined
def _times(a: Weights, b: Weights) -> Weights:
    return (a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3])


@inlined
def _whole_attempts(seconds: float, grain_s: float) -> float:
    return max(-(-seconds / grain_s // 1.0), 1.0) * grain_s if grain_s > 0.0 else seconds


@inlined
def longest_wait(cutoff_s: float, grain_s: float) -> float:
    """Where waits are whole attempts, the middle between the last that passes and the first that does not."""
    allowed_s = cutoff_s * (1.0 + WAIT_TOLERANCE)
    return (
        (allowed_s / grain_s // 1.0 + 0.5) * grain_s if grain_s > 0.0 and cutoff_s < math.inf else allowed_s
    )


@helper
def _mean_kept(op: Operation, awaited: Input, wait_s: float, spread_s: float) -> Decay:
    """Two waits that have the spread of a cell give its mean ageing, and likewise two counts of attempts."""
    disturbed = op.first[0].per_attempt + op.first[1].per_attempt > 0.0
    parity, phase, points = 0.0, 0.0, 4 if disturbed else 2
    for point in range(points):
        seconds, attempts = max(wait_s + (spread_s if point & 1 else -spread_s), 0.0), (0.0, 0.0)
        if disturbed:
            attempts = attempts_beside(op.kind, attempts_within(awaited, seconds, 1.0 if point & 2 else -1.0))
        kept = kept_after(op.first, op.lag_s + seconds, attempts)
        parity, phase = parity + kept[0] / points, phase + kept[1] / points
    return parity, phase


@helper
def in_turn(
    op: Operation,
    first: Input,
    second: Input,
    cutoff_s: float,
    horizon_s: float,
    scratch: Floats,
    tries: Endings,
) -> tuple[int, float, Ends]:
    """The first input is made and stored, and waits for as long as the second takes."""
    firsts, seconds, given, sums = scratch[0], scratch[1], scratch[2], scratch[3]
    grain_s, (soonest_s, latest_s) = second.pair.grain_s, extent(second)
    longest_s = longest_wait(min(cutoff_s, horizon_s), grain_s)
    finest_s = _FINEST * min(first.pair.mean_s + second.pair.mean_s, horizon_s)
    waits_s = max(min(longest_s, latest_s + 0.5 * grain_s) - (soonest_s - 0.5 * grain_s), grain_s)
    first_from_s, first_to_s = extent(first)
    cell_s = max((max(min(first_to_s, horizon_s) - first_from_s, 0.0) + waits_s - grain_s) / CELLS, finest_s)
    wait_cell_s = max(
        min(cell_s, waits_s / _FEWEST_WAITS),
        waits_s / CELLS,
        _FINEST * min(second.pair.mean_s, longest_s),
        1e-300,
    )
    wait_cell_s = _whole_attempts(wait_cell_s, grain_s)
    wait_s, waits, all_pass = on_grid(second, wait_cell_s, longest_s, seconds)
    first_s, count, _ = on_grid(first, cell_s, horizon_s, firsts)

    # Each round is linear in the first input, so its four correlations are followed one by one.
    raw = first.pair.grain_s > 0.0
    reach = min(int((waits - 1) * wait_cell_s / cell_s) + 2, CELLS + 1)
    clear(given, 5 * reach)
    spread_s, met = math.sqrt((wait_cell_s - grain_s) / 12.0) * math.sqrt(wait_cell_s + grain_s), 0.0
    for j in range(waits):
        seconds_s, chance = wait_s + j * wait_cell_s, seconds[j, 0]
        seconds_s -= 0.0 if all_pass else max(0.5 * (seconds_s + 0.5 * wait_cell_s - longest_s), 0.0)
        waited, state = _mean_kept(op, second, seconds_s, spread_s), bell_weights(get(seconds, j))
        biases = biases_after(op, first.pair.bias, second.pair.bias, max(seconds_s, 0.0))
        if op.gates.part == DOUBLE:
            biases = second.arrivals.biases[pace_cell(second.arrivals, seconds_s)]
        position, met = max(seconds_s - wait_s, 0.0) / cell_s, met + chance
        deposit(given[4 * reach :], reach, position, 1.0, (chance, 0.0, 0.0, 0.0))
        for k in range(1 if raw else 4):
            unit = bell_weights((1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2), 1.0 * (k == 3)))
            made = outcome(op, first.pair.state if raw else unit, state, waited, biases)
            deposit(given[k * reach :], reach, position, 1.0, correlations(made))

    rows, late = 0, 0.0 if all_pass else 1.0 - met
    stored = op.storing.success
    for i in range(count if stored < 1.0 else 0):
        rows = _end(
            tries, rows, first_s + i * cell_s + unstored_s(op), NOTHING, firsts[i, 0] * (1.0 - stored)
        )
        put(firsts, i, plus(NOTHING, stored, get(firsts, i)))
    clear(sums, count + reach)
    for k in range(1 if raw else 4):
        for i in range(count):
            for j in range(reach):
                put(sums, i + j, plus(get(sums, i + j), firsts[i, k], get(given, k * reach + j)))
    done_s = first_s + op.store_s + wait_s + op.gate_s + op.herald_s
    for n in range(count + reach - 1):
        chance = 0.0
        for i in range(max(n - reach + 1, 0), min(n + 1, count)):
            chance += firsts[i, 0] * given[4 * reach + n - i, 0]
        rows = _done(op, tries, rows, done_s + n * cell_s, get(sums, n), chance)
    for i in range(0 if all_pass else count):
        abandoned_s = first_s + i * cell_s + op.store_s + cutoff_s + op.given_up_s
        rows = _end(tries, rows, abandoned_s, NOTHING, firsts[i, 0] * late)
    return rows, cell_s, (0.0, late + (1.0 - stored) * (1.0 - late))


@helper
def fill_biases(op: Operation, first: Input, second: Input, scratch: Floats, arrivals: Arrivals) -> None:
    """Of a check. Its bias is a fifth weight, which grows with the sacrifice's wait as the others do."""
    end_s, sums = grid_end_s(arrivals), scratch[2]
    cell_s = end_s / PACE_CELLS
    first_s, firsts, _ = on_grid(first, cell_s, end_s, scratch[0])
    second_s, seconds, _ = on_grid(second, cell_s, end_s, scratch[1])
    clear(sums, PACE_CELLS)
    for j in range(seconds):
        wait_s, check = second_s + j * cell_s, bell_weights(get(scratch[1], j))
        waited = _mean_kept(op, second, wait_s, 0.0)
        for i in range(firsts):
            sacrifice = bell_weights(get(scratch[0], i))
            flips, bias = outcome(op, sacrifice, check, waited, 0.0)[1], bias_of(op, sacrifice, check, waited)
            position = min((first_s + op.store_s + wait_s) / cell_s + i, PACE_CELLS - 1.0)
            deposit(sums, PACE_CELLS, position, flips, (1.0, bias, 0.0, 0.0))
    for i in range(PACE_CELLS):
        arrivals.biases[i] = min(max(sums[i, 1], 0.0) / max(sums[i, 0], 1e-300), 1.0)


@helper
def _waits_by_lag(
    memories: Memories,
    late: Pair,
    lowest_s: float,
    cell_s: float,
    longest_s: float,
    grain_s: float,
    lags: Floats,
    count: int,
) -> tuple[int, int]:
    """Fill ``lags`` for two cells that are ``lowest_s`` apart, and then for each cell more.

    A row is the chance of a wait that passes, then that times what it keeps of the parity, of the phase, and
    half of its excess over the lag. Returns the range of the rows that have any.
    """
    clear(lags, count)
    from_s, to_s = max(lowest_s - cell_s, 0.0), min(longest_s, lowest_s + count * cell_s)
    if to_s < from_s:
        return 0, 0
    on_attempts = grain_s > 0.0 and to_s - from_s <= MOST_CELLS * grain_s
    if on_attempts:
        step_s, from_s = grain_s, (from_s / grain_s // 1.0 - 0.5) * grain_s
    else:
        ageing = exposure(memories, cell_s, attempts_during(TOGETHER, late, cell_s))[1]
        per_length = cell_s / max(to_s - from_s, 1e-300)
        step_s = cell_s / (
            max(min(8.0 * ageing, max(16.0, 64.0 * per_length)), 8.0 * per_length) // 1.0 + 1.0
        )
    for n in range(int((to_s - from_s) / step_s - 1e-6) + 1):
        width_s = step_s if on_attempts else min(step_s, to_s - from_s - n * step_s)
        wait_s = from_s + n * step_s + 0.5 * width_s
        # A tie is counted for both sides.
        width_s *= 0.5 if on_attempts and wait_s < 0.5 * grain_s else 1.0
        parity, phase = kept_after(
            memories, max(wait_s, 0.0), attempts_during(TOGETHER, late, max(wait_s, 0.0))
        )
        deposit(lags, count, (wait_s - lowest_s) / cell_s, width_s / cell_s, (1.0, parity, phase, wait_s))
    least, most = (
        int(max((from_s - lowest_s) / cell_s, 0.0)),
        int(min((to_s - lowest_s) / cell_s + 2.0, count)),
    )
    for lag in range(least, most):
        lags[lag, 3] = 0.5 * (lags[lag, 3] - lags[lag, 0] * (lowest_s + lag * cell_s))
    return least, most


@helper
def _attempt_by_attempt(
    op: Operation, left: Pair, right: Pair, cutoff_s: float, until_s: float, made: Floats, tries: Endings
) -> tuple[int, float, Ends]:
    """A swap of two raw pairs, exactly. A short cut-off sees how the two links' attempts line up.

    Attempts have no memory, so a try in which neither side has come by ``until_s`` may as well start again.
    """
    longest_s, rows, missed = cutoff_s * (1.0 + WAIT_TOLERANCE), 0, (0.0, 0.0)
    fresh = correlations(outcome(op, left.state, right.state, (1.0, 1.0), 0.0))
    idle = 1.0
    for side in range(2):
        early, late, memories = (right, left, op.second) if side else (left, right, op.first)
        early_p, late_p = min(early.grain_s / early.mean_s, 1.0), min(late.grain_s / late.mean_s, 1.0)
        lates = int((until_s + longest_s) / late.grain_s) + 2
        clear(made, lates)
        waiting, too_late = 1.0, 0.0
        for i in range(1, int(until_s / early.grain_s + 1e-6) + 1):
            came_s, chance, waiting = i * early.grain_s, waiting * early_p, waiting * (1.0 - early_p)
            # A tie is counted for the left side.
            first = int(came_s / late.grain_s + (1e-6 if side else -1e-6)) + 1
            chance *= math.pow(1.0 - late_p, first - 1.0)
            for j in range(first, int((came_s + longest_s) / late.grain_s * (1.0 + _FINEST)) + 1):
                wait_s = max(j * late.grain_s - came_s, 0.0)
                parity, phase = kept_after(memories, wait_s, attempts_during(TOGETHER, late, wait_s))
                put(made, j, plus(get(made, j), chance * late_p, (1.0, parity, phase, phase)))
                chance *= 1.0 - late_p
            rows = _end(tries, rows, came_s + cutoff_s + op.given_up_s, NOTHING, chance)
            too_late += chance
        for j in range(1, lates):
            done_s = j * late.grain_s + op.gate_s + op.herald_s
            rows = _done(op, tries, rows, done_s, _times(get(made, j), fresh), made[j, 0])
        idle, missed = idle * waiting, (too_late, missed[1]) if side else (0.0, too_late)
    rows = _end(tries, rows, until_s, NOTHING, idle)
    return rows, until_s / CELLS, (missed[0] + idle, missed[1] + idle)


@helper
def together(
    op: Operation,
    left: Input,
    right: Input,
    cutoff_s: float,
    horizon_s: float,
    scratch: Floats,
    tries: Endings,
) -> tuple[int, float, Ends]:
    """Both sides of a swap start at once, and the earlier one waits."""
    grain_s = left.pair.grain_s if left.pair.grain_s == right.pair.grain_s else 0.0
    longest_s, a, b = longest_wait(cutoff_s, grain_s), extent(left), extent(right)
    until_s = min(min(a[1], b[1]) + longest_s, horizon_s)
    quick_s, slow_s = min(left.pair.grain_s, right.pair.grain_s), max(left.pair.grain_s, right.pair.grain_s)
    if grain_s == 0.0 and max(cutoff_s, slow_s) < _FEW_ATTEMPTS * quick_s:
        until_s = _whole_attempts(min(until_s, MOST_CELLS * quick_s), slow_s)
        return _attempt_by_attempt(op, left.pair, right.pair, cutoff_s, until_s, scratch[0], tries)
    length_s = max(min(a[1], until_s) - a[0], min(b[1], until_s) - b[0], 0.0) + grain_s
    # A short cut-off needs few lags, and sees as much detail as the inputs have.
    detail_s = max(0.5 * min(finest_detail_s(left), finest_detail_s(right)), length_s / (MOST_CELLS - 2))
    cell_s = min(length_s / CELLS, max(longest_s / 8.0, detail_s))
    finest_s = _FINEST * min(max(a[1], b[1]), until_s)
    cell_s = _whole_attempts(max(cell_s, finest_s), grain_s)
    grids = (on_grid(left, cell_s, until_s, scratch[0]), on_grid(right, cell_s, until_s, scratch[1]))
    # The swap multiplies correlations, and its noise scales them.
    noise = correlations(outcome(op, (1.0, 0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0), (1.0, 1.0), 0.0))
    lags, rows, missed = scratch[2], 0, (0.0, 0.0)
    for side in range(2):
        early, late = scratch[side], scratch[1 - side]
        (early_s, earlies, _), (late_s, lates, _) = grids[side], grids[1 - side]
        memories, awaited = (op.second, left.pair) if side else (op.first, right.pair)
        lowest_s = late_s - early_s - (earlies - 1) * cell_s
        least, most = _waits_by_lag(
            memories, awaited, lowest_s, cell_s, longest_s, grain_s, lags, earlies + lates - 1
        )
        for j in range(lates):
            met = zz = xx = yy = excess_s = 0.0
            top = j + earlies - 1
            for lag in range(max(least, j), min(most, top + 1)):
                wait, came = get(lags, lag), get(early, top - lag)
                met, excess_s = met + wait[0] * came[0], excess_s + wait[3] * came[0]
                zz, xx, yy = zz + wait[1] * came[1], xx + wait[2] * came[2], yy + wait[2] * came[3]
            came = get(late, j)
            made = _times(_times((met, zz, xx, yy), came), noise)
            done_s = late_s + j * cell_s + excess_s / max(met, 1e-300) + op.gate_s + op.herald_s
            rows = _done(op, tries, rows, done_s, made, met * came[0])

        j, passed, too_late = 0, 0.0, 0.0
        for i in range(earlies if longest_s < max(a[1], b[1]) - min(a[0], b[0]) else 0):
            edge = (early_s + i * cell_s + longest_s - late_s) / cell_s + 0.5
            while j < lates and j + 1 <= edge:
                j, passed = j + 1, passed + late[j, 0]
            chance = early[i, 0] * (1.0 - passed - (late[j, 0] * max(edge - j, 0.0) if j < lates else 0.0))
            rows = _end(tries, rows, early_s + i * cell_s + cutoff_s + op.given_up_s, NOTHING, chance)
            too_late += chance
        missed = (too_late, missed[1]) if side else (0.0, too_late)
    return rows, max((length_s - grain_s) / CELLS, finest_s), missed
