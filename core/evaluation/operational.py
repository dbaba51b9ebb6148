"""The operational model: the mean state and the time of a step, from those of its inputs.

A pair that took long has usually waited long, so its state and its time are correlated, and a cut-off that
turns away slow inputs also turns away poor ones. Each pair carries that covariance as its trend.
"""

import math
from typing import NamedTuple

from apcd.core.evaluation.durations import (
    NOTHING,
    Duration,
    Law,
    add,
    fixed,
    geometric,
    moments_of,
    then,
    until_success,
    whole,
)
from apcd.core.evaluation.waiting import Meeting, meet
from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, inlined, kernel
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.physics.operations import WAIT_TOLERANCE, Decay, Operation, apply, operation, raw_state
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START

# A pair as a row: its Bell weights, then these. _GOOD_TRY and _TREND are three columns each.
RAW_PAIRS, MEAN_S, SD_S, SKEW, _SOONEST_S, _FIRST_TRY, _GRAIN_S, _ATTEMPT_SUCCESS, _GOOD_TRY = range(4, 13)
_TREND = _GOOD_TRY + 3
PAIR_COLUMNS = _TREND + 3

_MOST_RAW_PAIRS = 1e300
# Rarer meetings than this are lost in rounding.
_RAREST_MEETING = 1e-11
_NUDGE = 1.0 / 64.0
# A cut-off caps the wait, which bends the trend flat for slow pairs. Fitted to Monte Carlo runs.
_TREND_UNDER_CUTOFF = 0.6

Trend = tuple[float, float, float]


class Pair(NamedTuple):
    state: Bell
    time: Duration
    raw_pairs: float
    trend: Trend
    """The covariance of each error's weight with the time, over the mean time."""


@inlined
def state_in(rows: Table, i: int) -> Bell:
    return (rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3])


@helper
def load(rows: Table, i: int) -> Pair:
    good_try = Law(rows[i, _GOOD_TRY], rows[i, _GOOD_TRY + 1], rows[i, _GOOD_TRY + 2])
    whole_time = (rows[i, MEAN_S], rows[i, SD_S], rows[i, SKEW], rows[i, _SOONEST_S])
    time = Duration(*whole_time, rows[i, _FIRST_TRY], good_try, rows[i, _GRAIN_S], rows[i, _ATTEMPT_SUCCESS])
    trend = (rows[i, _TREND], rows[i, _TREND + 1], rows[i, _TREND + 2])
    return Pair(state_in(rows, i), time, rows[i, RAW_PAIRS], trend)


@helper
def store(rows: Table, i: int, pair: Pair) -> None:
    time = pair.time
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = pair.state
    rows[i, RAW_PAIRS], rows[i, MEAN_S], rows[i, SD_S] = pair.raw_pairs, time.mean, time.sd
    rows[i, SKEW], rows[i, _SOONEST_S], rows[i, _FIRST_TRY] = time.skew, time.soonest, time.first_try
    rows[i, _GRAIN_S], rows[i, _ATTEMPT_SUCCESS] = time.grain, time.attempt_success
    rows[i, _GOOD_TRY], rows[i, _GOOD_TRY + 1], rows[i, _GOOD_TRY + 2] = time.good_try
    rows[i, _TREND], rows[i, _TREND + 1], rows[i, _TREND + 2] = pair.trend


@helper
def generate(table: Table, link: int) -> Pair:
    time = geometric(table[link, hw.ATTEMPT_S], table[link, hw.ATTEMPT_SUCCESS])
    return Pair(raw_state(table, link), time, 1.0, (0.0, 0.0, 0.0))


@helper
def _spent(pair: Pair, late: float) -> float:
    """The raw pairs that one try spends on an input. A late one is stopped about one deviation short."""
    unfinished = 1.0 if pair.time.attempt_success > 0.0 else min(pair.time.sd / pair.time.mean, 1.0)
    return pair.raw_pairs * (1.0 - late * unfinished)


@helper
def _moved(state: Bell, trend: Trend, by: float) -> Bell:
    b, c, d = max(by * trend[0], -state[1]), max(by * trend[1], -state[2]), max(by * trend[2], -state[3])
    return (state[0] - (b + c + d), state[1] + b, state[2] + c, state[3] + d)


@helper
def _trend(op: Operation, first: Pair, second: Pair, waited: Decay, meeting: Meeting, unit: float) -> Trend:
    """The covariance of the output with the time of the good try, by linear response, in units."""
    met = meeting.met[0]
    ends, end_squared = meeting.met[1] / met, meeting.met[2] / met
    wait = 2.0 * ends - (meeting.arrivals[0] + meeting.arrivals[1]) / met
    variance = max(end_squared - ends * ends, 0.0)
    first_law, second_law = whole(first.time, unit), whole(second.time, unit)
    # How far the try's time follows each input's, and its covariance with the wait.
    if op.kind == SWAP:
        first_pull = second_pull = min(variance / (first_law.sd**2 + second_law.sd**2 + 1e-30), 1.0)
        with_wait = end_squared - meeting.product / met - wait * ends
    else:
        first_pull, second_pull = 1.0, min(variance / (second_law.sd**2 + 1e-30), 1.0)
        wait, with_wait = ends, variance
    # An exponential wait W keeps k = 1 / (1 + rate · E[W]), with a slope against W of −k(1 − k) / E[W].
    longer = _NUDGE * with_wait / wait if wait > 1e-9 else 0.0
    nudged = (waited[0] * (1.0 - (1.0 - waited[0]) * longer), waited[1] * (1.0 - (1.0 - waited[1]) * longer))
    first_state = _moved(first.state, first.trend, _NUDGE * first_pull * first_law.mean)
    second_state = _moved(second.state, second.trend, _NUDGE * second_pull * second_law.mean)
    usual, slower = (
        apply(op, first.state, second.state, waited)[0],
        apply(op, first_state, second_state, nudged)[0],
    )
    return ((slower[1] - usual[1]) / _NUDGE, (slower[2] - usual[2]) / _NUDGE, (slower[3] - usual[3]) / _NUDGE)


@helper
def _drift(sacrifice: Pair, meeting: Meeting, unit: float) -> Trend:
    """The covariance of its errors with the wait for it, over the mean wait. A cut-off narrows both."""
    law, wait = whole(sacrifice.time, unit), meeting.met[1] / meeting.met[0]
    variance = max(meeting.met[2] / meeting.met[0] - wait * wait, 0.0)
    by = min(variance / (law.sd**2 + 1e-30), 1.0) * law.mean / max(wait, 1e-9)
    return (by * sacrifice.trend[0], by * sacrifice.trend[1], by * sacrifice.trend[2])


@helper
def _purified(op: Operation, keep: Bell, sacrifice: Bell, waited: Decay, drift: Trend) -> tuple[Bell, float]:
    """A slow sacrifice is a poor one, and has also aged the kept pair, so their errors tend to coincide.

    A round is linear in each input, so two points that have this covariance give the mean.
    """
    total = NOTHING
    for sign in (1.0, -1.0):
        kept = (waited[0] * (1.0 - sign * (1.0 - waited[0])), waited[1] * (1.0 - sign * (1.0 - waited[1])))
        b, c, d = sign * drift[0], sign * drift[1], sign * drift[2]
        moved = (sacrifice[0] - (b + c + d), sacrifice[1] + b, sacrifice[2] + c, sacrifice[3] + d)
        state, success = apply(op, keep, moved, kept)
        total = add(total, 0.5 * success, state)
    success = total[0] + total[1] + total[2] + total[3]
    if success <= 0.0:
        return apply(op, keep, sacrifice, waited)
    b, c, d = max(total[1] / success, 0.0), max(total[2] / success, 0.0), max(total[3] / success, 0.0)
    return (1.0 - (b + c + d), b, c, d), success


@helper
def _per_unit(hz: Decay, unit: float) -> Decay:
    # Beyond this bound a pair is lost at once anyway.
    return (min(hz[0] * unit, 1e30), min(hz[1] * unit, 1e30))


@helper
def combine(op: Operation, first: Pair, second: Pair, cutoff_s: float) -> tuple[Pair, float]:
    """The step's output, and the chance that a try is not cut off."""
    in_turn, takes_s = op.kind != SWAP, op.gate_s + op.herald_s
    unit = max(first.time.mean, second.time.mean) + takes_s
    cutoff = cutoff_s / unit if cutoff_s < 1e6 * unit else math.inf
    first_hz, second_hz = _per_unit(op.first_hz, unit), _per_unit(op.second_hz, 0.0 if in_turn else unit)
    meeting, tilts = meet(first.time, second.time, cutoff, first_hz, second_hz, in_turn, unit)

    # A fitted law may start earlier than the true one.
    hopeless = in_turn and cutoff_s * (1.0 + WAIT_TOLERANCE) < second.time.soonest
    met = meeting.met[0] if meeting.met[0] > _RAREST_MEETING and not hopeless else 0.0
    first_state, second_state, waited, trend = first.state, second.state, (1.0, 1.0), (0.0, 0.0, 0.0)
    if met > 0.0 and first_hz[1] + second_hz[1] > 0.0:
        waited = (min(max(meeting.kept[0] / met, 0.0), 1.0), min(max(meeting.kept[1] / met, 0.0), 1.0))
    if met > 0.0:
        first_state = _moved(first_state, first.trend, first.time.mean / unit * tilts[0] / met)
        second_state = _moved(second_state, second.trend, second.time.mean / unit * tilts[1] / met)
        trend = _trend(op, first, second, waited, meeting, unit)
    if in_turn and waited[1] < 1.0 and second.trend != (0.0, 0.0, 0.0):
        state, success = _purified(op, first_state, second_state, waited, _drift(second, meeting, unit))
    else:
        state, success = apply(op, first_state, second_state, waited)

    before = moments_of(whole(first.time, unit)) if in_turn else fixed(0.0)
    completed = then(then(before, meeting.met), fixed(takes_s / unit)) if met > 0.0 else NOTHING
    abandoned = then(then(before, meeting.abandoned), fixed(op.herald_s / unit))
    stays_on_lattice = first.time.grain == second.time.grain and takes_s == 0.0 and cutoff == math.inf
    grain = first.time.grain if stays_on_lattice else 0.0
    successes, failures = add(NOTHING, success, completed), add(abandoned, 1.0 - success, completed)
    first_s, second_s = first.time.soonest, second.time.soonest
    soonest_s = takes_s + (first_s + second_s if in_turn else max(first_s, second_s))
    time = until_success(successes, failures, unit, soonest_s, grain)

    spent = _spent(first, meeting.late[0]) + _spent(second, meeting.late[1])
    raw_pairs, scale = min(spent / max(met * success, 1e-300), _MOST_RAW_PAIRS), unit / time.mean
    if cutoff < math.inf:
        scale *= _TREND_UNDER_CUTOFF
    return Pair(state, time, raw_pairs, (trend[0] * scale, trend[1] * scale, trend[2] * scale)), met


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
