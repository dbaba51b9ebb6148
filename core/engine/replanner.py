"""When one request is searched again, and what is published for it meanwhile and afterwards."""

import math

from msgspec import structs

from apcd.core.belief.variables import Key
from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.publishing import PendingPlans, has_drifted
from apcd.core.engine.queue import Lanes
from apcd.core.engine.rating import Rater, stopped, unexplained
from apcd.core.engine.refresh import BLOCKED, IDLE, OUTDATED, repredicted, with_frontier_of
from apcd.core.engine.search import Doubt, Search, Setup, Snapshot
from apcd.core.engine.states import Phase, Standing
from apcd.core.engine.task import Refusal, Task
from apcd.core.planners.planner import AnyPlanner
from apcd.core.planners.together import FIRST_GAIN
from apcd.core.routing.timetable import with_share
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan

_SEARCH_PATIENCE_S = 1.0
"""Longer than nearly every search, so that a path is not stopped just before its new plan."""
_LEAST_WAIT_S, _LONGEST_WAIT_S, _WAIT_PER_AGE = 10.0, 300.0, 0.2
"""Counts bring a search once they have grown by this part since the last upset: a tenth less doubt."""
_REPORTS_GATHER_S = 0.5  # Those of a path's nodes come nearly together.
_REFRESH = Trigger("refresh", "the prediction was updated, and the steps stay")
_IN_REACH = Trigger("threshold", "the target is within reach again")
_COUNTED = Trigger("delivered", "more test results have come in")
# These causes are urgent. Of several, a plan names the highest: what a user did comes first.
_PRECEDENCE = {"request": 3, "forced": 3, "config": 2, "start": 2, "link_down": 1, "below_target": 1}


class Replanner:
    def __init__(
        self, setup: Setup, links: LinkTable, checks: Checks, queue: Lanes, pending: PendingPlans
    ) -> None:
        self.setup = setup
        self._links, self._checks, self._queue, self._pending = links, checks, queue, pending
        self._belief = links.belief

    def check(self, task: Task, now: float) -> None:
        if now < task.retry_at:
            self._checks.wake(task.name, task.retry_at)
        elif task.search is None:
            self.enqueue(task, Trigger("retry", "an earlier try had failed"))
        if task.plan is None:
            return
        actual = self._assess(task, unexplained(task.plan), now)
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
        if plan.feasible and now < task.refreshed_at + self.setup.policy.refresh_s:
            return self.rater(task).glance(plan, *task.doubt.band)
        return self.rater(task).assess(plan)

    def rater(self, task: Task) -> Rater:
        return Rater(self.checker(task), self._belief.links, self._lack(task), self._belief.watches)

    def _lack(self, task: Task) -> float:
        if task.updates_seen != self._belief.updates:
            slopes, task.updates_seen = (
                task.doubt.slopes or {Key("lack", task.name): 1.0},
                self._belief.updates,
            )
            task.lack = self._belief.filter.estimate(slopes, -math.inf)[0]
        return task.lack

    def checker(self, task: Task) -> AnyPlanner:
        task.checker = task.checker or self.setup.planner(task.request)
        return task.checker

    def _search_reason(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> Trigger | None:
        if published.feasible and not actual.feasible:
            return self._breakage(actual)
        if task.phase is Phase.QUEUED:
            return None
        why, (low, high) = self._links.movement(task.planned_on), task.doubt.band
        if why and len(task.planned_on) > len(published.links):
            own = {name: task.planned_on[name] for name in published.links if name in task.planned_on}
            why = self._links.movement(own) or f"{why}, on a route that was not in use"
        if not (why or low <= actual.predicted.fidelity <= high):
            why = f"the plan in force has {'gained' if actual.predicted.fidelity > high else 'lost'} fidelity"
        if actual.feasible and not published.feasible:
            why = why or _IN_REACH.why
        trigger = Trigger("threshold", why) if why else task.due or self._new_counts(task, now)
        held_until = task.changed_at + self.setup.policy.hold_down_s
        if trigger and now < held_until and published.feasible:
            self._checks.wake(task.name, held_until)
            return None
        return trigger

    def _new_counts(self, task: Task, now: float) -> Trigger | None:
        watches, news_at = self._belief.watches, self._belief.news_at
        counted = [name for name in task.planned_on if name in watches] if watches else ()
        if all(news_at.get(name, -math.inf) <= task.searched_at for name in counted):
            return None
        upset_at, name = max((watches[name].upset_at, name) for name in counted)
        if upset_at > task.searched_at:
            due_at, trigger = (
                upset_at + _REPORTS_GATHER_S,
                Trigger("delivered", f"tests show a change on {name}"),
            )
        else:
            wait_s = min(max(_WAIT_PER_AGE * (task.searched_at - upset_at), _LEAST_WAIT_S), _LONGEST_WAIT_S)
            due_at, trigger = task.searched_at + wait_s, _COUNTED
        if now < due_at:
            self._checks.wake(task.name, due_at)
        return None if now < due_at else trigger

    def _breakage(self, actual: AnyPlan) -> Trigger:
        if barred := next(filter(None, (self._links.believed[name].barred for name in actual.links)), None):
            return Trigger("link_down", barred)
        if down := [name for name in actual.links if not self._links.believed[name].up]:
            return Trigger("link_down", f"{down[0]} is {'dark' if self._belief.said[down[0]].up else 'down'}")
        fidelity, target = actual.predicted.fidelity, actual.target_fidelity
        fault = (
            f"fell to {fidelity:.4f}, below its target {target:g}" if fidelity < target else "became too slow"
        )
        return Trigger("below_target", f"the plan in force {fault}")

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
            if published.feasible and not actual.feasible:  # Only now is its reason needed.
                actual = self.rater(task).assess(published)
            self._publish(task, with_frontier_of(published, actual, self.rater(task)), _REFRESH)

    def _publish(self, task: Task, plan: AnyPlan, trigger: Trigger) -> None:
        if trigger is _REFRESH and task.plan and task.plan.feasible != plan.feasible:
            trigger = _IN_REACH if plan.feasible else self._breakage(plan)
        refused, why = task.refusal
        if (
            task.standing is Standing.REFUSED
            and refused
            and refused.feasible > plan.feasible
            and plan.predicted.makespan_s
        ):
            plan = structs.replace(plan, reason=f"{BLOCKED} ({why})")
            trigger = Trigger(trigger.cause, f"{trigger.why}, and a new plan is blocked by {why}")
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
        belief, links = self._belief, dict(self._belief.links)
        if any(not belief.links[name].up for name in task.planned_on if name in belief.watches):
            task.uncut_until = -math.inf  # That is why no pair came.
        said, counted = (dict(belief.said), belief.filter.snapshot()) if belief.watches else (links, None)
        is_reported = task.name in self._links.learner.tallies
        snapshot = Snapshot(
            links, said, readings, counted, frozenset(belief.watches), self._lack(task), is_reported
        )
        gain = self.setup.policy.reroute_gain
        task.search = Search(
            task.request,
            self.setup,
            trigger,
            snapshot,
            held,
            task.planner,
            task.is_stale,
            now < task.uncut_until,
            self._pending.timetable.traffic.without(task.name) if self.checker(task).sees_load else None,
            gain if task.name in self._pending.published else min(gain, FIRST_GAIN),
        )
        task.searched_at = now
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
            if search.is_overtaken(self._pending.timetable.traffic):
                task.is_stale |= search.rebuild
                self.enqueue(task, search.trigger)
            elif not task.is_stale:
                self._adopt(task, search, search.plan, now)
        self._checks.due[search.name] = None
        self._queue_up(task)

    def refuse(self, task: Task, in_force: AnyPlan | None, now: float, why: str) -> None:
        task.refusal, task.plan = Refusal(task.plan, why), None
        task.move("refuse")
        task.doubt = task.doubt._replace(band=Doubt().band)
        self._retry_later(task, now)
        self._pending.remove(task.name)
        if in_force is None:
            return
        self._pending.restore(in_force)
        blocked = Trigger("refresh", f"a new plan is blocked by {why}")
        if not self.checker(task).can_follow(in_force):
            self._pending.put(stopped(in_force, f"{OUTDATED} ({why})"), blocked)
            return
        asked = structs.replace(with_share(in_force, 1.0), target_fidelity=task.request.target_fidelity)
        actual = repredicted(asked, self.rater(task))
        if in_force.feasible:
            task.plan = asked
            self._publish(task, actual, _REFRESH)
            self._watch(task, task.planned_on)
            self._checks.due[task.name] = None
        else:  # Calling it feasible would be one more offer.
            self._pending.put(stopped(actual, f"{IDLE} ({why})"), blocked)

    def _adopt(self, task: Task, search: Search, plan: AnyPlan, now: float) -> None:
        task.doubt = search.doubt
        task.checker = search.checker or task.checker
        held, refused = task.plan, task.refusal.plan
        if not plan.feasible or (held and same_steps(held, plan)):
            task.move("keep")
        elif not (task.standing is Standing.REFUSED and refused and same_steps(refused, plan)):
            task.move("offer")
        if task.standing is Standing.REFUSED:
            if held:
                self._publish(task, repredicted(held, self.rater(task)), _REFRESH)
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
