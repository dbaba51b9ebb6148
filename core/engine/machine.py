"""The state machine: telemetry and the time go in, decisions come out.

Work passes through four stages, so that each call is short however large the network is.

1. ``observe`` stores a sample and notes that its link changed. It never looks at a request.
2. ``take_jobs`` *checks* a bounded number of the requests that watch changed links. A check predicts
   the plan in force on the newest values. A plan that misses its target is queued as urgent, whatever
   smoothing, hysteresis and hold-down say. Otherwise a search is queued only if a smoothed value has
   crossed its threshold, or the schedule asks for one.
3. A ``Job`` *searches* on a snapshot, on any thread. A request has one job at a time; whatever happens
   meanwhile is seen by the check that follows ``finish``.
4. ``take_decisions`` shares out the links and returns what must be published.

Everything but ``Job.run`` belongs to one thread. ``now`` is any clock that never steps back.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from msgspec import structs

from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Decision, Trigger
from apcd.core.engine.estimation.link import LinkStatus, Reading
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.job import Job, Setup
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.publishing import PendingPlans, has_drifted
from apcd.core.engine.queue import Lanes, pop_oldest
from apcd.core.engine.refresh import (
    BLOCKED,
    IDLE,
    OUTDATED,
    frontier_of,
    repredicted,
    stopped,
    with_frontier_of,
)
from apcd.core.engine.task import Task
from apcd.core.engine.validity import can_follow, still_fits
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.plans.comparison import same_steps
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Alternative
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.planners import Planner
from apcd.core.routing.planner import RoutedPlanner
from apcd.core.routing.router import Router
from apcd.core.routing.timetable import with_share
from apcd.core.validation.errors import InputError, suggestion

_CHECKED_LINKS_PER_CALL = 600
_LINKS_WORTH_ONE_CHECK = 5
_SEARCH_PATIENCE_S = 1.0
_REFRESH = Trigger("refresh", "the same steps, predicted on newer values")
_REFUSED = Trigger("refresh", "not every node accepted the new plan")
_PRECEDENCE = {"request": 3, "forced": 3, "config": 2, "start": 2, "link_down": 1, "below_target": 1}


class Engine:
    def __init__(
        self, network: Network, requests: Iterable[AnyRequest], options: PlannerOptions, policy: ReplanPolicy
    ) -> None:
        self.requests: dict[str, AnyRequest] = {}
        self.checked: dict[str, AnyPlan] = {}
        """Each plan in force as its last check found it, with its links to itself."""
        self.searches = 0
        self._setup = Setup(Router(network), options, policy)
        self._links = LinkTable(network, policy)
        self._tasks: dict[str, Task] = {}
        self._checks = Checks()
        self._queue = Lanes()
        self._pending = PendingPlans(self.requests, lambda: self.links)
        self._started = False
        self._running = 0
        for request in requests:
            self._set_request(request, Trigger("start", "the first plan"))

    @property
    def links(self) -> dict[str, Link]:
        """The newest values."""
        return self._links.newest

    @property
    def plans(self) -> Mapping[str, AnyPlan]:
        """The plans last decided on."""
        return self._pending.published

    @property
    def backlog(self) -> int:
        """How many requests wait for a search."""
        return len(self._queue)

    # Links

    def observe(
        self,
        link: str,
        values: Mapping[str, Any],
        now: float,
        ts: float | None = None,
        wall: float | None = None,
    ) -> bool:
        """Take a sample. False if it is late or a duplicate; ``InputError`` if it is refused whole.

        ``ts`` is the sender's stamp, and ``wall`` is the present on the same clock.
        """
        return self._links.observe(link, values, now, ts, wall)

    def restore_link(
        self, link: str, values: Mapping[str, Any], stamps: Mapping[str, float] | None = None
    ) -> None:
        """Bring back a ``LinkStatus``'s ``reported`` and ``stamps`` after a restart."""
        self._links.restore(link, values, stamps or {})

    def link_status(self, link: str, now: float) -> LinkStatus:
        return self._links.status(link, now)

    def stale_links(self, now: float) -> list[str]:
        return [name for name in self.links if self._links.is_stale(name, now)]

    # Requests

    def set_request(self, request: AnyRequest) -> None:
        """Add a request, or change the one of that name."""
        request.check_against(self._setup.router.network)
        verb = "changed" if request.name in self.requests else "added"
        self._set_request(request, Trigger("request", f"the request was {verb}"))

    def _set_request(self, request: AnyRequest, trigger: Trigger) -> None:
        if self.requests.get(request.name) != request:
            self.requests[request.name] = request
            task = self._tasks.setdefault(request.name, Task(request))
            task.request = request
            self._start_over(task, trigger)

    def _start_over(self, task: Task, trigger: Trigger) -> None:
        task.rebuild, task.judge, task.refused = True, None, None
        task.abandon_job()
        if task.plan and not still_fits(task.plan, task.request, self._setup):
            task.plan = None
        self._enqueue(task, trigger)

    def remove_request(self, name: str) -> None:
        self._checks.remove(name, self._task(name).planned_on.keys())
        self._tasks.pop(name).abandon_job()
        del self.requests[name]
        self._queue.discard(name)
        self.checked.pop(name, None)
        self._pending.remove(name)

    def reconfigure(
        self,
        network: Network,
        requests: Iterable[AnyRequest],
        options: PlannerOptions,
        policy: ReplanPolicy,
        now: float,
    ) -> None:
        """Switch to a new config. Reported values stay, and so do plans that are still good."""
        wanted = {request.name: request for request in requests}
        for name in self.requests.keys() - wanted.keys():
            self.remove_request(name)
        old = self._setup
        router = old.router if network.links == old.router.network.links else Router(network)
        if (setup := Setup(router, options, policy)) != old:
            self._setup = setup
            self._links.configure(network, policy)
            self._links.expect_samples(now)
            for task in self._tasks.values():
                if options != old.options:
                    task.plan = None
                self._start_over(task, Trigger("config", "the config was reloaded"))
        for request in wanted.values():
            verb = "changed" if request.name in self.requests else "added"
            self._set_request(request, Trigger("request", f"the request was {verb} in the config"))

    def mark_due(self, names: Iterable[str] | None = None, *, force: bool = False) -> None:
        """Search although no threshold was crossed. ``force`` also overrides hysteresis and hold-down."""
        for task in self._tasks.values() if names is None else [self._task(name) for name in names]:
            if force:
                self._enqueue(task, Trigger("forced", "a re-plan was forced"))
            else:
                task.due = Trigger("schedule", "a scheduled re-plan")
                self._checks.due[task.name] = None

    def restore_plan(self, plan: AnyPlan) -> bool:
        """Put a stored plan back in force, before the first job. False if it no longer fits its request."""
        if (task := self._tasks.get(plan.path)) is None:
            return False
        self._pending.restore(plan)
        if still_fits(plan, task.request, self._setup):
            task.plan = with_share(plan, 1.0)
        task.trigger = Trigger("start", "planned again after a restart")
        return task.plan is not None

    def refuse(self, name: str, in_force: AnyPlan | None, now: float, why: str = "a node refused") -> None:
        """The nodes did not take the last decision, which is offered again later.

        They still have ``in_force``, and run it for as long as it is feasible.
        """
        task = self._task(name)
        task.refused, task.plan, task.blocked = task.plan, None, why
        task.trend.searched(None)
        self._retry_later(task, now)
        self._pending.remove(name)
        if in_force is None:
            return
        self._pending.restore(in_force)
        if not can_follow(in_force, task.request, self._setup):
            self._pending.put(stopped(in_force, f"{OUTDATED} ({why})"), _REFUSED)
            return
        asked = structs.replace(with_share(in_force, 1.0), target_fidelity=task.request.target_fidelity)
        actual = repredicted(asked, self._judge(task), self.links)
        if in_force.feasible:
            self._publish(task, actual, _REFRESH)
            self._watch(task, task.planned_on, now)
            self._checks.due[name] = None
        else:  # Calling it feasible would be one more offer.
            self._pending.put(stopped(actual, f"{IDLE} ({why})"), _REFUSED)

    def is_blocked(self, name: str) -> bool:
        """Whether the nodes refused a plan, and no search has since been content with the one they have."""
        return name in self._tasks and bool(self._tasks[name].blocked)

    def frontier_job(self, name: str) -> Callable[[], tuple[Alternative, ...]]:
        """A function that any thread can call for the frontier of a path's present route."""
        task = self._task(name)
        if not isinstance(task.request, PathRequest):
            raise InputError(f"{name!r} is not a path, and only paths have a frontier")
        planner = RoutedPlanner(task.request, self._setup.router, self._setup.options)
        links, nodes = dict(self.links), task.plan.nodes if task.plan else ()
        return lambda: planner.frontier(links, nodes)

    def _task(self, name: str) -> Task:
        if name not in self._tasks:
            raise InputError(f"there is no request {name!r}{suggestion(name, self._tasks)}")
        return self._tasks[name]

    # Driving

    def settle(self, now: float) -> list[Decision]:
        """Do all the work that is due, on this thread."""
        while self._has_work() or self._checks.next_timer <= now:
            for job in self.take_jobs(now):
                job.run()
                self.finish(job, now)
        return self.take_decisions(now)

    def next_deadline(self) -> float | None:
        """When there is next something to take if no sample comes: minus infinity if there is now."""
        if self._has_work():
            return -math.inf
        deadline = min(self._checks.next_timer, self._pending.held_until)
        return deadline if deadline < math.inf else None

    def _has_work(self) -> bool:
        return (
            bool(self._links.changed or self._checks.due) or self._queue.has_cheap_work() or not self._started
        )

    def take_jobs(self, now: float, limit: int = 1, *slow_limits: int) -> list[Job]:
        """Check some plans, and hand out up to ``limit`` searches, and so many from each slower lane."""
        if not self._started:
            self._started = True
            self._links.expect_samples(now)
        self._checks.collect(self._links.changed, now)
        self._links.changed.clear()
        budget = _CHECKED_LINKS_PER_CALL
        while self._checks.due and budget > 0:
            task = self._tasks[pop_oldest(self._checks.due)]
            budget -= _LINKS_WORTH_ONE_CHECK + len(task.planned_on)
            self._check(task, now)
        return [self._start(self._tasks[name], now) for name in self._queue.take((limit, *slow_limits))]

    def finish(self, job: Job, now: float) -> None:
        """Take back a job, whether or not its ``run`` succeeded."""
        self._running -= 1
        task = self._tasks.get(job.name)
        if task is None or task.job is not job:
            return
        task.job, task.lane = None, job.lane
        if job.plan is None:
            task.rebuild = True
            if job.wanted:
                self._retry_later(task, now)
        else:
            task.planner, task.guarded = job.planner, job.guarded
            if not task.rebuild:
                self._adopt(task, job, job.plan, now)
        self._checks.due[job.name] = None
        if task.trigger:
            self._enqueue(task, task.trigger)

    def take_decisions(self, now: float) -> list[Decision]:
        """What must be published, in order."""
        return self._pending.take(now, more_to_come=bool(self._running or self._queue))

    def _check(self, task: Task, now: float) -> None:
        if now < task.retry_at:
            self._checks.wake(task.name, task.retry_at)
        elif task.job is None:
            self._enqueue(task, Trigger("retry", "another try"))
        if task.plan is None:
            return
        actual = self.checked[task.name] = self._judge(task).assess(task.plan, self.links)
        if (
            task.job is None
            and not task.rebuild
            and (trigger := self._search_reason(task, task.plan, actual, now))
        ):
            self._enqueue(task, trigger)
        if has_drifted(task.plan, actual):
            self._refresh(task, task.plan, actual, now)
        else:
            task.untrue_since = math.inf

    def _judge(self, task: Task) -> Planner:
        task.judge = task.judge or self._setup.planner(task.request)
        return task.judge

    def _search_reason(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> Trigger | None:
        if published.feasible and not actual.feasible:
            return self._breakage(actual)
        if task.trigger:
            return None
        why = self._links.movement(task.planned_on, now, raw=not actual.feasible)
        if task.trend.has_risen(actual.predicted.fidelity):
            why = why or "the plan in force has gained fidelity"
        if actual.feasible and not published.feasible:
            why = why or "the target is within reach again"
        trigger = Trigger("threshold", why) if why else task.due
        held_until = task.changed_at + self._setup.policy.hold_down_s
        if trigger is None:
            self._checks.wake(task.name, self._links.next_quiet(task.planned_on, now))
        elif now < held_until and published.feasible:
            self._checks.wake(task.name, held_until)
            return None
        return trigger

    def _breakage(self, actual: AnyPlan) -> Trigger:
        if down := [name for name in actual.links if not self.links[name].up]:
            return Trigger("link_down", f"{down[0]} is down")
        fidelity, target = actual.predicted.fidelity, actual.target_fidelity
        return Trigger(
            "below_target", f"the plan in force fell to {fidelity:.4f}, below its target {target:g}"
        )

    def _refresh(self, task: Task, published: AnyPlan, actual: AnyPlan, now: float) -> None:
        """Correct a published prediction. A search that is on its way gets a moment to do better."""
        task.untrue_since = min(task.untrue_since, now)
        same_verdict = published.feasible == actual.feasible
        allowed_at = task.refreshed_at + self._setup.policy.refresh_s if same_verdict else now
        if task.trigger or task.job:
            allowed_at = max(allowed_at, task.untrue_since + _SEARCH_PATIENCE_S)
        if now < allowed_at:
            self._checks.wake(task.name, allowed_at)
        else:
            task.refreshed_at = now
            trigger = _REFRESH if same_verdict or actual.feasible else self._breakage(actual)
            self._publish(task, with_frontier_of(published, actual, self._judge(task), self.links), trigger)

    def _publish(self, task: Task, plan: AnyPlan, trigger: Trigger) -> None:
        if task.refused and task.refused.feasible and not plan.feasible and plan.predicted.makespan_s:
            plan = structs.replace(plan, reason=f"{BLOCKED} ({task.blocked})")
        task.plan, task.untrue_since = plan, math.inf
        self._pending.put(plan, trigger)

    def _retry_later(self, task: Task, now: float) -> None:
        task.retry_at = now + self._setup.policy.retry_s
        self._checks.wake(task.name, task.retry_at)

    def _enqueue(self, task: Task, trigger: Trigger) -> None:
        if not task.trigger or _PRECEDENCE.get(trigger.cause, 0) > _PRECEDENCE.get(task.trigger.cause, 0):
            task.trigger = trigger
        if task.job is None:
            self._queue.add(task.name, task.lane, urgent=task.trigger.cause in _PRECEDENCE)

    def _start(self, task: Task, now: float) -> Job:
        readings = self._links.readings(task.planned_on, now)
        trigger, held = task.trigger or _REFRESH, task.plan
        if task.blocked and held and not still_fits(held, task.request, self._setup):
            held = None  # It only bridges the time until the nodes take another.
        task.job = Job(
            task.request, self._setup, trigger, dict(self.links), readings,
            held, task.planner, task.guarded, task.rebuild, task.trend.caution_factor,
        )  # fmt: skip
        task.job.lane = task.lane
        task.trigger = task.due = None
        task.rebuild = False
        if now >= task.retry_at or trigger.cause in ("forced", "request"):
            task.retry_at, task.refused = math.inf, None
        self.searches += 1
        self._running += 1
        return task.job

    def _adopt(self, task: Task, job: Job, plan: AnyPlan, now: float) -> None:
        task.trend.searched(job.marks)
        task.judge = job.judge or task.judge
        held = task.plan
        if not plan.feasible or (held and same_steps(held, plan)):
            task.blocked, task.refused = "", None
        elif task.refused and not same_steps(task.refused, plan):
            task.refused = None
        if task.refused:
            if held:
                self._publish(task, repredicted(held, self._judge(task), self.links), _REFRESH)
        elif held is None or not same_steps(held, plan):
            task.changed_at = now
            task.trend.changed(by_choice=job.trigger.cause != "below_target")
            self._publish(task, plan, job.trigger)
        elif job.rebuild or held.reason != plan.reason or frontier_of(held) != frontier_of(plan):
            self._publish(task, plan, job.trigger)
        self._watch(task, job.planned_on(), now)

    def _watch(self, task: Task, readings: dict[str, Reading], now: float) -> None:
        """A plan that stays because another was refused may use links that no search looks at."""
        if task.refused and task.plan:
            readings = self._links.readings(task.plan.links, now) | readings
        before, task.planned_on = task.planned_on, readings
        self._checks.watch(task.name, before.keys(), readings.keys())
