"""The paper's model: rounds on each link, swaps from left to right, then rounds end to end.

A choice for one link, or for the whole path's ending, is the number 4 × rounds + method.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.evaluation import maximum
from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import SWAP
from apcd.core.physics.operations import Decay, apply, decay_hz, operation, raw_pair

Choices = NDArray[np.uint8]

GENERATION_TIMES = ("expected_max", "max", "sum")
EXPECTED_MAX, MAX, SUM = range(3)

# A tally as a row: its Bell weights, then these. Only a finished one has a secret fraction.
TIME_S, LOG_SUCCESS, RAW_PAIRS, WORST_LINK, SECRET_FRACTION, COLUMNS = range(4, 10)


class Tally(NamedTuple):
    state: Bell
    time_s: float
    log_success: float
    raw_pairs: float
    worst_link: float
    """The lowest fidelity of a link after its rounds."""


@helper
def load(rows: Table, i: int) -> Tally:
    state = (rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3])
    return Tally(state, rows[i, TIME_S], rows[i, LOG_SUCCESS], rows[i, RAW_PAIRS], rows[i, WORST_LINK])


@helper
def store(rows: Table, i: int, tally: Tally) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = tally.state
    rows[i, TIME_S], rows[i, LOG_SUCCESS] = tally.time_s, tally.log_success
    rows[i, RAW_PAIRS], rows[i, WORST_LINK] = tally.raw_pairs, tally.worst_link


@helper
def _purified(table: Table, start: int, end: int, tally: Tally, choice: int) -> Tally:
    rounds = choice >> 2
    if rounds == 0:
        return tally
    op = operation(table, choice & 3, start, start, end, 0, 2.0)
    state, success = tally.state, 1.0
    for _ in range(rounds):
        state, chance = apply(op, state, state, (1.0, 1.0), 0.0)
        success *= chance
    copies = float(1 << rounds)
    time_s = copies * tally.time_s + rounds * (op.gate_s + op.herald_s)
    return Tally(
        state,
        time_s,
        tally.log_success + math.log(success),
        copies * tally.raw_pairs / success,
        tally.worst_link,
    )


@helper
def link_tally(table: Table, link: int, choice: int) -> Tally:
    raw = Tally(
        raw_pair(table, link, 0.0, False)[0],
        table[link, hw.ATTEMPT_S] / table[link, hw.ATTEMPT_SUCCESS],
        0.0,
        1.0,
        1.0,
    )
    made = _purified(table, link, link + 1, raw, choice)
    return Tally(made.state, made.time_s, made.log_success, made.raw_pairs, made.state[0])


@helper
def joined(left: Tally, right: Tally, left_hz: Decay, right_hz: Decay, in_turn: bool) -> Tally:
    """Two runs of links as one, before any cost of swapping. The rates are summed over each run's pairs."""
    time_s = left.time_s + right.time_s if in_turn else max(left.time_s, right.time_s)
    hz, wait = left_hz, time_s - left.time_s
    if wait == 0.0:
        hz, wait = right_hz, time_s - right.time_s
    state = maps.age(maps.swap(left.state, right.state), hz[0], hz[1], wait)
    log_success, raw_pairs = left.log_success + right.log_success, left.raw_pairs + right.raw_pairs
    return Tally(state, time_s, log_success, raw_pairs, min(left.worst_link, right.worst_link))


@kernel
def tally_links(table: Table, choices: Choices, generation: int, times: Table, tallies: Table) -> None:
    """For each row of choices, the tally at the moment when all links are ready."""
    for row in range(len(choices)):
        total, total_hz = Tally(maps.werner(1.0), 0.0, 0.0, 0.0, 1.0), (0.0, 0.0)
        for link in range(len(table)):
            choice = int(choices[row, link])
            tally, hz = link_tally(table, link, choice), decay_hz(table, link, link + 1)
            total = joined(total, tally, total_hz, hz, generation == SUM) if link else tally
            total_hz = (total_hz[0] + hz[0], total_hz[1] + hz[1])
            slot_s, success = (
                table[link, hw.ATTEMPT_S] * (1 << (choice >> 2)),
                table[link, hw.ATTEMPT_SUCCESS],
            )
            times[link, maximum.SLOT_S], times[link, maximum.SUCCESS] = slot_s, success
            times[link, maximum.OFFSET_S] = max(tally.time_s - slot_s / success, 0.0)
        if generation == EXPECTED_MAX and len(table) > 1:
            time_s = max(maximum.expected_maximum(times), total.time_s)
            state = maps.age(total.state, total_hz[0], total_hz[1], time_s - total.time_s)
            total = Tally(state, time_s, total.log_success, total.raw_pairs, total.worst_link)
        store(tallies, row, total)


@kernel
def finish(table: Table, tallies: Table, endings: Indices, finished: Table) -> None:
    """Add the swaps, which cost the same whatever was chosen, and each row's end-to-end rounds."""
    parity = phase = 1.0
    swaps_s = log_success = 0.0
    for middle in range(1, len(table)):
        op = operation(table, SWAP, 0, middle, middle + 1, 0, 1.0)
        parity, phase = parity * op.kept[0], phase * op.kept[1]
        swaps_s += op.gate_s + op.herald_s
        log_success += math.log(op.success)
    for row in range(len(tallies)):
        ready = load(tallies, row)
        state = maps.decohere(ready.state, parity, phase) if len(table) > 1 else ready.state
        swapped = Tally(
            state, ready.time_s + swaps_s, ready.log_success + log_success, ready.raw_pairs, ready.worst_link
        )
        delivered = _purified(table, 0, len(table), swapped, endings[row])
        store(finished, row, delivered)
        finished[row, SECRET_FRACTION] = maps.secret_fraction(delivered.state)
