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

from apcd.core.kernels.durations import NOTHING, Duration, Mixture, Moments, add, fit, fixed, then
from apcd.core.kernels.jit import helper
from apcd.core.kernels.operations import WAIT_TOLERANCE, Decay

_SUM_EXACTLY_FROM_SUCCESS = 0.05
_NEGLIGIBLE = 1e-9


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
    first_late: float
    second_late: float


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
    return Meeting(met, abandoned, (parity, phase), 1.0 - from_early[0], from_late[0])


@helper
def _include(total: Meeting, before: Moments, race: Meeting, mirrored: bool) -> Meeting:
    """Add a race that follows the time ``before``. In a mirrored race the first input is the clock."""
    chance = before[0]
    return Meeting(
        add(total.met, 1.0, then(before, race.met)),
        add(total.abandoned, 1.0, then(before, race.abandoned)),
        (total.kept[0] + chance * race.kept[0], total.kept[1] + chance * race.kept[1]),
        total.first_late + chance * (race.second_late if mirrored else race.first_late),
        total.second_late + chance * (race.first_late if mirrored else race.second_late),
    )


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
def meet_in_parallel(
    first: Duration, second: Duration, cutoff: float, first_hz: Decay, second_hz: Decay, unit: float
) -> Meeting:
    total = Meeting(NOTHING, NOTHING, (0.0, 0.0), 0.0, 0.0)
    if on_lattice(first, second):
        mirrored = second.attempt_success > first.attempt_success
        if mirrored:
            first, second, first_hz, second_hz = second, first, second_hz, first_hz
        clock, ready, left = _attempts(second, unit), 0.0, 1.0
        while left > _NEGLIGIBLE:
            ready += first.grain / unit
            race = _race(ready, clock, cutoff, first_hz, second_hz)
            total = _include(total, (left * first.attempt_success, 0.0, 0.0, 0.0), race, mirrored)
            left *= 1.0 - first.attempt_success
        return total

    if first.grain > 0.0 and first.grain == second.grain and cutoff < math.inf:
        # The waits are whole attempts, and the smooth law spreads each over half an attempt either way.
        cutoff = ((cutoff * unit / first.grain + WAIT_TOLERANCE) // 1.0 + 0.5) * first.grain / unit
    winner, loser = fit(first, unit), fit(second, unit)
    for side in range(2):
        for stage in range(3):
            weight, mean = loser.weights[stage], loser.means[stage]
            if weight != 0.0:
                race = _race(winner.delay, _exponential(loser.delay, mean), cutoff, first_hz, second_hz)
                total = _include(total, _wins(winner, weight, mean), race, side == 1)
        winner, loser, first_hz, second_hz = loser, winner, second_hz, first_hz
    return total


@helper
def meet_in_turn(second: Duration, cutoff: float, first_hz: Decay, unit: float) -> Meeting:
    """The times count from the moment at which the first input is ready."""
    if second.attempt_success > 0.0:
        return _race(0.0, _attempts(second, unit), cutoff, first_hz, (0.0, 0.0))
    if second.grain > 0.0 and cutoff < math.inf:
        cutoff = ((cutoff * unit / second.grain + WAIT_TOLERANCE) // 1.0 + 0.5) * second.grain / unit
    total = Meeting(NOTHING, NOTHING, (0.0, 0.0), 0.0, 0.0)
    mixture = fit(second, unit)
    for stage in range(3):
        if mixture.weights[stage] != 0.0:
            race = _race(0.0, _exponential(mixture.delay, mixture.means[stage]), cutoff, first_hz, (0.0, 0.0))
            total = _include(total, (mixture.weights[stage], 0.0, 0.0, 0.0), race, False)
    return total
