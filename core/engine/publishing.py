"""Plans on their way out, with their shares of the links."""

import math
from collections.abc import Callable, Mapping

from msgspec import structs

from apcd.core.engine.decision import Decision, Trigger
from apcd.core.models.requests import AnyRequest
from apcd.core.network.link import Link
from apcd.core.planners.path import MANY_REQUESTS
from apcd.core.routing.timetable import Timetable, with_share
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Turns

# Tighter, and nearly every sample would be published. Looser, and the published figures would mislead.
_FIDELITY_TOLERANCE = 0.0005
_RATE_TOLERANCE = 0.01
_SHARE_TOLERANCE = 1e-12  # Shares that are closer differ only by rounding.
_PAUSE_S_PER_PLAN = 6e-5  # Arranging takes longer with more plans, so it is done less often.
_FIRST_PLANS_PAUSE_S = 1.0  # At the start all plans are new, and each batch would move the shares again.
_NO_TURNS = Turns(cycle_s=1.0, slots=())
_AWAITED = Trigger("share", "its applications have come or gone")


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
        plan.turns != published.turns  # First, since a new cycle changes those of every plan in a group.
        or has_drifted(published, plan)
        or abs(plan.share - published.share) > _SHARE_TOLERANCE
        or structs.replace(plan, predicted=published.predicted, share=published.share) != published
    )


class PendingPlans:
    """Collects plans and arranges the timetable once for all of them.

    While more plans are coming, one that claims other links than before waits a little for company:
    sharing out a large network is slow, and each time it changes many published shares.
    """

    def __init__(self, requests: Mapping[str, AnyRequest], links: Callable[[], Mapping[str, Link]]) -> None:
        self.published: dict[str, AnyPlan] = {}
        self.held_until = math.inf
        self._requests = requests
        self._links = links
        self._alone: dict[str, AnyPlan] = {}
        self._waiting: dict[str, Trigger] = {}
        self.timetable = Timetable()
        self._arranged_at: float | None = None
        self._awaited: set[str] | None = None

    def is_resting(self, name: str) -> bool:
        """Whether it runs on demand, and there is none."""
        is_unawaited = self._awaited is not None and name not in self._awaited
        return is_unawaited and getattr(self._requests.get(name), "on_demand", False)

    def set_awaited(self, names: set[str]) -> None:
        before, self._awaited = set(self._alone) if self._awaited is None else self._awaited, names
        for name in sorted(before ^ names):
            if name in self._alone and getattr(self._requests[name], "on_demand", False):
                self._waiting.setdefault(name, _AWAITED)
                self._claim(self._alone[name])

    def put(self, plan: AnyPlan, trigger: Trigger) -> None:
        """Queue a plan that was predicted with its links to itself."""
        if trigger.cause not in ("refresh", "load") or plan.path not in self._waiting:
            self._waiting[plan.path] = trigger
        self._claim(plan)

    def restore(self, plan: AnyPlan) -> None:
        """The nodes already have this plan, with its turns."""
        self.published[plan.path] = plan
        self._claim(with_share(plan, 1.0))
        self.timetable.admit(plan.path)

    def remove(self, name: str) -> None:
        for table in (self.published, self._alone, self._waiting):
            table.pop(name, None)
        self.timetable.remove(name, for_good=name not in self._requests)

    def _claim(self, plan: AnyPlan) -> None:
        request, self._alone[plan.path] = self._requests[plan.path], plan
        if self.is_resting(plan.path):
            self.timetable.remove(plan.path)
        else:
            self.timetable.put(plan, self._links(), request.weight, request.min_rate_hz)

    def take(self, now: float, *, more_to_come: bool, routes_may_move: bool) -> list[Decision]:
        """Those that give up time on a link come before those that take it."""
        if self.timetable.changed:
            self.held_until = self._pause_ends(now)
            is_urgent = any(one.is_breakage for one in self._waiting.values())
            if not (more_to_come or (routes_may_move and not is_urgent)) or now >= self.held_until:
                self._arrange(now)
        decisions, unarranged = [], self.timetable.changed
        for name in [one for one in self._waiting if one not in unarranged or not self._alone[one].feasible]:
            trigger = self._waiting.pop(name)
            before = self.published.get(name)
            plan = self._alone[name]
            rests = plan.feasible and self.is_resting(name)
            plan = with_share(plan, 0.0, _NO_TURNS) if rests else self.timetable.applied(plan)
            if before is None or not same_steps(before, plan):
                decisions.append(Decision(name, plan, *trigger, changed=True))
            elif _says_more(before, plan):
                decisions.append(Decision(name, plan, *trigger, changed=False))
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
        if self._arranged_at is None:
            self._arranged_at = now
        triggers = [self._waiting.get(name) for name in self.timetable.changed]
        is_start = all(trigger and trigger.cause == "start" for trigger in triggers)
        if is_start and len(self._requests) <= MANY_REQUESTS:  # A larger batch would stall the engine.
            return self._arranged_at + _FIRST_PLANS_PAUSE_S
        return self._arranged_at + _PAUSE_S_PER_PLAN * len(self._requests)

    def _arrange(self, now: float) -> None:
        self._arranged_at, self.held_until = now, math.inf
        for name in sorted(self.timetable.arrange(self._requests)):
            if (before := self.published.get(name)) and name not in self._waiting:
                share = self.timetable.share(name)
                why = (
                    f"its share of the links' time went from {100 * before.share:.3g}% to {100 * share:.3g}%"
                )
                same = abs(share - before.share) < _SHARE_TOLERANCE
                self._waiting[name] = Trigger("share", "its turns on the links were moved" if same else why)
