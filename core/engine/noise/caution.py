"""Choosing a plan under measurement noise.

A plan that barely meets its target is fast, but the next sample may break it. So each plan's logarithmic
merit is charged ``caution`` times its chance of missing. A large gain is then taken close to the edge, and a
small one only when it is safe. The candidates come from searches on ever worse link values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from apcd.core.engine.noise.risk import Appraisal, Links, Risk
from apcd.core.plans.kinds import AnyPlan

# All in standard deviations of the fidelity. The first search is hopeful, to see the next plan coming.
_FIRST_SIGMAS = -0.5
_LAST_SIGMAS = 5.0
_LEAST_STEP = 0.5
_PAST_THE_LAST = 0.2
_UNSEEN_PLAN_PAYS_AT = 0.7
_LEAST_RISE = 0.15

_NEGLIGIBLE_CHARGE = 0.04


class Choice(NamedTuple):
    plan: AnyPlan | None
    """Predicted on the newest values. None if no candidate meets the target on them."""
    rise_sigmas: float
    """How far the fidelity must rise before another search may pay."""
    within_reach: bool
    """Whether any search met the target that it aimed at."""


def cautious_choice(
    search: Callable[[Links], AnyPlan],
    risk: Risk,
    holder: AnyPlan | None,
    caution: float,
    hysteresis: float,
) -> Choice:
    """``holder`` is the plan in force. As long as it works, it is not charged."""
    best, bar, sigmas = None, -math.inf, _FIRST_SIGMAS if caution else 0.0
    if holder:
        usual = risk.appraise(holder)
        if holder.feasible:
            best, bar = holder, usual.merit + math.log1p(hysteresis)
        elif usual.spread:  # The answer must also survive the sample that broke the plan.
            sigmas = max(sigmas, (usual.fidelity - holder.predicted.fidelity) / usual.spread)
    rises, next_bar, within_reach = [_UNSEEN_PLAN_PAYS_AT - sigmas], bar, False
    rivals: list[Appraisal] = []
    while sigmas <= _LAST_SIGMAS and (found := search(risk.worsened(sigmas))).feasible:
        within_reach, rival = True, risk.appraise(found)
        if rival.merit <= bar:
            break
        rivals.append(rival)
        actual, charge = risk.on_newest(found), caution * rival.risk
        if actual.feasible and rival.merit - charge > bar:
            best, bar, next_bar = actual, rival.merit - charge, rival.merit + math.log1p(hysteresis)
        if not rival.spread or (actual.feasible and charge < _NEGLIGIBLE_CHARGE):
            break
        sigmas = max(sigmas + _LEAST_STEP, rival.clearance + _PAST_THE_LAST)
    if caution:
        rises += [
            rival.rise_until((rival.merit - next_bar) / caution) for rival in rivals if rival.merit > next_bar
        ]
    return Choice(best, max(min(rises), _LEAST_RISE), within_reach)
