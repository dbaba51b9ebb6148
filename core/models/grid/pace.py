"""How fast a step's two end nodes make attempts, for pairs that take a given time.

Attempts disturb the qubits that wait at those nodes. A step of several links shares its time among them, and
shares it differently when it is quick. This varies smoothly with time, so a coarse grid does.
"""

import math

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import get, put
from apcd.core.kernels.records import Floats
from apcd.core.models.grid.arrivals import (
    NOTHING,
    PACE_CELLS,
    Arrivals,
    Input,
    Weights,
    clear,
    deposit,
    extent,
    grid_end_s,
    on_grid,
    pace_cell,
    plus,
)
from apcd.core.physics.lines import PURIFY, RIGHT_FIRST, TOGETHER
from apcd.core.physics.operations import Ends, Operation

# Here four numbers are the mean and the mean square of a count: at the left node, and then at the right.


@helper
def _pace(source: Input, seconds: float) -> Weights:
    """In attempts per second. Beyond the grid, it approaches the mean."""
    left, right = source.pair.attempts[0] / source.pair.mean_s, source.pair.attempts[1] / source.pair.mean_s
    usual = (left, left * left, right, right * right)
    if source.pair.grain_s > 0.0:
        return usual
    part = seconds / grid_end_s(source.arrivals)
    near = get(source.arrivals.pace[:], pace_cell(source.arrivals, seconds))
    if near[0] + near[2] == 0.0:
        return usual
    return plus(plus(NOTHING, 1.0 / max(part, 1.0), near), 1.0 - 1.0 / max(part, 1.0), usual)


@helper
def attempts_within(source: Input, seconds: float, deviations: float) -> Ends:
    """For a pair that takes this long: the mean at each node, plus so many standard deviations."""
    a, aa, b, bb = _pace(source, seconds)
    left = a + deviations * math.sqrt(max(aa - a * a, 0.0))
    right = b + deviations * math.sqrt(max(bb - b * b, 0.0))
    return (max(left, 0.0) * seconds, max(right, 0.0) * seconds)


@inlined
def _counts(pace: Weights, left_s: float, right_s: float) -> Weights:
    return (pace[0] * left_s, pace[1] * left_s * left_s, pace[2] * right_s, pace[3] * right_s * right_s)


@inlined
def _sum(a: Weights, a_chance: float, b: Weights, b_chance: float) -> Weights:
    """Of two independent counts, each weighted by its chance."""
    crossed = (0.0, 2.0 * a[0] * b[0], 0.0, 2.0 * a[2] * b[2])
    return plus(plus(crossed, b_chance, a), a_chance, b)


@helper
def fill_pace(
    op: Operation,
    first: Input,
    second: Input,
    cutoff_s: float,
    success: float,
    scratch: Floats,
    arrivals: Arrivals,
) -> None:
    """``success`` is the chance of a try that is not cut off."""
    end_s, together = grid_end_s(arrivals), op.kind == TOGETHER
    cell_s = end_s / PACE_CELLS
    second_end_s = min(end_s if together else min(end_s, cutoff_s), extent(second)[1])
    cells_s = (min(end_s, extent(first)[1]) / PACE_CELLS, max(second_end_s, 1e-300) / PACE_CELLS)
    first_s, firsts, _ = on_grid(first, cells_s[0], end_s, scratch[0])
    second_s, seconds, _ = on_grid(second, cells_s[1], second_end_s, scratch[1])
    # Chances of success and failure by the time a try takes, and their counts.
    chances, good, bad = scratch[2], scratch[3], scratch[3][PACE_CELLS:]
    clear(chances, PACE_CELLS)
    clear(good, 2 * PACE_CELLS)
    # In a swap, each end node works for one of the inputs alone.
    ends = (1.0, 1.0) if op.kind == PURIFY else (0.0, 1.0) if op.kind == RIGHT_FIRST else (1.0, 0.0)
    blur_s, first_left = max(cells_s), 1.0
    for i in range(firsts + 1):
        # After the last cell comes the rest, which takes too long.
        a_s, a_chance = (
            (first_s + i * cells_s[0], scratch[0, i, 0]) if i < firsts else (9.0 * end_s, first_left)
        )
        a_pace, first_left, second_left = _pace(first, a_s), first_left - a_chance, 1.0
        for j in range(seconds + 1):
            b_s, b_chance = (
                (second_s + j * cells_s[1], scratch[1, j, 0]) if j < seconds else (9.0 * end_s, second_left)
            )
            begins_s, wait_s, passes = a_s + op.store_s, b_s, 1.0 if j < seconds else 0.0
            if together:
                begins_s, wait_s = min(a_s, b_s), abs(a_s - b_s)
                passes = min(max((cutoff_s - wait_s) / blur_s + 0.5, 0.0), 2.0 * cutoff_s / blur_s, 1.0)
            stops_s, second_left = begins_s + min(wait_s, cutoff_s), second_left - b_chance
            a_ran_s, b_ran_s = min(a_s, stops_s), min(b_s, stops_s if together else cutoff_s)
            a = _counts(a_pace, ends[0] * a_ran_s, ends[1] * a_ran_s)
            b = _counts(_pace(second, b_s), ends[1] * b_ran_s, ends[0] * b_ran_s)
            news_s = op.herald_s if passes else op.given_up_s
            ends_s, wins = stops_s + passes * op.gate_s + news_s, passes * success * op.storing.success
            # Paces, since moving a count to the nearest times of the grid would widen its spread.
            pace, chance = (
                _counts(_sum(a, 1.0, b, 1.0), 1.0 / ends_s, 1.0 / ends_s),
                max(a_chance * b_chance, 0.0),
            )
            again_s = ends_s + passes * op.restart_s
            slower = _counts(pace, ends_s / again_s, ends_s / again_s)
            deposit(chances, PACE_CELLS, ends_s / cell_s, chance, (wins, 0.0, 0.0, 0.0))
            deposit(chances, PACE_CELLS, again_s / cell_s, chance, (0.0, 1.0 - wins, 0.0, 0.0))
            deposit(good, PACE_CELLS, ends_s / cell_s, chance * wins, pace)
            deposit(bad, PACE_CELLS, again_s / cell_s, chance * (1.0 - wins), slower)

    # The renewal equation again, with the counts.
    stays = 1.0 / max(1.0 - chances[0, 1], 1e-9)
    for i in range(PACE_CELLS):
        at_s = max(i, 1e-3) * cell_s
        chance, counts = chances[i, 0], _counts(get(good, i), at_s, at_s)
        put(bad, i, _counts(get(bad, i), at_s, at_s))
        for j in range(i):
            chance += chances[i - j, 1] * chances[j, 0]
            counts = plus(counts, 1.0, _sum(get(bad, i - j), chances[i - j, 1], get(good, j), chances[j, 0]))
        chances[i, 0] = chance * stays
        put(good, i, plus(NOTHING, stays, counts))
        mean = plus(NOTHING, 1.0 / max(chance, 1e-300), counts)
        put(arrivals.pace[:], i, _counts(mean, 1.0 / at_s, 1.0 / at_s))
