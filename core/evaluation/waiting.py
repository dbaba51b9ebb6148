"""How long one input of a step waits for the other, how often that is cut off, and what it loses.

Everything reduces to one `race`: one input is ready at a known time, and the other after a delay plus a
memoryless wait, which is exponential or geometric.

- In a purification the kept pair is ready at time 0.
- In a swap both inputs are memoryless. The earlier of the two waits is independent of which one it was
  and of how much longer the other takes, so the swap is that earlier wait followed by a race.
- Two raw pairs come on their attempts' lattices, which a cut-off feels. They are summed exactly.

Times are in a unit chosen by the caller, near the longer mean, so that cubes cannot overflow.
"""

import math
from typing import NamedTuple

from apcd.core.evaluation.durations import (
    NOTHING,
    Duration,
    Law,
    Mixture,
    Moments,
    add,
    fit,
    fixed,
    part,
    then,
)
from apcd.core.physics.jit import helper
from apcd.core.physics.operations import WAIT_TOLERANCE, Decay

_SUM_EXACTLY_FROM_SUCCESS = 0.05
_NEGLIGIBLE = 1e-9
# Quick pairs cannot be better than unaged, so a straight line promises too much from selecting them.
_TRUST_IN_TREND = 0.85


Sides = tuple[float, float]
"""A figure for the first input, and one for the second."""


class Clock(NamedTuple):
    """Rings at ``delay`` plus a memoryless wait: a multiple of ``grain``, or exponential if that is 0."""

    delay: float
    rate: float
    grain: float
    mean: float
    density: float
    """Of a wait of zero."""


class Meeting(NamedTuple):
    met: Moments
    """Of the time at which both inputs are there, if that is within the cut-off."""
    abandoned: Moments
    kept: Decay
    """The mean fractions that survive the wait, counting an abandoned step as 0."""
    late: Sides
    """The chance that the step is abandoned for want of each input."""
    arrivals: Sides
    """E[the time at which each input is ready], over the event that they meet."""
    product: float
    """E[the product of those two times], over that event."""


@helper
def _exponential(delay: float, mean: float) -> Clock:
    return Clock(delay, 1.0 / mean, 0.0, mean, 1.0 / mean)


@helper
def _attempts(raw: Duration, unit: float) -> Clock:
    grain, success = raw.grain / unit, min(raw.attempt_success, 1.0 - 1e-15)
    return Clock(grain, -math.log1p(-success) / grain, grain, grain * (1.0 - success) / success, success)


@helper
def _rings_after(clock: Clock, wait: float) -> Moments:
    """The moments of the ringing time, over the event that the clock waits at least this long."""
    if wait == math.inf:
        return NOTHING
    chance = math.exp(-clock.rate * wait) if wait > 0.0 else 1.0
    m, g = clock.mean, clock.grain
    rest = (chance, chance * m, chance * m * (2.0 * m + g), chance * m * (6.0 * m * (m + g) + g * g))
    return then(fixed(clock.delay + wait), rest)


@helper
def _decayed(clock: Clock, low: float, high: float, tie: float, decay: float) -> float:
    """E[exp(−decay · (wait − tie))] over low ≤ wait < high. Before the tie, ``decay`` is negative."""
    if high <= low:
        return 0.0
    slope = clock.rate + decay
    # Sum from the largest term, which cannot overflow.
    top = low if slope >= 0.0 else high - clock.grain
    slope = max(abs(slope), 1e-12 * clock.rate)
    terms = 1.0 if high == math.inf else -math.expm1(-slope * (high - low))
    terms /= -math.expm1(-slope * clock.grain) if clock.grain > 0.0 else slope
    return clock.density * terms * math.exp(-clock.rate * top - abs(decay * (top - tie)))


@helper
def _race(ready: float, clock: Clock, cutoff: float, ready_hz: Decay, clock_hz: Decay) -> Meeting:
    tie = ready - clock.delay
    early, even, late = tie - cutoff, tie, tie + cutoff
    if clock.grain > 0.0:
        slack = WAIT_TOLERANCE * clock.grain
        even = math.ceil((even - slack) / clock.grain) * clock.grain
        if cutoff < math.inf:
            early = math.ceil(max(early - slack, 0.0) / clock.grain) * clock.grain
            late = ((late + slack) // clock.grain + 1.0) * clock.grain
    early, even, late = max(early, 0.0), max(even, 0.0), max(late, 0.0)

    always = _rings_after(clock, 0.0)
    from_early = _rings_after(clock, early) if early > 0.0 else always
    from_even = _rings_after(clock, even) if even > 0.0 else always
    from_late = _rings_after(clock, late)
    met = add(add(from_even, -1.0, from_late), from_early[0] - from_even[0], fixed(ready))
    abandoned = NOTHING
    if cutoff < math.inf:
        abandoned = then(add(add(always, -1.0, from_early), from_late[0], fixed(ready)), fixed(cutoff))

    parity = phase = met[0]
    if ready_hz[1] + clock_hz[1] > 0.0:
        phase = _decayed(clock, early, even, tie, -clock_hz[1]) + _decayed(
            clock, even, late, tie, ready_hz[1]
        )
    if ready_hz[0] == ready_hz[1] and clock_hz[0] == clock_hz[1]:
        parity = phase
    elif ready_hz[0] + clock_hz[0] > 0.0:
        parity = _decayed(clock, early, even, tie, -clock_hz[0]) + _decayed(
            clock, even, late, tie, ready_hz[0]
        )
    rings = from_early[1] - from_late[1]
    late_sides = (1.0 - from_early[0], from_late[0])
    return Meeting(met, abandoned, (parity, phase), late_sides, (ready * met[0], rings), ready * rings)


@helper
def _include(total: Meeting, before: Moments, race: Meeting, mirrored: bool) -> Meeting:
    """Add a race that follows the time ``before``. In a mirrored race the first input is the clock."""
    chance, common = before[0], before[1] * race.met[0]
    late, arrivals = race.late, race.arrivals
    if mirrored:
        late, arrivals = (late[1], late[0]), (arrivals[1], arrivals[0])
    return Meeting(
        add(total.met, 1.0, then(before, race.met)),
        add(total.abandoned, 1.0, then(before, race.abandoned)),
        (total.kept[0] + chance * race.kept[0], total.kept[1] + chance * race.kept[1]),
        (total.late[0] + chance * late[0], total.late[1] + chance * late[1]),
        (
            total.arrivals[0] + common + chance * arrivals[0],
            total.arrivals[1] + common + chance * arrivals[1],
        ),
        total.product
        + before[2] * race.met[0]
        + before[1] * (arrivals[0] + arrivals[1])
        + chance * race.product,
    )


@helper
def _no_meeting() -> Meeting:
    return Meeting(NOTHING, NOTHING, (0.0, 0.0), (0.0, 0.0), (0.0, 0.0), 0.0)


@helper
def _wins(winner: Mixture, loser_weight: float, loser_mean: float) -> Moments:
    """The moments of the winner's wait, over the event that it ends before one exponential's."""
    total = NOTHING
    for stage in range(3):
        chance = loser_mean / (loser_mean + winner.means[stage])
        m = chance * winner.means[stage]
        total = add(
            total, winner.weights[stage] * loser_weight * chance, (1.0, m, 2.0 * m * m, 6.0 * m * m * m)
        )
    return total


@helper
def on_lattice(first: Duration, second: Duration) -> bool:
    """Whether a swap of these inputs is summed attempt by attempt, so that it is exact at any cut-off."""
    least, most = (
        min(first.attempt_success, second.attempt_success),
        max(first.attempt_success, second.attempt_success),
    )
    return least > 0.0 and most >= _SUM_EXACTLY_FROM_SUCCESS


@helper
def _meet_attempts(
    first: Duration, second: Duration, cutoff: float, first_hz: Decay, second_hz: Decay, unit: float
) -> Meeting:
    mirrored = second.attempt_success > first.attempt_success
    if mirrored:
        first, second, first_hz, second_hz = second, first, second_hz, first_hz
    total, clock, ready, left = _no_meeting(), _attempts(second, unit), 0.0, 1.0
    while left > _NEGLIGIBLE:
        ready += first.grain / unit
        race = _race(ready, clock, cutoff, first_hz, second_hz)
        total = _include(total, (left * first.attempt_success, 0.0, 0.0, 0.0), race, mirrored)
        left *= 1.0 - first.attempt_success
    return total


@helper
def _meet_laws(
    first: Law, second: Law, cutoff: float, first_hz: Decay, second_hz: Decay, in_turn: bool
) -> Meeting:
    total, winner, loser = _no_meeting(), fit(first), fit(second)
    for side in range(1 if in_turn else 2):
        for stage in range(3):
            weight, mean = loser.weights[stage], loser.means[stage]
            if weight != 0.0:
                ready = 0.0 if in_turn else winner.delay
                race = _race(ready, _exponential(loser.delay, mean), cutoff, first_hz, second_hz)
                before = (weight, 0.0, 0.0, 0.0) if in_turn else _wins(winner, weight, mean)
                total = _include(total, before, race, side == 1)
        winner, loser, first_hz, second_hz = loser, winner, second_hz, first_hz
    return total


@helper
def _tilt(law: Law, arrival: float, met: float) -> float:
    return (
        _TRUST_IN_TREND * (arrival - law.mean * met) / (law.sd * law.sd + 1e-4 * law.mean * law.mean + 1e-30)
    )


@helper
def meet(
    first: Duration,
    second: Duration,
    cutoff: float,
    first_hz: Decay,
    second_hz: Decay,
    in_turn: bool,
    unit: float,
) -> tuple[Meeting, Sides]:
    """``in_turn``, the second input starts when the first is ready, and times count from then.

    Also returns each input's tilt: how much later than usual it is when they meet, over its variance,
    times the chance that they meet.
    """
    if in_turn and second.attempt_success > 0.0:
        return _race(0.0, _attempts(second, unit), cutoff, first_hz, second_hz), (0.0, 0.0)
    if not in_turn and on_lattice(first, second):
        return _meet_attempts(first, second, cutoff, first_hz, second_hz, unit), (0.0, 0.0)

    apart = cutoff < math.inf
    if apart and second.grain > 0.0 and (in_turn or first.grain == second.grain):
        # The waits are whole attempts, and a smooth law spreads each over half an attempt either way.
        cutoff = ((cutoff * unit / second.grain + WAIT_TOLERANCE) // 1.0 + 0.5) * second.grain / unit
    total, first_tilt, second_tilt = _no_meeting(), 0.0, 0.0
    for parts in range(4 if apart else 1):
        first_chance, first_law = part(first, parts >> 1, apart and not in_turn, unit)
        second_chance, second_law = part(second, parts & 1, apart, unit)
        chance = first_chance * second_chance
        if chance > 0.0:
            meeting = _meet_laws(first_law, second_law, cutoff, first_hz, second_hz, in_turn)
            total = _include(total, (chance, 0.0, 0.0, 0.0), meeting, False)
            if apart:
                first_tilt += (
                    0.0 if in_turn else chance * _tilt(first_law, meeting.arrivals[0], meeting.met[0])
                )
                second_tilt += chance * _tilt(second_law, meeting.arrivals[1], meeting.met[0])
    return total, (first_tilt, second_tilt)
