"""What a step delivers on average: the summary that the evaluation and the search share."""

import math
from typing import NamedTuple

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import State, bell, set_bell
from apcd.core.physics.hardware import LinkRow
from apcd.core.physics.lines import PURIFY, RIGHT_FIRST
from apcd.core.physics.operations import Ends, attempts_beside, raw_pair
from apcd.protocol.plans.maps import Bell

NEVER_S = 1e290
"""Mean times and counts stop growing here, so that they stay finite."""


class Pair(NamedTuple):
    state: Bell
    raw_pairs: float
    mean_s: float
    sd_s: float
    grain_s: float
    """The length of an attempt if the pair is raw, and else 0."""
    bias: float
    """What ``raw_pair`` or ``bias_of`` gives."""
    attempts: Ends
    """How many its two nodes make for it."""
    soonest_s: float
    """About when it starts to arrive at its full pace. Only the estimate works this out."""
    ages_s: Ends
    """The means of its two qubits'. Only the estimate works these out, and only where they matter."""


class PairRow:
    """A ``Pair`` in a record."""

    state: State
    raw_pairs: float
    mean_s: float
    sd_s: float
    grain_s: float
    bias: float
    left_attempts: float
    right_attempts: float
    soonest_s: float
    left_age_s: float
    right_age_s: float


@inlined
def load(row: PairRow) -> Pair:
    rest = (row.left_attempts, row.right_attempts), row.soonest_s, (row.left_age_s, row.right_age_s)
    return Pair(bell(row.state), row.raw_pairs, row.mean_s, row.sd_s, row.grain_s, row.bias, *rest)


@inlined
def store(row: PairRow, pair: Pair) -> None:
    set_bell(row.state, pair.state)
    _, row.raw_pairs, row.mean_s, row.sd_s, row.grain_s, row.bias, attempts, row.soonest_s, ages_s = pair
    (row.left_attempts, row.right_attempts), (row.left_age_s, row.right_age_s) = attempts, ages_s


@helper
def generate(link: LinkRow, alpha: float, in_phase: bool) -> Pair:
    state, success, bias = raw_pair(link, alpha, in_phase)
    attempt_s, attempts = link.attempt_s, 1.0 / success
    mean_s = attempt_s * attempts
    sd_s = mean_s * math.sqrt(1.0 - success)
    return Pair(state, 1.0, mean_s, sd_s, attempt_s, bias, (attempts, attempts), attempt_s, (0.0, 0.0))


@inlined
def attempts_during(kind: int, other: Pair, wait_s: float) -> Ends:
    """Those at a waiting pair's nodes, if the other input is made at its mean pace. Exact if that is raw."""
    left, right = attempts_beside(kind, other.attempts)
    part = wait_s / other.mean_s
    return (left * part, right * part)


@inlined
def _part_spent(pair: Pair, late: float) -> float:
    """Of an input's usual cost, in one try. A late one is stopped about one deviation short."""
    return 1.0 - late * (1.0 if pair.grain_s > 0.0 else min(pair.sd_s / pair.mean_s, 1.0))


@inlined
def made_from(
    kind: int,
    first: Pair,
    second: Pair,
    late: Ends,
    tries: float,
    state: Bell,
    bias: float,
    times_s: tuple[float, float, float, Ends],
) -> Pair:
    """The output of a step that takes so many tries, in which each input is ``late`` with some chance."""
    a, b = tries * _part_spent(first, late[0]), tries * _part_spent(second, late[1])
    if kind == PURIFY:
        left, right = (
            a * first.attempts[0] + b * second.attempts[0],
            a * first.attempts[1] + b * second.attempts[1],
        )
    elif kind != RIGHT_FIRST:
        left, right = a * first.attempts[0], b * second.attempts[1]
    else:
        left, right = b * second.attempts[0], a * first.attempts[1]
    raw_pairs = min(a * first.raw_pairs + b * second.raw_pairs, NEVER_S)
    attempts = (min(left, NEVER_S), min(right, NEVER_S))
    mean_s, sd_s = min(times_s[0], NEVER_S), min(times_s[1], NEVER_S)
    return Pair(state, raw_pairs, mean_s, sd_s, 0.0, bias, attempts, times_s[2], times_s[3])
