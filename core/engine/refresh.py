"""A plan in force, said again with what has changed around it."""

from collections.abc import Mapping

from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Alternative, Plan
from apcd.core.requests.planners import Planner

BLOCKED = "the plan is below its target; another meets it, but not every node has accepted it"
OUTDATED = "it no longer fits the config or the request, and not every node has accepted the new plan"
IDLE = "a plan meets the target, but not every node has accepted it"


def frontier_of(plan: AnyPlan) -> tuple[Alternative, ...]:
    return plan.frontier if isinstance(plan, Plan) else ()


def repredicted(plan: AnyPlan, judge: Planner, links: Mapping[str, Link]) -> AnyPlan:
    return with_frontier_of(plan, judge.assess(plan, links), judge, links)


def with_frontier_of(plan: AnyPlan, actual: AnyPlan, judge: Planner, links: Mapping[str, Link]) -> AnyPlan:
    """``actual`` is the plan on these values. It gets those alternatives that still meet the target."""
    if not (frontier_of(plan) and actual.feasible):
        return actual
    others = [judge.assess(structs.replace(plan, steps=each.steps), links) for each in frontier_of(plan)]
    kept = [Alternative(one.steps, one.predicted) for one in others if isinstance(one, Plan) and one.feasible]
    return structs.replace(
        actual, frontier=tuple(sorted(kept, key=lambda one: one.predicted.makespan_s or 0))
    )


def stopped(plan: AnyPlan, reason: str) -> AnyPlan:
    """The plan as one that the nodes are not to run."""
    plan = structs.replace(plan, frontier=()) if frontier_of(plan) else plan
    return structs.replace(plan, feasible=False, reason=reason)
