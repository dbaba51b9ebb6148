"""Promising combinations of the arms' options, from a first-order model of the star.

The logarithm of the fused fidelity is close to a sum over the arms, and the time is close to a p-norm of the
lanes' times. That makes a knapsack problem, solved arm by arm on a thinned Pareto frontier.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.pairs import Pairs
from apcd.core.models.ghz.star import Star

Picks = NDArray[np.intp]
"""Indices into the arms' frontiers, of shape (arms, candidates)."""

_WIDTH = 96  # Mixes kept after each arm. More are slower, and the polish fills the gaps.
_RANDOM_TIMES_NORM = 3.0  # The mean of the longest of random times lies well above the longest mean.
_FIXED_TIMES_NORM = 8.0  # Near the plain maximum, which fixed times have.
_MOST_TIME_SCALES = 12  # Each is a whole knapsack problem.


class _Partial(NamedTuple):
    cost: Floats
    value: Floats
    picks: Picks


def promising_picks(star: Star, arms: Sequence[Pairs]) -> Picks:
    by_last: dict[int, list[int]] = {}
    for arm, earlier in enumerate(star.after):
        by_last[arm] = [*(by_last.pop(earlier) if earlier is not None else ()), arm]
    lanes = list(by_last.values())
    # Time spent on a pair is time that it, and those after it in its lane, do not spend waiting.
    decay_hz = star.pair_decay_hz[0] / 4.0 + star.pair_decay_hz[1] / 2.0
    values = {
        arm: np.log(np.maximum(arms[arm].fidelity, 1e-9)) + decay_hz[lane[place:]].sum() * arms[arm].mean_s
        for lane in lanes
        for place, arm in enumerate(lane)
    }
    if star.paper:
        picks = _against_success(arms, lanes, values, decay_hz.sum())
    else:
        picks = _against_time(arms, lanes, values)
    return picks[np.argsort(list(values))]


def best_mixes(costs: Iterable[Floats], values: Iterable[Floats]) -> Picks:
    """One option of each arm, for the most value at each total cost. Costs are positive."""
    return reduce(_combine, map(_one, costs, values)).picks


def _against_time(arms: Sequence[Pairs], lanes: list[list[int]], values: dict[int, Floats]) -> Picks:
    partials = [reduce(_combine, (_one(arms[arm].mean_s, values[arm]) for arm in lane)) for lane in lanes]
    unit_s = max(partial.cost[0] for partial in partials)
    powers = [part._replace(cost=_power(part.cost / unit_s, _RANDOM_TIMES_NORM)) for part in partials]
    return reduce(_combine, powers).picks


def _against_success(
    arms: Sequence[Pairs], lanes: list[list[int]], values: dict[int, Floats], decay_hz: float
) -> Picks:
    """The paper's cost, log time − log success, is a sum only near a given time. So several are tried."""
    norm = _RANDOM_TIMES_NORM if any(pairs.sd_s.any() for pairs in arms) else _FIXED_TIMES_NORM
    shares: dict[int, float] = {}
    for lane in lanes:
        quickest_s = np.array([arms[arm].mean_s.min() for arm in lane])
        shares.update(zip(lane, quickest_s / quickest_s.sum(), strict=True))
    lane_s = {arm: arms[arm].mean_s / share for arm, share in shares.items()}
    least_s, most_s = (max(map(extreme, lane_s.values())) for extreme in (np.min, np.max))
    count = min(2 + math.ceil(math.log2(most_s / least_s) * norm / 3.0), _MOST_TIME_SCALES)

    def solve(unit_s: float) -> Picks:
        log_time = {arm: share * _power(lane_s[arm] / unit_s, norm) / norm for arm, share in shares.items()}
        return best_mixes(
            (1e-9 + own - arms[arm].log_success for arm, own in log_time.items()),
            (values[arm] - decay_hz * unit_s * own for arm, own in log_time.items()),
        )

    return np.hstack([solve(unit_s) for unit_s in np.geomspace(least_s, 2.0 * most_s, count)])


def _power(ratio: Floats, norm: float) -> Floats:
    return np.clip(ratio, 1e-30, 1e30) ** norm


def _one(cost: Floats, value: Floats) -> _Partial:
    return _Partial(cost, value, np.arange(len(cost))[None, :])


def _combine(left: _Partial, right: _Partial) -> _Partial:
    cost, value = np.add.outer(left.cost, right.cost).ravel(), np.add.outer(left.value, right.value).ravel()
    order = np.argsort(cost, kind="stable")
    record = np.maximum.accumulate(value[order])
    kept = order[np.append(True, record[1:] > record[:-1])]
    if len(kept) > _WIDTH:
        marks = np.geomspace(cost[kept[0]], cost[kept[-1]], _WIDTH)
        kept = kept[np.unique(np.searchsorted(cost[kept], marks, side="right").clip(1) - 1)]
    rows, columns = np.divmod(kept, len(right.cost))
    return _Partial(cost[kept], value[kept], np.vstack([left.picks[:, rows], right.picks[:, columns]]))
