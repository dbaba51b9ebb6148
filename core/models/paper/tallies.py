"""The paper's model: rounds on each link, swaps from left to right, then rounds end to end."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.primitives import State, bell, set_bell
from apcd.core.kernels.records import Indices, Rows
from apcd.core.models.paper.choices import PER_ROUND
from apcd.core.models.paper.maximum import Time, expected_maximum
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import PURIFY, TOGETHER
from apcd.core.physics.operations import Decay, apply, decay_hz, operation
from apcd.protocol.plans import maps
from apcd.protocol.plans.maps import Bell

Choices = NDArray[np.uint8]

GENERATION_TIMES = ("expected_max", "max", "sum")
EXPECTED_MAX, MAX, SUM = range(3)


class Tally(NamedTuple):
    state: Bell
    time_s: float
    log_success: float
    raw_pairs: float
    worst_link: float
    """The lowest fidelity of a link after its rounds."""


class TallyRow:
    """A ``Tally`` in a record. Only a finished one has a secret fraction."""

    state: State
    time_s: float
    log_success: float
    raw_pairs: float
    worst_link: float
    secret_fraction: float


Tallies = Rows[TallyRow]


@helper
def load(row: TallyRow) -> Tally:
    return Tally(bell(row.state), row.time_s, row.log_success, row.raw_pairs, row.worst_link)


@helper
def store(row: TallyRow, tally: Tally) -> None:
    set_bell(row.state, tally.state)
    _, row.time_s, row.log_success, row.raw_pairs, row.worst_link = tally


@helper
def _purified(table: Table, start: int, end: int, tally: Tally, choice: int) -> Tally:
    rounds = choice // PER_ROUND
    if rounds == 0:
        return tally
    op = operation(table, PURIFY, choice % PER_ROUND, start, start, end, 0, 2.0)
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
    row = table[link]
    raw = Tally(bell(row.state), row.attempt_s / row.attempt_success, 0.0, 1.0, 1.0)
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
def tally_links(table: Table, choices: Choices, generation: int, times: Rows[Time], tallies: Tallies) -> None:
    """For each row of choices, the tally at the moment when all links are ready."""
    for row in range(len(choices)):
        total, total_hz = Tally(maps.werner(1.0), 0.0, 0.0, 0.0, 1.0), (0.0, 0.0)
        for link in range(len(table)):
            choice = int(choices[row, link])
            tally, hz = link_tally(table, link, choice), decay_hz(table[link])
            total = joined(total, tally, total_hz, hz, generation == SUM) if link else tally
            total_hz = (total_hz[0] + hz[0], total_hz[1] + hz[1])
            time = times[link]
            time.slot_s, time.success = (
                table[link].attempt_s * (1 << choice // PER_ROUND),
                table[link].attempt_success,
            )
            time.offset_s = max(tally.time_s - time.slot_s / time.success, 0.0)
        if generation == EXPECTED_MAX and len(table) > 1:
            time_s = max(expected_maximum(times), total.time_s)
            state = maps.age(total.state, total_hz[0], total_hz[1], time_s - total.time_s)
            total = Tally(state, time_s, total.log_success, total.raw_pairs, total.worst_link)
        store(tallies[row], total)


@kernel
def finish(table: Table, tallies: Tallies, endings: Indices, finished: Tallies) -> None:
    """Add the swaps, which cost the same whatever was chosen, and each row's end-to-end rounds."""
    parity = phase = 1.0
    swaps_s = log_success = 0.0
    for middle in range(1, len(table)):
        op = operation(table, TOGETHER, 0, 0, middle, middle + 1, 0, 1.0)
        parity, phase = parity * op.kept[0], phase * op.kept[1]
        swaps_s += op.gate_s + op.herald_s
        log_success += math.log(op.success)
    for row in range(len(tallies)):
        ready = load(tallies[row])
        state = maps.decohere(ready.state, parity, phase) if len(table) > 1 else ready.state
        swapped = Tally(
            state, ready.time_s + swaps_s, ready.log_success + log_success, ready.raw_pairs, ready.worst_link
        )
        delivered = _purified(table, 0, len(table), swapped, endings[row])
        store(finished[row], delivered)
        finished[row].secret_fraction = maps.secret_fraction(delivered.state)
