"""A planner's figures, with the fidelity that the links' values do not explain."""

from collections.abc import Container
from typing import NamedTuple

from msgspec import structs

from apcd.core.models.model import Links
from apcd.core.planners.planner import AnyPlanner, Nodes
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.maps import secret_fraction
from apcd.protocol.plans.plan import Plan

_WORTH_A_WORD = 0.0005  # Less does not show in a reason's figures.
_LEAST_HZ, _LEAST_OF_RAW_PAIRS = 1e-3, 1e-4
"""Under both, cut-offs pick the luckiest few pairs of a broken link, which no count could ever check."""
_TOO_SLOW = "as the hardware was measured, a plan that meets the target would deliver almost nothing"


class Rater(NamedTuple):
    """``lack`` is added to every fidelity. The planner knows nothing of it, and is given another target."""

    planner: AnyPlanner
    links: Links
    lack: float = 0.0
    counted: Container[str] = ()
    """The links that something was counted on."""

    def assess(self, plan: AnyPlan) -> AnyPlan:
        actual = self._lifted(self.planner.assess(self._lowered(plan), self.links), plan.target_fidelity)
        if self.lack and not actual.feasible and actual.reason != plan.reason:
            return self._explained(actual, self.planner.assess(plan, self.links))
        return self._if_of_use(actual)

    def glance(self, plan: AnyPlan, *fidelities: float) -> AnyPlan:
        marks = [one - self.lack for one in fidelities]
        actual = self.planner.model(plan).glance(self._lowered(plan), self.links, *marks)
        return (
            self._if_of_use(self._lifted(actual, plan.target_fidelity))
            if actual.feasible
            else self.assess(plan)
        )

    def plan(self, fidelity: float, stay_on: Nodes, unless_gain: float) -> AnyPlan:
        """The best of at least this fidelity."""
        planner, target = self.planner, self.planner.request.target_fidelity
        wanted = min(max(fidelity - self.lack, 0.0), 1.0)
        found = self._lifted(planner.plan(self.links, wanted, stay_on, unless_gain), target)
        if self.lack and not found.feasible and fidelity == target:
            return self._explained(found, planner.plan(self.links, target, stay_on, unless_gain))
        return self._if_of_use(found)

    def _if_of_use(self, plan: AnyPlan) -> AnyPlan:
        rate_hz = plan.predicted.rate_hz
        if rate_hz < _LEAST_HZ and plan.feasible and plan.model != "paper":
            pairs_s = [self.links[name].raw_pair_s for name in plan.links]
            if (
                any(name in self.counted for name in plan.links)
                and rate_hz * max(pairs_s) < _LEAST_OF_RAW_PAIRS
            ):
                return stopped(plan, _TOO_SLOW)
        return plan

    def _lowered(self, plan: AnyPlan) -> AnyPlan:
        return structs.replace(plan, target_fidelity=plan.target_fidelity - self.lack) if self.lack else plan

    def _lifted(self, plan: AnyPlan, target: float) -> AnyPlan:
        predicted = plan.predicted
        if self.lack:
            predicted = structs.replace(
                predicted, fidelity=min(max(predicted.fidelity + self.lack, 0.0), 1.0)
            )
        if self.lack and isinstance(plan, Plan):
            fidelity, (_, *errors) = predicted.fidelity, plan.predicted.bell
            parts = [error / sum(errors) if sum(errors) else 1.0 / 3.0 for error in errors]
            b, c, d = (part * (1.0 - fidelity) for part in parts)
            key_hz = predicted.rate_hz * secret_fraction((fidelity, b, c, d))
            predicted = structs.replace(predicted, bell=(fidelity, b, c, d), secret_key_hz=key_hz)
        return structs.replace(plan, target_fidelity=target, predicted=predicted)

    def _explained(self, plan: AnyPlan, by_the_model: AnyPlan) -> AnyPlan:
        """The planner's own reason would name a target that nobody asked for."""
        reasons = [by_the_model.reason] if by_the_model.reason else []
        if not reasons or (self.lack < -_WORTH_A_WORD and plan.predicted.makespan_s):
            reasons.append(f"the measured pairs are {-self.lack:.2g} worse than the model explains")
        return structs.replace(plan, reason="; ".join(reasons))


def unexplained(plan: AnyPlan) -> AnyPlan:
    """To assess it for the verdict alone: finding a reason for a miss takes several more predictions."""
    return structs.replace(plan, reason="it misses its target") if plan.feasible else plan


def stopped(plan: AnyPlan, reason: str | None) -> AnyPlan:
    """The plan as one that the nodes are not to run."""
    plan = structs.replace(plan, frontier=()) if plan.frontier else plan
    return structs.replace(
        plan, feasible=False, reason=reason, predicted=structs.replace(plan.predicted, goodput_hz=0.0)
    )
