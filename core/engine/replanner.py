"""When one request is searched again, and what is published for it meanwhile and afterwards."""

import math

from msgspec import structs

from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.publishing import PendingPlans, has_drifted
from apcd.core.engine.queue import Lanes
from apcd.core.engine.refresh import BLOCKED, IDLE, OUTDATED, repredicted, stopped, with_frontier_of
from apcd.core.engine.search import Search, Setup
from apcd.core.engine.states import Phase, Standing
from apcd.core.engine.task import Refusal, Task
from apcd.core.models.model import Links
from apcd.core.planners.planner import AnyPlanner
from apcd.core.routing.timetable import with_share
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan

_SEARCH_PATIENCE_S = 1.0
"""Longer than nearly every search, so that a path is not stopped just before its new plan."""
_WORTH_ANOTHER_LOOK = 2.0
"""The factor by which a withheld plan's rate must grow."""
_REFRESH = Trigger("refresh", "the same steps, predicted on newer values")
_REFUSED = Trigger("refresh", "not every node accepted the new plan")
_TRIAL = Trigger("retry", "a trial, to see whether the hardware is still as it was measured")
# These causes are urgent. Of several, a plan names the highest: what a user did comes first.
_PRECEDENCE = {"request": 3, "forced": 3, "config": 2, "start": 2, "link_down": 1, "below_target": 1}


class Replanner:
    def __init__(
        self, setup: Setup, links: LinkTable, checks: Checks, queue: Lanes, pending: PendingPlans
    ) -> None:
        self.setup = setup
        self._links, self._checks, self._queue, self._pending = links, checks, queue, pending

    def check(self, task: Task, now: float) -> None:
        if now < task.retry_at:
            self._checks.wake(task.name, task.retry_at)
        elif task.search is None:
            self.enqueue(task, Trigger("retry", "another try"))
        if task.loop and now < task.loop.trial_at:
            self._checks.wake(task.name, task.loop.trial_at)
        elif task.loop and task.search is None:
            task.loop.begin_trial()
            self.enqueue(task, _TRIAL)
        if task.plan is None:
            return
        actual = self._assess(task, task.plan, now)
        if not (task.search or task.is_stale) and (
            trigger := self._search_reason(task, task.plan, actual, now)
        ):
            self.enqueue(task, trigger)
        if has_drifted(task.plan, actual):
            self._refresh(task, task.plan, actual, now)
        else:
            task.untrue_since = math.inf

    def _assess(self, task: Task, plan: AnyPlan, now: float) -> AnyPlan:
        """While no refresh may be published, a glance will do if it leads to the same decision."""
        model, links = self.checker(task).model(plan), self.view(task, plan)
        actual: AnyPlan
        if plan.feasible and now < task.refreshed_at + self.setup.policy.refresh_s:
            actual = model.glance(plan, links, *task.fidelity_band)
        else:
            actual = model.assess(plan, links)
        return stopped(actual, plan.reason) if self._stays_withheld(task, plan, actual) else actual

    def _stays_withheld(self, task: Task, published: AnyPlan, actual: AnyPlan) -> bool:
        is_as_slow = actual.predicted.rate_hz <= _WORTH_ANOTHER_LOOK * published.predicted.rate_hz
        return (
            task.standing is Standing.WITHHELD
            and is_as_slow
            and all(self._links.believed[name].up for name in actual.links)
        )

    def view(self, task: Task, plan: AnyPlan | None) -> Links:
        if task.loop is None or not self.setup.policy.feedback:
            return self._links.believed
        return task.loop.view(self._links.believed, self.setup.router.network, plan.nodes if plan else ())

    def checker(self, task: Task) -> AnyPlanner:
        task.checker = task.checker or self.setup.planner(task.request)
        return task.checker

    def _search_reason(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> Trigger | None:
        if published.feasible and not actual.feasible:
            return self._breakage(actual)
        if task.phase is Phase.QUEUED:
            return None
        why, (low, high) = self._links.movement(task.planned_on), task.fidelity_band
        if why and len(task.planned_on) > len(published.links):
            own = {name: task.planned_on[name] for name in published.links if name in task.planned_on}
            why = self._links.movement(own) or f"{why}, on a route that was not in use"
        if not (why or low <= actual.predicted.fidelity <= high):
            why = f"the plan in force has {'gained' if actual.predicted.fidelity > high else 'lost'} fidelity"
        if actual.feasible and not published.feasible:
            why = why or "the target is within reach again"
        trigger = Trigger("threshold", why) if why else task.due
        held_until = task.changed_at + self.setup.policy.hold_down_s
        if trigger and now < held_until and published.feasible:
            self._checks.wake(task.name, held_until)
            return None
        return trigger

    def _breakage(self, actual: AnyPlan) -> Trigger:
        if down := [name for name in actual.links if not self._links.believed[name].up]:
            return Trigger("link_down", f"{down[0]} is down")
        fidelity, target = actual.predicted.fidelity, actual.target_fidelity
        return Trigger(
            "below_target", f"the plan in force fell to {fidelity:.4f}, below its target {target:g}"
        )

    def _refresh(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> None:
        """Correct a published prediction. A search that is on its way gets a moment to do better."""
        task.untrue_since = min(task.untrue_since, now)
        same_verdict = published.feasible == actual.feasible
        allowed_at = task.refreshed_at + self.setup.policy.refresh_s if same_verdict else now
        if task.phase is not Phase.IDLE:
            allowed_at = max(allowed_at, task.untrue_since + _SEARCH_PATIENCE_S)
        if now < allowed_at:
            self._checks.wake(task.name, allowed_at)
        else:
            task.refreshed_at = now
            trigger = _REFRESH if same_verdict or actual.feasible else self._breakage(actual)
            if task.standing is Standing.WITHHELD and not self._stays_withheld(task, published, actual):
                task.move("keep")
            links = self.view(task, actual)
            self._publish(task, with_frontier_of(published, actual, self.checker(task), links), trigger)

    def _publish(self, task: Task, plan: AnyPlan, trigger: Trigger) -> None:
        refused, why = task.refusal
        if (
            task.standing is Standing.REFUSED
            and refused
            and refused.feasible > plan.feasible
            and plan.predicted.makespan_s
        ):
            plan = structs.replace(plan, reason=f"{BLOCKED} ({why})")
        task.plan, task.untrue_since = plan, math.inf
        self._pending.put(plan, trigger)

    def _retry_later(self, task: Task, now: float) -> None:
        task.retry_at = now + self.setup.policy.retry_s
        self._checks.wake(task.name, task.retry_at)

    def enqueue(self, task: Task, trigger: Trigger) -> None:
        if not task.trigger or _PRECEDENCE.get(trigger.cause, 0) > _PRECEDENCE.get(task.trigger.cause, 0):
            task.trigger = trigger
        task.advance("ask")
        self._queue_up(task)

    def _queue_up(self, task: Task) -> None:
        if task.phase is Phase.QUEUED and task.trigger:
            self._queue.add(task.name, task.lane, urgent=task.trigger.cause in _PRECEDENCE)

    def start(self, task: Task, now: float) -> Search:
        readings = self._links.readings(task.planned_on)
        trigger, held = task.trigger or _REFRESH, task.plan
        if task.is_blocked and held and not self.checker(task).still_fits(held):
            held = None  # It only bridges the time until the nodes take another.
        policy = self.setup.policy
        learning = task.loop.learning if policy.feedback and task.loop and task.loop.matters else None
        held_down = trigger.cause == "delivered" and now < task.changed_at + policy.hold_down_s
        task.search = Search(
            task.request, self.setup, trigger, dict(self._links.believed), readings, held, task.planner,
            task.is_stale, held_down, learning,
        )  # fmt: skip
        task.search.lane = task.lane
        task.advance("start")
        task.trigger = task.due = None
        task.is_stale = False
        if now >= task.retry_at or trigger.cause in ("forced", "request"):
            task.retry_at = math.inf
            task.move("retry")
        return task.search

    def finish(self, task: Task, search: Search, now: float) -> None:
        task.search, task.lane = None, search.lane
        task.advance("finish")
        if search.plan is None:
            task.is_stale = True
            if search.wanted:
                self._retry_later(task, now)
        else:
            task.planner = search.planner
            if not task.is_stale:
                if task.loop and search.learning and search.learnt:
                    works = search.plan.feasible and not search.needs_trial
                    task.loop.searched(search.learning, search.learnt, works=works)
                    if search.needs_trial:
                        task.loop.plan_trial(now, self.setup.policy.retry_s)
                self._adopt(task, search, search.plan, now)
        self._checks.due[search.name] = None
        self._queue_up(task)

    def refuse(self, task: Task, in_force: AnyPlan | None, now: float, why: str) -> None:
        task.refusal, task.plan = Refusal(task.plan, why), None
        task.move("refuse")
        task.fidelity_band = (-math.inf, math.inf)
        self._retry_later(task, now)
        self._pending.remove(task.name)
        if in_force is None:
            return
        self._pending.restore(in_force)
        if not self.checker(task).can_follow(in_force):
            self._pending.put(stopped(in_force, f"{OUTDATED} ({why})"), _REFUSED)
            return
        asked = structs.replace(with_share(in_force, 1.0), target_fidelity=task.request.target_fidelity)
        actual = repredicted(asked, self.checker(task), self.view(task, asked))
        if in_force.feasible:
            self._publish(task, actual, _REFRESH)
            self._watch(task, task.planned_on)
            self._checks.due[task.name] = None
        else:  # Calling it feasible would be one more offer.
            self._pending.put(stopped(actual, f"{IDLE} ({why})"), _REFUSED)

    def _adopt(self, task: Task, search: Search, plan: AnyPlan, now: float) -> None:
        task.fidelity_band = search.fidelity_band
        task.checker = search.checker or task.checker
        held, refused = task.plan, task.refusal.plan
        if not plan.feasible or (held and same_steps(held, plan)):
            task.move("withhold" if search.is_withheld else "keep")
        elif not (task.standing is Standing.REFUSED and refused and same_steps(refused, plan)):
            task.move("offer")
        if task.standing is Standing.REFUSED:
            if held:
                self._publish(task, repredicted(held, self.checker(task), self.view(task, held)), _REFRESH)
        elif held is None or not same_steps(held, plan):
            task.changed_at = now
            self._publish(task, plan, search.trigger)
        elif search.rebuild or held.reason != plan.reason or held.frontier != plan.frontier:
            self._publish(task, plan, search.trigger)
        self._watch(task, search.planned_on())

    def _watch(self, task: Task, readings: dict[str, Reading]) -> None:
        """A plan that stays because another was refused may use links that no search looks at."""
        if task.standing is Standing.REFUSED and task.plan:
            readings = self._links.readings(task.plan.links) | readings
        before, task.planned_on = task.planned_on, readings
        self._checks.watch(task.name, before.keys(), readings.keys())
