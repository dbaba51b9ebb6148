"""Choosing a plan when the hardware is not known exactly.

A plan that barely meets its target is fast, but may truly miss it. So each plan's logarithmic merit is
charged ``caution`` times its chance of missing. A large gain is then taken close to the edge, and a small one
only when it is safe. The candidates come from searches for ever higher fidelities.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan

_MOST_SEARCHES = 4  # Each delays the plan by a whole search, and the later ones seldom win.
_NEGLIGIBLE_CHARGE = 0.02  # A safer plan could gain at most 2%, which is not worth a search.
_HOLDERS_PRICE = 0.33
"""The plan in force pays this part of the price, or it would be given up as soon as it was taken."""

# In standard deviations of the fidelity.
_LEAST_CLEARANCE = 0.7  # Closer to the target, a plan misses it one time in four or more.
_LEAST_STEP = 0.6  # From the second search on, so that the few that are left reach safe plans.
_PAST_THE_LAST = 0.05  # Just enough for the next search to rule the last plan out.
_RISE_FOR_AN_UNSEEN_PLAN = 1.3  # After such a rise, a plan that missed the target may be safe.
_LEAST_MOVE = 0.5  # With less, the noise of the estimates alone would start searches.
_RISKY_CLEARANCE = 1.0  # Below this, a plan misses its target one time in six or more.


class Choice(NamedTuple):
    plan: AnyPlan
    fidelity_band: tuple[float, float]
    """Another search may pay once the plan's fidelity leaves this."""
    regret: float
    """The merit that it gives up against the boldest plan, and its own charge."""


class _Candidate(NamedTuple):
    plan: AnyPlan
    spread: float

    @property
    def clearance(self) -> float:
        above = self.plan.predicted.fidelity - self.plan.target_fidelity
        return above / self.spread if self.spread else math.inf

    def charge(self, price: float) -> float:
        return price * 0.5 * math.erfc(self.clearance / math.sqrt(2.0))


def cautious_choice(
    search: Callable[[float], AnyPlan],
    spread_of: Callable[[AnyPlan], float],
    merit: Callable[[AnyPlan], float],
    first: AnyPlan,
    holder: AnyPlan | None,
    caution: float,
    hysteresis: float,
) -> Choice:
    """``first`` is the best plan that meets the target, and ``search`` gives the best for a higher fidelity.

    ``holder`` is the plan in force, if that meets the target too.
    """
    best, bar, rivals = None, -math.inf, []
    if holder:
        best = _Candidate(holder, spread_of(holder))
        bar = merit(holder) + math.log1p(hysteresis) - best.charge(_HOLDERS_PRICE * caution)
    found = first
    for left in range(_MOST_SEARCHES, 0, -1):
        if best and merit(found) <= bar:
            break
        rival = best if best and same_steps(found, best.plan) else _Candidate(found, spread_of(found))
        rivals.append(rival)
        charge = rival.charge(caution)
        if best is None or merit(found) - charge > bar:
            best, bar = rival, merit(found) - charge
        if charge < _NEGLIGIBLE_CHARGE or left == 1:
            break
        sigmas = max(rival.clearance + (_LEAST_STEP if len(rivals) > 1 else _PAST_THE_LAST), _LEAST_CLEARANCE)
        if not (found := search(found.target_fidelity + sigmas * rival.spread)).feasible:
            break
    assert best
    regret = merit(first) - merit(best.plan) + best.charge(_HOLDERS_PRICE * caution)
    return Choice(best.plan, _band(best, rivals, merit, caution, hysteresis), regret)


def _band(
    chosen: _Candidate,
    rivals: list[_Candidate],
    merit: Callable[[AnyPlan], float],
    caution: float,
    hysteresis: float,
) -> tuple[float, float]:
    """The rivals' fidelities are taken to move with the chosen plan's."""
    if not chosen.spread:
        return -math.inf, math.inf
    rise = _RISE_FOR_AN_UNSEEN_PLAN
    for rival in rivals:
        if caution and (gain := merit(rival.plan) - merit(chosen.plan) - math.log1p(hysteresis)) > 0.0:
            rise = min(rise, -NormalDist().inv_cdf(min(max(gain / caution, 1e-9), 0.5)) - rival.clearance)
    fall = max(chosen.clearance - _RISKY_CLEARANCE, _LEAST_MOVE)
    fidelity = chosen.plan.predicted.fidelity
    return fidelity - fall * chosen.spread, fidelity + max(rise, _LEAST_MOVE) * chosen.spread
