"""Plans on their way out, with their shares of the links."""

import math

from msgspec import structs

from apcd.core.engine.decision import Decision, Trigger
from apcd.core.plans.comparison import same_steps
from apcd.core.plans.kinds import AnyPlan
from apcd.core.routing.sharing import Claim, fair_shares, with_share

_FIDELITY_TOLERANCE = 0.0005
_RATE_TOLERANCE = 0.01
_SHARE_TOLERANCE = 1e-12
_PAUSE_S_PER_CLAIMED_LINK = 1e-5
_FIRST_PLANS_PAUSE_S = 1.0


def has_drifted(published: AnyPlan, actual: AnyPlan) -> bool:
    """Whether a published prediction is no longer true."""
    then, now = published.predicted, actual.predicted
    return (
        published.feasible != actual.feasible
        or abs(now.fidelity - then.fidelity) > _FIDELITY_TOLERANCE
        or abs(now.rate_hz - then.rate_hz) > _RATE_TOLERANCE * now.rate_hz
    )


def _says_more(published: AnyPlan, plan: AnyPlan) -> bool:
    """Whether a plan with the published steps is worth publishing."""
    return (
        has_drifted(published, plan)
        or abs(plan.share - published.share) > _SHARE_TOLERANCE
        or structs.replace(plan, predicted=published.predicted, share=published.share) != published
    )


class PendingPlans:
    """Collects plans and works out the shares once for all of them.

    While more plans are coming, one that claims other links than before waits a little for company:
    sharing out a large network is slow, and each time it changes many published shares.
    """

    def __init__(self) -> None:
        self.published: dict[str, AnyPlan] = {}
        self.held_until = math.inf
        self._alone: dict[str, AnyPlan] = {}
        self._waiting: dict[str, Trigger] = {}
        self._claims: dict[str, Claim] = {}
        self._shares: dict[str, float] = {}
        self._new_claims: set[str] = set()
        self._claimed_links = 0
        self._shared_at: float | None = None

    def put(self, plan: AnyPlan, weight: float, trigger: Trigger) -> None:
        """Queue a plan that was predicted with its links to itself."""
        name = plan.path
        self._alone[name] = plan
        if trigger.cause != "refresh" or name not in self._waiting:
            self._waiting[name] = trigger
        self._claim(name, Claim(weight, plan.links) if plan.feasible else None)

    def restore(self, plan: AnyPlan, weight: float) -> None:
        """The nodes already have this plan, with its share."""
        self.published[plan.path] = plan
        self._alone[plan.path] = with_share(plan, 1.0)
        self._claim(plan.path, Claim(weight, plan.links) if plan.feasible else None)

    def remove(self, name: str) -> None:
        for table in (self.published, self._alone, self._waiting):
            table.pop(name, None)
        self._claim(name, None)

    def _claim(self, name: str, claim: Claim | None) -> None:
        before = self._claims.get(name)
        if claim == before:
            return
        self._new_claims.add(name)
        self._shares.pop(name, None)
        self._claimed_links += (len(claim.links) if claim else 0) - (len(before.links) if before else 0)
        if claim is None:
            del self._claims[name]
        else:
            self._claims[name] = claim

    def take(self, now: float, *, more_to_come: bool) -> list[Decision]:
        """Those that give up time on a link come before those that take it."""
        if self._new_claims:
            self.held_until = self._pause_ends(now)
            if not more_to_come or now >= self.held_until:
                self._share_again(now)
        if not self._waiting:
            return []
        decisions = []
        for name in [name for name in self._waiting if name in self._shares or name not in self._claims]:
            trigger = self._waiting.pop(name)
            before = self.published.get(name)
            plan = with_share(self._alone[name], self._shares.get(name, 0.0))
            if before is None or not same_steps(before, plan):
                decisions.append(Decision(name, plan, *trigger, changed=True))
            elif _says_more(before, plan):
                decisions.append(Decision(name, plan, *trigger, changed=False))
        if len(decisions) > 1:
            decisions.sort(key=self._appetite)
        self.published.update({decision.name: decision.plan for decision in decisions})
        return decisions

    def _appetite(self, decision: Decision) -> int:
        """0 if the plan only gives up time, 1 if it moves to other links, 2 if it only takes more."""
        before, plan = self.published.get(decision.name), decision.plan
        if before is None or not before.share:
            return 2
        if plan.share and decision.changed and plan.links != before.links:
            return 1
        return 0 if plan.share <= before.share else 2

    def _pause_ends(self, now: float) -> float:
        if self._shared_at is None:
            self._shared_at = now
        triggers = [self._waiting.get(name) for name in self._new_claims]
        if all(trigger and trigger.cause == "start" for trigger in triggers):
            return self._shared_at + _FIRST_PLANS_PAUSE_S
        return self._shared_at + _PAUSE_S_PER_CLAIMED_LINK * self._claimed_links

    def _share_again(self, now: float) -> None:
        self._new_claims.clear()
        self._shared_at, self.held_until = now, math.inf
        self._shares = fair_shares(self._claims)
        for name, share in self._shares.items():
            before = self.published.get(name)
            if before and name not in self._waiting and abs(share - before.share) > _SHARE_TOLERANCE:
                why = f"its share of the links went from {before.share:.3g} to {share:.3g}"
                self._waiting[name] = Trigger("share", why)
