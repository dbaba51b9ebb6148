"""A plan in force, said again with what has changed around it."""

from collections.abc import Mapping

from msgspec import structs

from apcd.core.kinds import AnyPlan, Planner
from apcd.core.link import Link
from apcd.core.plan import Alternative, Plan

BLOCKED = "another plan meets the target, but not every node has accepted it"
OUTDATED = "it no longer fits the config or the request, and not every node has accepted the new plan"


def frontier_of(plan: AnyPlan) -> tuple[Alternative, ...]:
    return plan.frontier if isinstance(plan, Plan) else ()


def repredicted(plan: AnyPlan, judge: Planner, links: Mapping[str, Link]) -> AnyPlan:
    """The plan on these values, with those of its alternatives that still meet the target."""
    others = [judge.assess(structs.replace(plan, steps=each.steps), links) for each in frontier_of(plan)]
    actual = judge.assess(plan, links)
    if not (others and actual.feasible):
        return actual
    kept = [Alternative(one.steps, one.predicted) for one in others if isinstance(one, Plan) and one.feasible]
    return structs.replace(
        actual, frontier=tuple(sorted(kept, key=lambda one: one.predicted.makespan_s or 0))
    )


def stopped(plan: AnyPlan, reason: str) -> AnyPlan:
    """The plan as one that the nodes are not to run."""
    plan = structs.replace(plan, frontier=()) if frontier_of(plan) else plan
    return structs.replace(plan, feasible=False, reason=reason)
