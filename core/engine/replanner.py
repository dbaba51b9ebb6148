"""When one request is searched again, and what is published for it meanwhile and afterwards."""

import math

from msgspec import structs

from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.feedback.learning import Links
from apcd.core.engine.job import Job, Setup
from apcd.core.engine.nearby import Nearby
from apcd.core.engine.publishing import PendingPlans, has_drifted
from apcd.core.engine.queue import Lanes
from apcd.core.engine.refresh import (
    BLOCKED,
    IDLE,
    OUTDATED,
    frontier_of,
    reassessed,
    repredicted,
    stopped,
    with_frontier_of,
)
from apcd.core.engine.task import Task
from apcd.core.engine.validity import can_follow, still_fits
from apcd.core.plans.comparison import same_steps
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.planners import Planner
from apcd.core.routing.timetable import with_share

_SEARCH_PATIENCE_S = 1.0
_REFRESH = Trigger("refresh", "the same steps, predicted on newer values")
_REFUSED = Trigger("refresh", "not every node accepted the new plan")
_TRIAL = Trigger("retry", "a trial, to see whether the hardware is still as it was measured")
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
        elif task.job is None:
            self.enqueue(task, Trigger("retry", "another try"))
        if task.loop and now < task.loop.trial_at:
            self._checks.wake(task.name, task.loop.trial_at)
        elif task.loop and task.job is None:
            task.loop.begin_trial()
            self.enqueue(task, _TRIAL)
        if task.plan is None:
            return
        actual = self._assess(task, task.plan, now)
        if (
            task.job is None
            and not task.rebuild
            and (trigger := self._search_reason(task, task.plan, actual, now))
        ):
            self.enqueue(task, trigger)
        if has_drifted(task.plan, actual):
            self._refresh(task, task.plan, actual, now)
        else:
            task.untrue_since = math.inf

    def _assess(self, task: Task, plan: AnyPlan, now: float) -> AnyPlan:
        """While no refresh may be published, an estimate will do if it leads to the same decision."""
        judge, links = self.judge(task), self.view(task, plan)
        if not plan.feasible or now >= task.refreshed_at + self.setup.policy.refresh_s:
            return reassessed(plan, judge, links)
        if task.nearby is None or task.nearby.judge is not judge:
            task.nearby = Nearby(judge)
        return task.nearby.assess(plan, links, *task.marks)

    def view(self, task: Task, plan: AnyPlan | None) -> Links:
        if task.loop is None or not self.setup.policy.feedback:
            return self._links.believed
        return task.loop.view(self._links.believed, self.setup.router.network, plan.nodes if plan else ())

    def judge(self, task: Task) -> Planner:
        task.judge = task.judge or self.setup.planner(task.request)
        return task.judge

    def _search_reason(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> Trigger | None:
        if published.feasible and not actual.feasible:
            return self._breakage(actual)
        if task.trigger:
            return None
        why, (low, high) = self._links.movement(task.planned_on), task.marks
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
        if task.trigger or task.job:
            allowed_at = max(allowed_at, task.untrue_since + _SEARCH_PATIENCE_S)
        if now < allowed_at:
            self._checks.wake(task.name, allowed_at)
        else:
            task.refreshed_at = now
            trigger = _REFRESH if same_verdict or actual.feasible else self._breakage(actual)
            links = self.view(task, actual)
            self._publish(task, with_frontier_of(published, actual, self.judge(task), links), trigger)

    def _publish(self, task: Task, plan: AnyPlan, trigger: Trigger) -> None:
        if task.refused and task.refused.feasible and not plan.feasible and plan.predicted.makespan_s:
            plan = structs.replace(plan, reason=f"{BLOCKED} ({task.blocked})")
        task.plan, task.untrue_since = plan, math.inf
        self._pending.put(plan, trigger)

    def _retry_later(self, task: Task, now: float) -> None:
        task.retry_at = now + self.setup.policy.retry_s
        self._checks.wake(task.name, task.retry_at)

    def enqueue(self, task: Task, trigger: Trigger) -> None:
        if not task.trigger or _PRECEDENCE.get(trigger.cause, 0) > _PRECEDENCE.get(task.trigger.cause, 0):
            task.trigger = trigger
        if task.job is None:
            self._queue.add(task.name, task.lane, urgent=task.trigger.cause in _PRECEDENCE)

    def start(self, task: Task, now: float) -> Job:
        readings = self._links.readings(task.planned_on)
        trigger, held = task.trigger or _REFRESH, task.plan
        if task.blocked and held and not still_fits(held, task.request, self.setup):
            held = None  # It only bridges the time until the nodes take another.
        policy = self.setup.policy
        learning = task.loop.learning if policy.feedback and task.loop and task.loop.matters else None
        held_down = trigger.cause == "delivered" and now < task.changed_at + policy.hold_down_s
        task.job = Job(
            task.request, self.setup, trigger, dict(self._links.believed), readings, held, task.planner,
            task.rebuild, held_down, learning,
        )  # fmt: skip
        task.job.lane = task.lane
        task.trigger = task.due = None
        task.rebuild = False
        if now >= task.retry_at or trigger.cause in ("forced", "request"):
            task.retry_at, task.refused = math.inf, None
        return task.job

    def finish(self, task: Task, job: Job, now: float) -> None:
        task.job, task.lane = None, job.lane
        if job.plan is None:
            task.rebuild = True
            if job.wanted:
                self._retry_later(task, now)
        else:
            task.planner = job.planner
            if not task.rebuild:
                if task.loop and job.learning and job.learnt:
                    works = job.plan.feasible and not job.needs_trial
                    task.loop.searched(job.learning, job.learnt, works=works)
                    if job.needs_trial:
                        task.loop.plan_trial(now, self.setup.policy.retry_s)
                self._adopt(task, job, job.plan, now)
        self._checks.due[job.name] = None
        if task.trigger:
            self.enqueue(task, task.trigger)

    def refuse(self, task: Task, in_force: AnyPlan | None, now: float, why: str) -> None:
        task.refused, task.plan, task.blocked = task.plan, None, why
        task.marks = (-math.inf, math.inf)
        self._retry_later(task, now)
        self._pending.remove(task.name)
        if in_force is None:
            return
        self._pending.restore(in_force)
        if not can_follow(in_force, task.request, self.setup):
            self._pending.put(stopped(in_force, f"{OUTDATED} ({why})"), _REFUSED)
            return
        asked = structs.replace(with_share(in_force, 1.0), target_fidelity=task.request.target_fidelity)
        actual = repredicted(asked, self.judge(task), self.view(task, asked))
        if in_force.feasible:
            self._publish(task, actual, _REFRESH)
            self._watch(task, task.planned_on)
            self._checks.due[task.name] = None
        else:  # Calling it feasible would be one more offer.
            self._pending.put(stopped(actual, f"{IDLE} ({why})"), _REFUSED)

    def _adopt(self, task: Task, job: Job, plan: AnyPlan, now: float) -> None:
        task.marks = job.marks
        task.judge = job.judge or task.judge
        held = task.plan
        if not plan.feasible or (held and same_steps(held, plan)):
            task.blocked, task.refused = "", None
        elif task.refused and not same_steps(task.refused, plan):
            task.refused = None
        if task.refused:
            if held:
                self._publish(task, repredicted(held, self.judge(task), self.view(task, held)), _REFRESH)
        elif held is None or not same_steps(held, plan):
            task.changed_at = now
            self._publish(task, plan, job.trigger)
        elif job.rebuild or held.reason != plan.reason or frontier_of(held) != frontier_of(plan):
            self._publish(task, plan, job.trigger)
        self._watch(task, job.planned_on())

    def _watch(self, task: Task, readings: dict[str, Reading]) -> None:
        """A plan that stays because another was refused may use links that no search looks at."""
        if task.refused and task.plan:
            readings = self._links.readings(task.plan.links) | readings
        before, task.planned_on = task.planned_on, readings
        self._checks.watch(task.name, before.keys(), readings.keys())
