"""The frontier dynamic programme of the paper's model.

While the candidates fit the width, all are kept, and the result is the optimum. Beyond that they are
binned by error, and pruned on the objective itself, success probability included.
"""

import math

from apcd.core.evaluation import paper
from apcd.core.evaluation.paper import Choices, Tally, joined, link_tally, load, store
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.operations import Decay, decay_hz

# The entries of the settings array. The three weights make a candidate's expense.
IN_TURN, TIME_WEIGHT, FAILURE_WEIGHT, COST_WEIGHT = range(4)

# The columns of a bin.
_SCORE, _EXPENSE, _LEFT, _RIGHT, BIN_COLUMNS = range(5)

_ERROR_FLOOR = 1e-4


@helper
def _summed_decay(table: Table, start: int, end: int) -> Decay:
    parity = phase = 0.0
    for link in range(start, end):
        hz = decay_hz(table, link, link + 1)
        parity, phase = parity + hz[0], phase + hz[1]
    return parity, phase


@helper
def _expense(settings: Table, tally: Tally) -> float:
    spent: float = (
        settings[TIME_WEIGHT] * math.log(tally.time_s) - settings[FAILURE_WEIGHT] * tally.log_success
    )
    return (
        spent + float(settings[COST_WEIGHT]) * math.log(tally.raw_pairs) if settings[COST_WEIGHT] else spent
    )


@helper
def _error_range(rows: Table) -> tuple[float, float]:
    least, most = 1.0, 0.0
    for row in range(len(rows)):
        least, most = min(least, 1.0 - rows[row, 0]), max(most, 1.0 - rows[row, 0])
    return least, most


@helper
def _select(left: Table, right: Table, left_hz: Decay, right_hz: Decay, settings: Table, bins: Table) -> int:
    """Put the pairs of rows to keep at the head of ``bins``, and return their number."""
    width, count = len(bins), 0
    if len(left) * len(right) <= width:
        for i in range(len(left)):
            for j in range(len(right)):
                bins[count, _LEFT], bins[count, _RIGHT] = i, j
                count += 1
        return count

    (a, b), (c, d) = _error_range(left), _error_range(right)
    lowest = math.log(max(a + c - a * c * 4.0 / 3.0, 0.0) + _ERROR_FLOOR)
    step = max(math.log(max(b + d - b * d * 4.0 / 3.0, 0.0) + _ERROR_FLOOR) - lowest, 1e-9) / (width - 1)
    for place in range(width):
        bins[place, _SCORE] = math.inf
    for i in range(len(left)):
        for j in range(len(right)):
            tally = joined(load(left, i), load(right, j), left_hz, right_hz, settings[IN_TURN] > 0.0)
            height, spent = math.log(1.0 - tally.state[0] + _ERROR_FLOOR) - lowest, _expense(settings, tally)
            binned = min(max(int(height / step), 0), width - 2)
            # The first bin is for the highest fidelity, whatever it costs.
            for place, score in ((0, height), (binned + 1, spent + height)):
                if score < bins[place, _SCORE]:
                    bins[place, _SCORE], bins[place, _EXPENSE] = score, spent
                    bins[place, _LEFT], bins[place, _RIGHT] = i, j
    cheapest = math.inf
    for place in range(width):
        if bins[place, _SCORE] < math.inf and bins[place, _EXPENSE] < cheapest:
            cheapest = bins[place, _EXPENSE]
            bins[count, _LEFT], bins[count, _RIGHT] = bins[place, _LEFT], bins[place, _RIGHT]
            count += 1
    return count


@kernel
def join_runs(
    table: Table,
    start: int,
    middle: int,
    end: int,
    settings: Table,
    left: Table,
    left_choices: Choices,
    right: Table,
    right_choices: Choices,
    bins: Table,
    tallies: Table,
    choices: Choices,
) -> int:
    """The frontier of two adjacent runs of links, no wider than ``bins``. Returns its size."""
    left_hz, right_hz = _summed_decay(table, start, middle), _summed_decay(table, middle, end)
    count = _select(left, right, left_hz, right_hz, settings, bins)
    for row in range(count):
        i, j = int(bins[row, _LEFT]), int(bins[row, _RIGHT])
        store(tallies, row, joined(load(left, i), load(right, j), left_hz, right_hz, settings[IN_TURN] > 0.0))
        for link in range(middle - start):
            choices[row, link] = left_choices[i, link]
        for link in range(end - middle):
            choices[row, middle - start + link] = right_choices[j, link]
    return count


@helper
def _is_dominated(rows: Table, count: int, tally: Tally) -> bool:
    for row in range(count):
        no_slower = (
            rows[row, paper.TIME_S] <= tally.time_s and rows[row, paper.LOG_SUCCESS] >= tally.log_success
        )
        if no_slower and rows[row, 0] >= tally.state[0] and rows[row, paper.RAW_PAIRS] <= tally.raw_pairs:
            return True
    return False


@kernel
def link_frontier(
    table: Table, link: int, allowed: Indices, floor: float, prune: bool, tallies: Table, choices: Choices
) -> int:
    """The allowed choices that reach the floor, or else the one that comes closest. Returns their number."""
    count, closest, highest = 0, 0, -1.0
    for choice in allowed:
        tally = link_tally(table, link, choice)
        if tally.state[0] > highest:
            closest, highest = choice, tally.state[0]
        if tally.state[0] >= floor and not (prune and _is_dominated(tallies, count, tally)):
            store(tallies, count, tally)
            choices[count, 0] = choice
            count += 1
    if count == 0:
        store(tallies, 0, link_tally(table, link, closest))
        choices[0, 0] = closest
    return max(count, 1)
