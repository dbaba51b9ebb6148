"""The cut-offs that the planner may choose: those that waste no time, and that it can predict."""

import math
from typing import NamedTuple

from apcd.core.evaluation.durations import Duration
from apcd.core.evaluation.operational import MEAN_S, SD_S
from apcd.core.evaluation.waiting import on_lattice
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import SWAP
from apcd.core.physics.operations import Decay, Operation

# A hair above a whole number of attempts, so that no node's rounding can cut the last one off.
_HAIR = 0.01
_FEWEST_ATTEMPTS = 3.0
_SUREST_SMOOTH_ATTEMPT = 0.7
# The least chance of beating a cut-off at which the fitted laws are still good to a few percent.
_RAREST_IN_THE_BULK = 0.01
_RAREST_AT_THE_EDGE = 0.25
_RAREST_AMONG_FEW_ATTEMPTS = 0.55
_MANY_ATTEMPTS = 12.0


class Wait(NamedTuple):
    starts_s: float
    lasts_s: float
    exposure: Decay
    """Decay rate times wait."""


@inlined
def rough_wait(op: Operation, rows: Table, first: int, second: int) -> Wait:
    a, b = rows[first, MEAN_S], rows[second, MEAN_S]
    if op.kind != SWAP:
        return Wait(a, b, (op.first_hz[0] * b, op.first_hz[1] * b))
    # The mean of the later of two delayed exponentials.
    both_s, late_sd, early_sd = a, rows[first, SD_S], rows[second, SD_S]
    lead_s = (a - late_sd) - (b - early_sd)
    if lead_s < 0.0:
        both_s, late_sd, early_sd = b, early_sd, late_sd
    if early_sd > 0.0:
        both_s += math.exp(-abs(lead_s) / early_sd) * early_sd * (early_sd / (early_sd + late_sd))
    a, b = max(both_s - a, 0.0), max(both_s - b, 0.0)
    exposure = (op.first_hz[0] * a + op.second_hz[0] * b, op.first_hz[1] * a + op.second_hz[1] * b)
    return Wait(both_s - a - b, a + b, exposure)


@helper
def _is_exact(kind: int, first: Duration, second: Duration) -> bool:
    return on_lattice(first, second) if kind == SWAP else second.attempt_success > 0.0


@helper
def longest_attempt_s(table: Table, start: int, end: int) -> float:
    """Infinite if a link's attempts seldom fail, for then times come in lumps that no smooth law follows."""
    longest = 0.0
    for link in range(start, end):
        lumpy = table[link, hw.ATTEMPT_SUCCESS] > _SUREST_SMOOTH_ATTEMPT
        longest = math.inf if lumpy else max(longest, table[link, hw.ATTEMPT_S])
    return longest


@helper
def usable_cutoff(kind: int, first: Duration, second: Duration, wanted_s: float, attempt_s: float) -> float:
    """The usable cut-off nearest to ``wanted_s``. ``attempt_s`` is the longest attempt on the span."""
    if not _is_exact(kind, first, second):
        # A smooth law is right about halfway between attempts, once a few of them fit.
        return (max(wanted_s // attempt_s, _FEWEST_ATTEMPTS) + 0.5) * attempt_s
    if kind != SWAP:
        return (max((wanted_s / second.grain + 0.5) // 1.0, 1.0) + _HAIR) * second.grain
    if first.grain == second.grain:
        return ((wanted_s / second.grain + 0.5) // 1.0 + _HAIR) * second.grain
    return max(wanted_s, 0.5 * min(first.grain, second.grain))


@helper
def is_predictable(
    kind: int, first: Duration, second: Duration, cutoff_s: float, met: float, attempt_s: float
) -> bool:
    """Whether a step that beats its cut-off with the chance ``met`` avoids the tails of the fitted laws."""
    if _is_exact(kind, first, second):
        return met > 0.0
    if attempt_s == math.inf:
        return False
    # Two sides meet in the bulk of both their laws, unless one nearly always comes first.
    if kind == SWAP and abs(first.mean - second.mean) <= math.hypot(first.sd, second.sd):
        return met >= _RAREST_IN_THE_BULK
    return met >= (
        _RAREST_AT_THE_EDGE if cutoff_s >= _MANY_ATTEMPTS * attempt_s else _RAREST_AMONG_FEW_ATTEMPTS
    )
