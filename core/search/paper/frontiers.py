"""The frontier dynamic programme of the paper's model.

While the candidates fit the width, all are kept, and the result is the optimum. Beyond that they are
binned by error, and pruned on the objective itself, success probability included.
"""

import math
from typing import NamedTuple

from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.records import Indices, Rows
from apcd.core.models.paper.tallies import Choices, Tallies, Tally, joined, link_tally, load, store
from apcd.core.physics.hardware import Table
from apcd.core.physics.operations import Decay, decay_hz

_ERROR_FLOOR = 1e-4  # Bins are logarithmic in the error, and would crowd near a perfect pair.


class Weights(NamedTuple):
    """Of the logarithms that make a candidate's expense."""

    time: float
    failure: float
    cost: float


class Bin:
    score: float
    expense: float
    left: int
    right: int


@helper
def _summed_decay(table: Table, start: int, end: int) -> Decay:
    parity = phase = 0.0
    for link in range(start, end):
        hz = decay_hz(table[link])
        parity, phase = parity + hz[0], phase + hz[1]
    return parity, phase


@helper
def _expense(weights: Weights, tally: Tally) -> float:
    spent = weights.time * math.log(tally.time_s) - weights.failure * tally.log_success
    return spent + weights.cost * math.log(tally.raw_pairs) if weights.cost else spent


@helper
def _error_range(rows: Tallies) -> tuple[float, float]:
    least, most = 1.0, 0.0
    for row in range(len(rows)):
        least, most = min(least, 1.0 - rows[row].state.fidelity), max(most, 1.0 - rows[row].state.fidelity)
    return least, most


@helper
def _select(
    left: Tallies,
    right: Tallies,
    left_hz: Decay,
    right_hz: Decay,
    weights: Weights,
    in_turn: bool,
    bins: Rows[Bin],
) -> int:
    """Put the pairs of rows to keep at the head of ``bins``, and return their number."""
    width, count = len(bins), 0
    if len(left) * len(right) <= width:
        for i in range(len(left)):
            for j in range(len(right)):
                bins[count].left, bins[count].right = i, j
                count += 1
        return count

    (a, b), (c, d) = _error_range(left), _error_range(right)
    lowest = math.log(max(a + c - a * c * 4.0 / 3.0, 0.0) + _ERROR_FLOOR)
    step = max(math.log(max(b + d - b * d * 4.0 / 3.0, 0.0) + _ERROR_FLOOR) - lowest, 1e-9) / (width - 1)
    for place in range(width):
        bins[place].score = math.inf
    for i in range(len(left)):
        for j in range(len(right)):
            tally = joined(load(left[i]), load(right[j]), left_hz, right_hz, in_turn)
            height, spent = math.log(1.0 - tally.state[0] + _ERROR_FLOOR) - lowest, _expense(weights, tally)
            binned = min(max(int(height / step), 0), width - 2)
            # The first bin is for the highest fidelity, whatever it costs.
            for place, score in ((0, height), (binned + 1, spent + height)):
                if score < bins[place].score:
                    bins[place].score, bins[place].expense = score, spent
                    bins[place].left, bins[place].right = i, j
    cheapest = math.inf
    for place in range(width):
        if bins[place].score < math.inf and bins[place].expense < cheapest:
            cheapest = bins[place].expense
            bins[count].left, bins[count].right = bins[place].left, bins[place].right
            count += 1
    return count


@kernel
def join_runs(
    table: Table,
    start: int,
    middle: int,
    end: int,
    weights: Weights,
    in_turn: bool,
    left: Tallies,
    left_choices: Choices,
    right: Tallies,
    right_choices: Choices,
    bins: Rows[Bin],
    tallies: Tallies,
    choices: Choices,
) -> int:
    """The frontier of two adjacent runs of links, no wider than ``bins``. Returns its size."""
    left_hz, right_hz = _summed_decay(table, start, middle), _summed_decay(table, middle, end)
    count = _select(left, right, left_hz, right_hz, weights, in_turn, bins)
    for row in range(count):
        i, j = bins[row].left, bins[row].right
        store(tallies[row], joined(load(left[i]), load(right[j]), left_hz, right_hz, in_turn))
        for link in range(middle - start):
            choices[row, link] = left_choices[i, link]
        for link in range(end - middle):
            choices[row, middle - start + link] = right_choices[j, link]
    return count


@helper
def _is_dominated(rows: Tallies, count: int, tally: Tally) -> bool:
    for row in range(count):
        no_slower = rows[row].time_s <= tally.time_s and rows[row].log_success >= tally.log_success
        if (
            no_slower
            and rows[row].state.fidelity >= tally.state[0]
            and rows[row].raw_pairs <= tally.raw_pairs
        ):
            return True
    return False


@kernel
def link_frontier(
    table: Table, link: int, allowed: Indices, floor: float, prune: bool, tallies: Tallies, choices: Choices
) -> int:
    """The allowed choices that reach the floor, or else the one that comes closest. Returns their number."""
    count, closest, highest = 0, 0, -1.0
    for choice in allowed:
        tally = link_tally(table, link, choice)
        if tally.state[0] > highest:
            closest, highest = choice, tally.state[0]
        if tally.state[0] >= floor and not (prune and _is_dominated(tallies, count, tally)):
            store(tallies[count], tally)
            choices[count, 0] = choice
            count += 1
    if count == 0:
        store(tallies[0], link_tally(table, link, closest))
        choices[0, 0] = closest
    return max(count, 1)
