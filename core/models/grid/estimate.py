"""A quick estimate of what a step delivers. It ranks candidates and follows small changes.

It takes each input's time for a delayed exponential with the right mean and deviation, and its state for
independent of that time.
"""

import math
from typing import NamedTuple

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.records import Floats, Indices, Rows
from apcd.core.models.grid.pairs import Pair, PairRow, attempts_during, generate, load, made_from, store
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, TOGETHER, Line
from apcd.core.physics.operations import (
    Decay,
    Ends,
    Memories,
    Operation,
    bias_of,
    biases_after,
    exposure,
    has_ages,
    on_ages,
    operation_of,
    outcome,
    takes_raw_pairs,
    unstored_s,
)
from apcd.protocol.plans import maps

# A hair above a whole number of attempts, so that no node's rounding can cut the last one off.
_HAIR = 0.01
_TRUSTED = 1.2
"""In ``soonest_s``. Before this the estimate can be a millionfold too hopeful, and a search finds that."""


class _Waits(NamedTuple):
    """Some of the possible waits."""

    chance: float
    mean_s: float
    variance: float


@inlined
def _below(scale_s: float, limit_s: float) -> _Waits:
    """The part of an exponential wait that is within a limit."""
    x = max(limit_s, 0.0) / scale_s
    if x > 30.0:
        return _Waits(1.0, scale_s, scale_s * scale_s)
    if x < 1e-3:
        return _Waits(x, 0.5 * x * scale_s, (x * scale_s) ** 2 / 12.0)
    beyond = math.exp(-x)
    odds = x / (1.0 - beyond)
    return _Waits(1.0 - beyond, scale_s * (1.0 - odds * beyond), scale_s**2 * (1.0 - odds * odds * beyond))


@inlined
def _either(a: _Waits, b: _Waits) -> _Waits:
    chance, apart_s = a.chance + b.chance, b.mean_s - a.mean_s
    part = b.chance / (chance + 1e-300)
    variance = a.variance + part * (b.variance - a.variance + (1.0 - part) * apart_s * apart_s)
    return _Waits(chance, a.mean_s + part * apart_s, variance)


@helper
def _kept(kind: int, memories: Memories, awaited: Pair, waits: _Waits) -> Decay:
    """Exact for an exponential wait and decay, and else right to the second order."""
    parity, phase = exposure(memories, waits.mean_s, attempts_during(kind, awaited, waits.mean_s))
    spread, exponent = (
        min(waits.variance / (waits.mean_s**2 + 1e-300), 1.0),
        max(memories[0].exponent, memories[1].exponent),
    )
    if exponent != 1.0:
        stretch = 1.0 + 0.5 * exponent * (exponent - 1.0) * spread
        parity, phase, spread = parity * stretch, phase * stretch, min(spread * exponent, 1.0)
    bend = 0.5 * (1.0 - spread)
    return (1.0 / (1.0 + parity * (1.0 + bend * parity)), 1.0 / (1.0 + phase * (1.0 + bend * phase)))


@helper
def _aged(
    op: Operation, inputs: tuple[Pair, Pair], part: float, wait_s: float, waited: Decay
) -> tuple[Decay, Ends]:
    """``waited`` at the inputs' mean ages, and the output's. The second waits in this ``part`` of tries."""
    parity = phase = left_s = right_s = 0.0
    for side in range(2):
        early, late, share = inputs[side], inputs[1 - side], part if side else 1.0 - part
        # A qubit is taken to have borne attempts all its life at the pace of this wait's.
        pace, (a, b) = attempts_during(op.kind, late, 1.0), early.ages_s
        ages, attempts = (a, b, a * pace[0], b * pace[1]), (wait_s * pace[0], wait_s * pace[1])
        more, done, ages = on_ages(op, ages, (*late.ages_s, 0.0, 0.0), side, wait_s, attempts)
        parity, phase = parity + share * more[0] * done[0], phase + share * more[1] * done[1]
        left_s, right_s = left_s + share * ages[0], right_s + share * ages[1]
    return (min(waited[0] * parity, 1.0), min(waited[1] * phase, 1.0)), (left_s, right_s)


@inlined
def _delay_and_scale(pair: Pair) -> tuple[float, float]:
    scale_s = min(max(pair.sd_s, 1e-9 * pair.mean_s), pair.mean_s)
    return pair.mean_s - scale_s, scale_s


@inlined
def grain_of_waits(kind: int, first: Pair, second: Pair) -> float:
    """The length of an attempt if every wait is a whole number of them, and else 0."""
    return second.grain_s if kind != TOGETHER or first.grain_s == second.grain_s else 0.0


@helper
def estimate(op: Operation, first: Pair, second: Pair, cutoff_s: float) -> Pair:
    cutoff_s = max(cutoff_s - op.lag_s, 0.0)
    longest_s = cutoff_s + 0.5 * grain_of_waits(op.kind, first, second)
    (first_delay_s, first_s), (delay_s, scale_s) = _delay_and_scale(first), _delay_and_scale(second)
    if op.kind != TOGETHER:
        waits = _below(scale_s, longest_s - delay_s)
        # A pair that beats a tight cut-off comes from its first try, which is seldom as short as the delay.
        later_s = 0.5 * (1.0 - waits.chance) * max(min(second.soonest_s, longest_s) - delay_s, 0.0)
        later_s *= second.grain_s == 0.0
        waits = _Waits(waits.chance, delay_s + waits.mean_s + later_s, waits.variance)
        begins_s, begins_variance, late = first.mean_s + op.store_s, first.sd_s**2, (0.0, 1.0 - waits.chance)
        waited = _kept(op.kind, op.first, second, _Waits(1.0, op.lag_s + waits.mean_s, waits.variance))
        variance, part = begins_variance + waits.variance, 0.0
        soonest_s = op.store_s + min(first.soonest_s + waits.mean_s, first.mean_s + second.soonest_s)
    else:
        # The side with the shorter delay has a lead. It may come within that lead, or after the other side.
        flipped = first_delay_s > delay_s
        early_s, late_s = (scale_s, first_s) if flipped else (first_s, scale_s)
        lead_s, share = abs(delay_s - first_delay_s), early_s / (early_s + late_s)
        level = math.exp(-lead_s / early_s)
        after, within = _below(late_s, longest_s - lead_s), _below(early_s, min(lead_s, longest_s))
        missed = math.exp((longest_s - lead_s) / early_s) if longest_s < lead_s else 1.0
        usual = _either(
            _Waits((1.0 - share) * after.chance, lead_s + after.mean_s, after.variance),
            _Waits(share * missed * within.chance, min(lead_s, longest_s) - within.mean_s, within.variance),
        )
        upset = _below(early_s, longest_s)
        upset = _Waits(share * level * upset.chance, upset.mean_s, upset.variance)
        waits, of_first, of_second = (
            _either(usual, upset),
            upset if flipped else usual,
            usual if flipped else upset,
        )
        a, b = _kept(TOGETHER, op.first, second, of_first), _kept(TOGETHER, op.second, first, of_second)
        part = of_second.chance / (waits.chance + 1e-300)
        waited = (a[0] + part * (b[0] - a[0]), a[1] + part * (b[1] - a[1]))
        sooner_s = early_s * (1.0 - share * level)
        begins_s, begins_variance = min(first_delay_s, delay_s) + sooner_s, sooner_s * sooner_s
        variance = level * (begins_variance + waits.variance) + (1.0 - level) * after.variance
        soonest_s = max(first.soonest_s, second.soonest_s)
        soonest_s = min(soonest_s + waits.mean_s, max(soonest_s, min(first.mean_s, second.mean_s)))
        overtaken = share * level - upset.chance
        late = (
            (1.0 - waits.chance - overtaken, overtaken)
            if flipped
            else (overtaken, 1.0 - waits.chance - overtaken)
        )

    waited, ages_s = (
        _aged(op, (first, second), part, waits.mean_s, waited) if has_ages(op) else (waited, (0.0, 0.0))
    )
    biases = biases_after(op, first.bias, second.bias, waits.mean_s)
    state, success = maps.normalised(outcome(op, first.state, second.state, waited, biases))
    tries, done_s = (
        1.0 / max(waits.chance * success, 1e-100),
        begins_s + waits.mean_s + op.gate_s + op.herald_s,
    )
    given_up_s = begins_s + cutoff_s + op.given_up_s if waits.chance < 1.0 - 1e-9 else done_s
    failed = _either(
        _Waits(waits.chance * (1.0 - success), done_s + op.restart_s, variance),
        _Waits(max(1.0 - waits.chance, 0.0), given_up_s, begins_variance),
    )
    if op.storing.success < 1.0:
        stored, unstored = op.storing.success, first.mean_s + unstored_s(op)
        failed = _Waits(stored * failed.chance, failed.mean_s, failed.variance)
        failed = _either(failed, _Waits(1.0 - stored, unstored, begins_variance))
        tries, late = tries / stored, (0.0, 1.0 - stored * waits.chance)
    mean_s = done_s + (tries - 1.0) * failed.mean_s
    sd_s = math.sqrt(max(variance + (tries - 1.0) * (failed.variance + tries * failed.mean_s**2), 0.0))
    bias = bias_of(op, first.state, second.state, waited)
    times_s = (mean_s, sd_s, soonest_s + op.gate_s + op.herald_s, ages_s)
    return made_from(op.kind, first, second, late, tries, state, bias, times_s)


@helper
def estimate_plan(
    table: Table,
    lines: Rows[Line],
    settings: Floats,
    changed: int,
    known: Rows[PairRow],
    pairs: Rows[PairRow],
    spoilt: Indices,
) -> Pair:
    """The last step's pair. The step that ``changed`` (-1: all) and those above differ from ``known``."""
    for i in range(len(lines)):
        line = lines[i]
        link, a, b = table[line.start], line.first, line.second
        spoilt[i] = changed < 0 or i == changed or (line.kind != GENERATE and spoilt[a] + spoilt[b] > 0)
        if spoilt[i] and line.kind == GENERATE:
            store(pairs[i], generate(link, settings[i], False))
        elif spoilt[i]:
            first, second = load((pairs if spoilt[a] else known)[a]), load((pairs if spoilt[b] else known)[b])
            if takes_raw_pairs(line):
                first, second = generate(link, settings[a], True), generate(link, settings[b], True)
            store(pairs[i], estimate(operation_of(table, lines, i), first, second, settings[i]))
    return load(pairs[len(lines) - 1])


@helper
def longest_attempt_s(table: Table, start: int, end: int) -> float:
    longest = 0.0
    for link in range(start, end):
        longest = max(longest, table[link].attempt_s)
    return longest


@helper
def usable_cutoff(kind: int, first: Pair, second: Pair, wanted_s: float, attempt_s: float) -> float:
    """The cut-off nearest to ``wanted_s`` that is not at the mercy of a small change in timing.

    It counts from the start of the second input. ``attempt_s`` is the longest attempt on the span.
    """
    grain_s = grain_of_waits(kind, first, second)
    if grain_s > 0.0:
        return (max((wanted_s / grain_s + 0.5) // 1.0, 0.0 if kind == TOGETHER else 1.0) + _HAIR) * grain_s
    if kind == TOGETHER and first.grain_s > 0.0 and second.grain_s > 0.0:
        return max(wanted_s, 0.5 * min(first.grain_s, second.grain_s))
    # Times cluster at whole attempts, and an input's very quickest are too few to count on.
    least_s = _TRUSTED * second.soonest_s
    if kind == TOGETHER:
        least_s = max(least_s - first.mean_s, _TRUSTED * first.soonest_s - second.mean_s)
    least_s = max(least_s, attempt_s)
    return (max(wanted_s, least_s) // attempt_s + 0.5) * attempt_s
