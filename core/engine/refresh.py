"""A plan in force, said again with what has changed around it."""

from msgspec import structs

from apcd.core.engine.rating import Rater
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative, Plan

BLOCKED = "the plan is below its target; another meets it, but not every node has accepted it"
OUTDATED = "it no longer fits the config or the request, and not every node has accepted the new plan"
IDLE = "a plan meets the target, but not every node has accepted it"


def repredicted(plan: AnyPlan, rater: Rater) -> AnyPlan:
    return with_frontier_of(plan, rater.assess(plan), rater)


def with_frontier_of(plan: AnyPlan, actual: AnyPlan, rater: Rater) -> AnyPlan:
    """``actual`` is the plan on these values. It gets those alternatives that still meet the target."""
    if not (plan.frontier and actual.feasible):
        return actual
    others = [rater.assess(structs.replace(plan, steps=each.steps)) for each in plan.frontier]
    kept = [Alternative(one.steps, one.predicted) for one in others if one.feasible and isinstance(one, Plan)]
    return structs.replace(
        actual, frontier=tuple(sorted(kept, key=lambda one: one.predicted.makespan_s or 0))
    )
