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
TOO_SLOW_TO_RUN = "a plan that meets the target would deliver almost nothing"

_WORTH_ANOTHER_LOOK = 2.0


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


def reassessed(plan: AnyPlan, judge: Planner, links: Mapping[str, Link]) -> AnyPlan:
    """A plan that was withheld for its rate may well meet its target, and stays withheld all the same."""
    actual = judge.assess(plan, links)
    if (
        plan.reason
        and plan.reason.endswith(TOO_SLOW_TO_RUN)
        and actual.predicted.rate_hz <= _WORTH_ANOTHER_LOOK * plan.predicted.rate_hz
        and all(links[name].up for name in plan.links)
    ):
        return withheld(actual, plan.reason)
    return actual


def withheld(plan: AnyPlan, reason: str) -> AnyPlan:
    assert isinstance(plan, Plan)
    predicted = structs.replace(plan.predicted, goodput_hz=0.0)
    return stopped(structs.replace(plan, predicted=predicted), reason)


def stopped(plan: AnyPlan, reason: str) -> AnyPlan:
    """The plan as one that the nodes are not to run."""
    plan = structs.replace(plan, frontier=()) if frontier_of(plan) else plan
    return structs.replace(plan, feasible=False, reason=reason)
