"""What apcd can vouch for, of a plan in force."""

import math
from typing import NamedTuple

from apcd.core.belief.hardware import Belief
from apcd.core.belief.tally import Z_95, interval_around
from apcd.core.belief.variables import LACK
from apcd.core.engine.search import Doubt
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.wire.replies import Verdict

_TOLERANCE, _OF_ALLOWED_ERROR = 0.005, 0.25
"""How far below the target a confirmed interval may reach, at most. Half would take four times the pairs."""
_MEASURED, _SMALL_DOUBT = 0.4, 0.01
"""Counts have the main say once the deviation is this part of the config's, or else this small."""
_UNCOUNTED = 0.2
"""Of a plan's infidelity: the deviation that is left where only instruments have spoken."""


class Assurance(NamedTuple):
    fidelity_interval: tuple[float, float] | None
    verdict: Verdict
    confirm_s: float | None
    goodput_hz: float
    """After tests and probes."""


def assurance(
    plan: AnyPlan, doubt: Doubt, belief: Belief, is_read: bool, kept: float, now: float
) -> Assurance:
    """``is_read`` says that an instrument has reported on its links, and ``kept`` what applications get."""
    fidelity, target, goodput_hz = plan.predicted.fidelity, plan.target_fidelity, plan.predicted.goodput_hz
    if not (doubt.slopes or is_read) or plan.predicted.makespan_s is None:
        return Assurance(None, "unconfirmed" if plan.feasible else "missed", None, goodput_hz * kept)
    counted = math.sqrt(belief.variance(doubt.slopes, now)) if doubt.slopes else _UNCOUNTED * (1.0 - fidelity)
    sd = math.hypot(counted, doubt.of_readings)
    interval = interval_around(fidelity, sd)
    if not (plan.feasible and doubt.slopes):
        return Assurance(interval, "unconfirmed" if plan.feasible else "missed", None, goodput_hz * kept)
    # A wide margin on the config's word confirms nothing, since a config may be wrong everywhere alike.
    measured_sd = max(_MEASURED * math.sqrt(belief.variance_before(doubt.slopes)), _SMALL_DOUBT)
    tolerance = min(_TOLERANCE, _OF_ALLOWED_ERROR * (1.0 - target))
    wanted = min((fidelity - target + tolerance) / Z_95, measured_sd)
    if sd <= wanted:
        return Assurance(interval, "confirmed", None, goodput_hz * kept)
    if wanted < LACK.sd:  # Tests cannot tell so small an error from their own readout's.
        return Assurance(interval, "unconfirmed", None, goodput_hz * kept)
    # The variance falls as one over the time for which the links have been counted.
    since = max((belief.watches[name].upset_at for name in plan.links if name in belief.watches), default=now)
    return Assurance(
        interval, "unconfirmed", max(now - since, 1.0) * ((sd / wanted) ** 2 - 1.0), goodput_hz * kept
    )
