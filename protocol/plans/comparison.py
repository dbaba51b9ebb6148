"""Comparing two plans of one request."""

import math

from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan


def same_steps(a: AnyPlan, b: AnyPlan) -> bool:
    """Whether the nodes do the same under both."""
    return a.steps == b.steps and a.nodes == b.nodes


def merit(plan: AnyPlan) -> float:
    """The logarithm of what the plan's objective maximises, with its links to itself."""
    if not isinstance(plan, Plan):
        return _log(plan.predicted.rate_hz)
    predicted = plan.predicted
    if plan.objective == "cost":
        return -_log(predicted.raw_pairs)
    if plan.objective == "secret_key":
        return _log(predicted.secret_key_hz)
    if plan.objective != "goodput" and predicted.makespan_s:
        return -_log(predicted.makespan_s)
    if predicted.log10_rate_hz is not None:
        return predicted.log10_rate_hz * math.log(10.0)
    return _log(predicted.rate_hz)


def rank(plan: AnyPlan) -> tuple[bool, float, float]:
    """Larger is better: feasible plans by merit, then the others by how close they come."""
    if plan.feasible:
        return (True, merit(plan), plan.predicted.rate_hz)
    return (False, plan.predicted.makespan_s is not None, plan.predicted.fidelity)


def _log(value: float) -> float:
    return math.log(value) if value > 0.0 else -math.inf
