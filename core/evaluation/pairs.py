"""What a step delivers on average: the summary that the evaluation and the search share."""

import math
from typing import NamedTuple

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import LEFT_FIRST, SWAP
from apcd.core.physics.operations import Ends, attempts_beside, raw_pair

# A pair as a row: its Bell weights, then these. _ATTEMPTS is two columns.
RAW_PAIRS, MEAN_S, SD_S, GRAIN_S, _BIAS, _ATTEMPTS = range(4, 10)
PAIR_COLUMNS = _ATTEMPTS + 2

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
    attempts: Ends
    """How many its two nodes make for it."""


@inlined
def load(rows: Table, i: int) -> Pair:
    state = (rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3])
    attempts = (rows[i, _ATTEMPTS], rows[i, _ATTEMPTS + 1])
    time = (rows[i, MEAN_S], rows[i, SD_S], rows[i, GRAIN_S])
    return Pair(state, rows[i, RAW_PAIRS], time[0], time[1], time[2], rows[i, _BIAS], attempts)


@inlined
def store(rows: Table, i: int, pair: Pair) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = pair.state
    rows[i, RAW_PAIRS], rows[i, MEAN_S], rows[i, SD_S] = pair.raw_pairs, pair.mean_s, pair.sd_s
    rows[i, GRAIN_S], rows[i, _BIAS] = pair.grain_s, pair.bias
    rows[i, _ATTEMPTS], rows[i, _ATTEMPTS + 1] = pair.attempts


@helper
def generate(table: Table, link: int, alpha: float, for_epl: bool) -> Pair:
    state, success, bias = raw_pair(table, link, alpha, for_epl)
    attempt_s, attempts = table[link, hw.ATTEMPT_S], 1.0 / success
    mean_s = attempt_s * attempts
    return Pair(state, 1.0, mean_s, mean_s * math.sqrt(1.0 - success), attempt_s, bias, (attempts, attempts))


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
    kind: int, first: Pair, second: Pair, late: Ends, tries: float, state: Bell, mean_s: float, sd_s: float
) -> Pair:
    """The output of a step that takes so many tries, in which each input is ``late`` with some chance."""
    a, b = tries * _part_spent(first, late[0]), tries * _part_spent(second, late[1])
    if kind < SWAP:
        left, right = (
            a * first.attempts[0] + b * second.attempts[0],
            a * first.attempts[1] + b * second.attempts[1],
        )
    elif kind <= LEFT_FIRST:
        left, right = a * first.attempts[0], b * second.attempts[1]
    else:
        left, right = b * second.attempts[0], a * first.attempts[1]
    raw_pairs = min(a * first.raw_pairs + b * second.raw_pairs, NEVER_S)
    attempts = (min(left, NEVER_S), min(right, NEVER_S))
    return Pair(state, raw_pairs, min(mean_s, NEVER_S), min(sd_s, NEVER_S), 0.0, 0.0, attempts)
