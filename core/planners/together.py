"""The routes of several requests, chosen together on values that stand still."""

from collections.abc import Callable, Mapping

from apcd.core.models.model import Links
from apcd.core.planners.planner import AnyPlanner, Nodes
from apcd.core.routing.traffic import Traffic, use_of
from apcd.protocol.plans.kinds import AnyPlan

FIRST_GAIN = 0.01
"""A route that no node has yet is left for this gain. Less is within the error of a prediction."""


def plan_together(
    planners: Mapping[str, AnyPlanner], links: Links, plan: Callable[[str, Nodes, float], AnyPlan]
) -> dict[str, AnyPlan]:
    """Each takes its best route beside the others, until none moves. ``plan`` asks the named planner."""
    traffic, plans, waiting = Traffic(), dict[str, AnyPlan](), dict.fromkeys(planners)
    routed = dict.fromkeys(name for name, planner in planners.items() if planner.sees_load)
    while waiting:
        name = next(iter(waiting))
        planners[name].traffic = traffic.without(name) if name in routed else None
        plans[name] = plan(name, plans[name].nodes if name in plans else (), FIRST_GAIN)
        planners[name].traffic, request = None, planners[name].request
        if routed:
            traffic.put(name, use_of(plans[name], links, request.weight, request.min_rate_hz))
        if traffic.changed.pop(name, None):
            waiting |= routed
        del waiting[name]
    return plans
