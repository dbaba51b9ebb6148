"""What was measured of a path, and what its correction does, for people to read."""

import math
from typing import NamedTuple

from msgspec import structs

from apcd.core.engine.feedback.learning import Learning, Links
from apcd.core.engine.feedback.loop import Loop
from apcd.core.engine.feedback.tally import Interval
from apcd.core.planners.planner import AnyPlanner
from apcd.protocol.plans.plan import Plan


class Measurement(NamedTuple):
    """Of the steps in force, or until those are reported, of the steps that were reported last."""

    reports: int
    in_force: bool
    fidelity: Interval | None
    rate_hz: Interval


class Effect(NamedTuple):
    """What the correction does to a plan's prediction."""

    fidelity: float
    rate_factor: float
    on_trial: bool
    without_cutoffs: bool
    too_slow: bool


def measurement(learning: Learning, plan: Plan | None) -> Measurement:
    record = learning.record_of(plan.nodes) if plan else None
    own = record.tally_of(plan.steps) if plan and record else None
    tally = own or learning.routes[-1].tallies[-1]
    return Measurement(tally.reports, own is not None, tally.fidelity(), tally.rate_hz())


def effect(loop: Loop, plan: Plan, checker: AnyPlanner, with_it: Links, without: Links) -> Effect:
    probe = structs.replace(plan, target_fidelity=0.0)  # It is spared the search for a reason.
    corrected, described = (checker.assess(probe, links).predicted for links in (with_it, without))
    factor = corrected.rate_hz / described.rate_hz if described.rate_hz else 1.0
    on_trial, too_slow = loop.learning.applied < 1.0, plan.feasible and loop.trial_at < math.inf
    return Effect(
        corrected.fidelity - described.fidelity, factor, on_trial, loop.learning.cutoffs_fail, too_slow
    )
