"""The operational model: the mean state and the time of a step, from those of its inputs."""

import math
from typing import NamedTuple

from apcd.core import hardware as hw
from apcd.core.hardware import Indices, Table
from apcd.core.kernels.durations import Duration, add, fixed, geometric, moments_of, then, until_success
from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.operations import Operation, apply, operation, raw_state
from apcd.core.kernels.waiting import meet_in_parallel, meet_in_turn
from apcd.core.physics import Bell
from apcd.core.program import END, FIRST, GENERATE, KIND, MIDDLE, SECOND, START, SWAP

# A pair as a row: its Bell weights, then these.
MEAN_S, SD_S, SKEW, GRAIN_S, ATTEMPT_SUCCESS, RAW_PAIRS, PAIR_COLUMNS = range(4, 11)

_MOST_RAW_PAIRS = 1e300
# Rarer meetings than this are lost in rounding.
_RAREST_MEETING = 1e-11


class Pair(NamedTuple):
    state: Bell
    time: Duration
    raw_pairs: float


@helper
def load(rows: Table, i: int) -> Pair:
    time = Duration(rows[i, MEAN_S], rows[i, SD_S], rows[i, SKEW], rows[i, GRAIN_S], rows[i, ATTEMPT_SUCCESS])
    return Pair((rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]), time, rows[i, RAW_PAIRS])


@helper
def store(rows: Table, i: int, pair: Pair) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = pair.state
    rows[i, MEAN_S], rows[i, SD_S], rows[i, SKEW], rows[i, GRAIN_S], rows[i, ATTEMPT_SUCCESS] = pair.time
    rows[i, RAW_PAIRS] = pair.raw_pairs


@helper
def generate(table: Table, link: int) -> Pair:
    return Pair(
        raw_state(table, link), geometric(table[link, hw.ATTEMPT_S], table[link, hw.ATTEMPT_SUCCESS]), 1.0
    )


@helper
def _spent(pair: Pair, late: float) -> float:
    """The raw pairs that one try spends on an input. A late one is stopped about one deviation short."""
    unfinished = 1.0 if pair.time.attempt_success > 0.0 else min(pair.time.sd / pair.time.mean, 1.0)
    return pair.raw_pairs * (1.0 - late * unfinished)


@helper
def combine(op: Operation, first: Pair, second: Pair, cutoff_s: float) -> tuple[Pair, float]:
    """The step's output, and the chance that a try is not cut off."""
    unit = max(first.time.mean, second.time.mean) + op.gate_s + op.herald_s
    cutoff = cutoff_s / unit if cutoff_s < 1e6 * unit else math.inf
    # Beyond this bound a pair is lost at once anyway.
    first_hz = (min(op.first_hz[0] * unit, 1e30), min(op.first_hz[1] * unit, 1e30))
    if op.kind == SWAP:
        second_hz = (min(op.second_hz[0] * unit, 1e30), min(op.second_hz[1] * unit, 1e30))
        meeting = meet_in_parallel(first.time, second.time, cutoff, first_hz, second_hz, unit)
        before = fixed(0.0)
    else:
        meeting = meet_in_turn(second.time, cutoff, first_hz, unit)
        before = moments_of(first.time, unit)

    met = meeting.met[0] if meeting.met[0] > _RAREST_MEETING else 0.0
    waited = (1.0, 1.0)
    if met > 0.0:
        waited = (min(max(meeting.kept[0] / met, 0.0), 1.0), min(max(meeting.kept[1] / met, 0.0), 1.0))
    state, success = apply(op, first.state, second.state, waited)

    completed = then(then(before, meeting.met), fixed((op.gate_s + op.herald_s) / unit))
    abandoned = then(then(before, meeting.abandoned), fixed(op.herald_s / unit))
    stays_on_lattice = first.time.grain == second.time.grain and op.gate_s + op.herald_s == 0.0
    grain = first.time.grain if stays_on_lattice and cutoff == math.inf else 0.0
    tries, failures = add(abandoned, 1.0, completed), add(abandoned, 1.0 - success, completed)
    time = until_success(tries, failures, met * success, unit, grain)
    spent = _spent(first, meeting.first_late) + _spent(second, meeting.second_late)
    return Pair(state, time, min(spent / max(met * success, 1e-300), _MOST_RAW_PAIRS)), met


@kernel
def run_program(table: Table, code: Indices, cutoffs: Table, pairs: Table) -> None:
    """Fill ``pairs`` with the output of each step."""
    for i in range(len(code)):
        if code[i, KIND] == GENERATE:
            store(pairs, i, generate(table, code[i, START]))
        else:
            op = operation(table, code[i, KIND], code[i, START], code[i, MIDDLE], code[i, END], 1.0)
            store(
                pairs,
                i,
                combine(op, load(pairs, code[i, FIRST]), load(pairs, code[i, SECOND]), cutoffs[i])[0],
            )
