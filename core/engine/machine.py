"""The state machine: telemetry and the time go in, decisions come out.

Work passes through four stages, so that each call is short however large the network is.

1. ``observe`` updates what is believed of a link, and notes whether it changed. It never looks at a request.
2. ``take_searches`` *checks* a bounded number of the requests that watch changed links. A check predicts
   the plan in force on the believed values. A plan that misses its target is queued as urgent, whatever
   hysteresis and hold-down say. Otherwise a search is queued only if a reading has crossed its threshold,
   enough has been counted, or the schedule asks for one.
3. A ``Search`` *runs* on a snapshot, on any thread. A request has one search at a time; whatever happens
   meanwhile is seen by the check that follows ``finish``.
4. ``take_decisions`` shares out the links and returns what must be published.

Everything but ``Search.run`` belongs to one thread. ``now`` is any clock that never steps back.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from msgspec import structs

from apcd.core.belief.evidence import Report
from apcd.core.engine.checks import Checks
from apcd.core.engine.decision import Decision, Trigger
from apcd.core.engine.estimation.monitor import Arrival, Estimator, believe
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.measuring.assurance import Assurance
from apcd.core.engine.measuring.loop import Loop
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.publishing import PendingPlans
from apcd.core.engine.queue import Lanes, pop_oldest
from apcd.core.engine.replanner import Replanner
from apcd.core.engine.rerouting import Rerouting
from apcd.core.engine.search import Search, Setup
from apcd.core.engine.states import Phase
from apcd.core.engine.task import Task
from apcd.core.models.requests import AnyRequest
from apcd.core.network.abilities import within
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.routing.router import Router
from apcd.core.routing.timetable import with_share
from apcd.errors import InputError, of_request
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative, Turns
from apcd.protocol.wire.measuring import Abilities, Measuring

_CHECKED_LINKS_PER_CALL = 600  # More would keep the caller from its telemetry for longer.
_LINKS_WORTH_ONE_CHECK = 5  # What a check costs however short its route.
_NO_CUTOFFS = Trigger("delivered", "its cut-offs let no pair through")
_ABILITIES = Trigger("config", "a node has reported what its hardware can do")


class Engine:
    def __init__(
        self,
        network: Network,
        requests: Iterable[AnyRequest],
        options: PlannerOptions,
        policy: ReplanPolicy,
        estimator: Estimator = believe,
    ) -> None:
        self.requests: dict[str, AnyRequest] = {}
        self.searches = 0
        self.telemetry = LinkTable(network, options, policy, estimator)
        """What links and nodes have reported: its status, and what a restart saves and restores."""
        self._tasks: dict[str, Task] = {}
        self._checks = Checks()
        self._queue = Lanes()
        self._pending = PendingPlans(self.requests, lambda: self.links)
        setup = Setup(Router(network), options, policy)
        self._replanner = Replanner(setup, self.telemetry, self._checks, self._queue, self._pending)
        self._rerouting = Rerouting(
            self._replanner, self._tasks, self._checks, self._pending.timetable.traffic
        )
        self.loop = Loop(self.telemetry, self._replanner, self._tasks, self._checks, self.is_resting)
        """What is measured on purpose, and what that lets apcd vouch for."""
        self._configured, self._can_run = network, dict[str, frozenset[str]]()
        self._has_new_abilities = False
        self._running = 0
        for request in requests:
            self._set_request(request, Trigger("start", "the first plan"))

    @property
    def links(self) -> dict[str, Link]:
        """The believed values."""
        return self.telemetry.believed

    @property
    def plans(self) -> Mapping[str, AnyPlan]:
        """The plans last decided on."""
        return self._pending.published

    @property
    def backlog(self) -> int:
        """How many requests wait for a search."""
        return len(self._queue)

    @property
    def has_urgent_work(self) -> bool:
        """Whether a quick search waits that is no mere routine, as for a plan that misses its target."""
        return self._queue.has_urgent_work()

    @property
    def setup(self) -> Setup:
        return self._replanner.setup

    # Telemetry

    def observe(
        self,
        name: str,
        values: Mapping[str, Any],
        now: float,
        ts: float | None = None,
        wall: float | None = None,
        sender: Hashable = None,
        *,
        of_node: bool = False,
    ) -> bool:
        """Take a sample. False if it is late or otherwise ignored; ``InputError`` if it is refused whole.

        ``ts`` is the sender's stamp, and ``wall`` is the present on the same clock.
        A node's values replace those of every link end at it.
        """
        observe = self.telemetry.observe_node if of_node else self.telemetry.observe
        return observe(name, values, Arrival(now, ts, wall, sender))

    # Nodes

    def take_report(self, name: str, report: Report, now: float) -> bool:
        """Learn from what a request's steps delivered, in force or not. False if they cross a pause."""
        task = of_request(name, self._tasks)
        if any(self.telemetry.is_paused(link) for arm in report.arms for link in arm.links):
            return False
        if self.loop.take_report(task, report, now):
            self._replanner.enqueue(task, _NO_CUTOFFS)
        return True

    def set_abilities(self, node: str, abilities: Abilities | None, can_run: frozenset[str] | None) -> None:
        """What its device has, and which features its agent can run. None says that it is not known."""
        known = self.loop.orders.abilities
        self._has_new_abilities |= (known.pop(node, None), self._can_run.pop(node, None)) != (
            abilities,
            can_run,
        )
        if abilities is not None:
            known[node] = abilities
        if can_run is not None:
            self._can_run[node] = can_run

    def _plan_within_abilities(self) -> None:
        """Many nodes may have spoken since the last time."""
        self._has_new_abilities, old = False, self.setup
        if self._configure(old.options, old.policy):
            before, links = old.router.network.links, self.setup.router.network.links
            changed = [name for name, link in links.items() if link != before[name]]
            for request in dict.fromkeys(one for name in changed for one in self._checks.watchers(name)):
                self._start_over(self._tasks[request], _ABILITIES)
            for task in self._tasks.values():
                if not task.planned_on:  # Its first search may be under way.
                    self._start_over(task, task.trigger or _ABILITIES)

    def measuring(self, node: str, now: float) -> Measuring:
        windows = self.windows(self.setup.router.network.neighbours.get(node, {}).values())
        return structs.replace(self.loop.orders.of(node, now), calibrations=windows)

    def windows(self, links: Iterable[Link]) -> dict[str, Turns]:
        """When each of these calibrates, if it does."""
        return self._pending.timetable.calendar.windows(links)

    def lack(self, name: str) -> float:
        """The part of a request's fidelity that the believed links do not explain."""
        return self._tasks[name].lack if name in self._tasks else 0.0

    def assurance(self, name: str, plan: AnyPlan, now: float) -> Assurance:
        return self.loop.assurance(of_request(name, self._tasks), plan, now)

    @property
    def dark(self) -> list[str]:
        return self.telemetry.belief.dark

    def reset_learning(self, name: str) -> None:
        """Forget all that was counted of a request, and of the links that it may use."""
        if self.loop.reset(task := of_request(name, self._tasks)):
            self._start_over(task, Trigger("forced", "what was measured was forgotten"))

    # Requests

    def set_request(self, request: AnyRequest) -> None:
        """Add a request, or change the one of that name."""
        request.check_against(self.setup.router.network)
        verb = "changed" if request.name in self.requests else "added"
        self._set_request(request, Trigger("request", f"the request was {verb}"))

    def _set_request(self, request: AnyRequest, trigger: Trigger) -> None:
        if self.requests.get(request.name) != request:
            self.requests[request.name] = request
            task = self._tasks.setdefault(request.name, Task(request))
            task.request = request
            self._start_over(task, trigger)

    def _start_over(self, task: Task, trigger: Trigger) -> None:
        task.is_stale, task.checker = True, None
        task.move("retry")
        task.abandon_search()
        if task.plan and not self._replanner.checker(task).still_fits(task.plan):
            task.plan = None
        self._replanner.enqueue(task, trigger)

    def remove_request(self, name: str) -> None:
        self._checks.remove(name, of_request(name, self._tasks).planned_on.keys())
        self._tasks.pop(name).abandon_search()
        del self.requests[name]
        self.loop.remove(name)
        self._queue.discard(name)
        self._pending.remove(name)

    def set_awaited(self, names: set[str]) -> None:
        """The paths that applications wait for at both ends. Until it is called, all count as that."""
        self._pending.set_awaited(names)

    def is_resting(self, name: str) -> bool:
        return self._pending.is_resting(name)

    def limit(self, name: str) -> str | None:
        """The link or resource on which taking turns limits a request."""
        return self._pending.timetable.limit(name)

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
        old = self.setup
        self._configured = network
        if old.policy.feedback and not policy.feedback:  # Nothing would correct what reports have taught.
            for task in self._tasks.values():
                self.loop.reset(task)
        is_new = self._configure(options, policy)
        for request in wanted.values():
            if options != old.options and request.name in self._tasks:
                self._tasks[request.name].plan = None
            if self.requests.get(request.name) != request:
                verb = "changed" if request.name in self.requests else "added"
                self._set_request(request, Trigger("request", f"the request was {verb} in the config"))
            elif is_new:
                self._start_over(self._tasks[request.name], Trigger("config", "the config was reloaded"))

    def _configure(self, options: PlannerOptions, policy: ReplanPolicy) -> bool:
        """Says whether anything has changed for the planners."""
        old, network = self.setup, within(self._configured, self.loop.orders.abilities, self._can_run)
        router = old.router if network.links == old.router.network.links else Router(network)
        if is_new := (setup := Setup(router, options, policy)) != old:
            self._replanner.setup = setup
            self.telemetry.configure(network, options, policy)
            self.loop.orders.configure(policy)
        return is_new

    def mark_due(self, names: Iterable[str] | None = None, *, force: bool = False) -> None:
        """Search although no threshold was crossed. ``force`` also overrides hysteresis and hold-down."""
        for task in (
            self._tasks.values() if names is None else [of_request(name, self._tasks) for name in names]
        ):
            if force:
                self._replanner.enqueue(task, Trigger("forced", "a re-plan was forced"))
            else:
                task.due = Trigger("schedule", "a scheduled re-plan")
                self._checks.due[task.name] = None

    def restore_plan(self, plan: AnyPlan) -> bool:
        """Put a stored plan back in force, before the first search. False if it no longer fits."""
        if (task := self._tasks.get(plan.path)) is None:
            return False
        if self._has_new_abilities:  # It may use modes that only the nodes have told of.
            self._plan_within_abilities()
        self._pending.restore(plan)
        if self._replanner.checker(task).still_fits(plan):
            task.plan = with_share(plan, 1.0)
        task.trigger = Trigger("start", "planned again after a restart")
        return task.plan is not None

    def refuse(self, name: str, in_force: AnyPlan | None, now: float, why: str = "a node") -> None:
        """The nodes did not take the last decision, which is offered again later.

        They still have ``in_force``, and run it for as long as it is feasible.
        """
        self._replanner.refuse(of_request(name, self._tasks), in_force, now, why)

    def is_blocked(self, name: str) -> bool:
        """Whether the nodes refused a plan, and no search has since been content with the one they have."""
        return name in self._tasks and self._tasks[name].is_blocked

    def is_on_its_way(self, name: str, links: tuple[str, ...]) -> bool:
        """Whether a search, or a plan that is not yet in force, may take the request off these links."""
        task = self._tasks[name]
        return task.phase is not Phase.IDLE or bool(task.plan and task.plan.links != links)

    def frontier_search(self, name: str) -> Callable[[], tuple[Alternative, ...]]:
        """A function that any thread can call for the frontier of a path's present route."""
        task = of_request(name, self._tasks)
        if not isinstance(task.request, PathRequest):
            raise InputError(f"{name!r} is not a path, and only paths have a frontier")
        planner = self.setup.planner(task.request)
        links, nodes = dict(self.links), task.plan.nodes if task.plan else ()
        return lambda: planner.frontier(links, nodes)

    # Driving

    def settle(self, now: float) -> list[Decision]:
        """Do all the work that is due, on this thread."""
        while self._has_work() or min(self._checks.next_timer, self.loop.fade_at) <= now:
            for search in self.take_searches(now):
                search.run()
                self.finish(search, now)
        return self.take_decisions(now)

    def next_deadline(self) -> float | None:
        """When there is next something to take if no sample comes: minus infinity if there is now."""
        if self._has_work():
            return -math.inf
        deadline = min(self._checks.next_timer, self._pending.held_until, self.loop.fade_at)
        return deadline if deadline < math.inf else None

    def _has_work(self) -> bool:
        has_checks = bool(self.telemetry.changed or self._checks.due or self._has_new_abilities)
        return has_checks or self._queue.has_cheap_work() or self._rerouting.has_work()

    def take_searches(self, now: float, limit: int = 1, *slow_limits: int) -> list[Search]:
        """Check some plans, and hand out up to ``limit`` searches, and so many from each slower lane."""
        if self._has_new_abilities:
            self._plan_within_abilities()
        self.loop.fade(now)
        self._checks.collect(self.telemetry.changed, now)
        self._rerouting.note(filter(None, map(self.links.get, self.telemetry.changed)))
        if not (self._checks.due or self._queue.has_cheap_work()):
            self._rerouting.ask_next()
        self.telemetry.changed.clear()
        budget = _CHECKED_LINKS_PER_CALL
        while self._checks.due and budget > 0:
            task = self._tasks[pop_oldest(self._checks.due)]
            budget -= _LINKS_WORTH_ONE_CHECK + len(task.planned_on)
            self._replanner.check(task, now)
        names = self._queue.take((limit, *slow_limits))
        searches = [self._replanner.start(self._tasks[name], now) for name in names]
        self.searches += len(searches)
        self._running += len(searches)
        return searches

    def finish(self, search: Search, now: float) -> None:
        """Take back a search, whether or not its ``run`` succeeded."""
        self._running -= 1
        task = self._tasks.get(search.name)
        if task and task.search is search:
            if search.plan and search.plan.feasible and any(map(self.telemetry.is_paused, search.plan.links)):
                self._start_over(task, search.trigger)  # It began before the pause.
            self._replanner.finish(task, search, now)

    def take_decisions(self, now: float) -> list[Decision]:
        """What must be published, in order."""
        is_busy, routes_may_move = bool(self._running or self._queue), self._rerouting.has_work()
        decisions = self._pending.take(now, more_to_come=is_busy, routes_may_move=routes_may_move)
        for decision in decisions:
            self.loop.decided(decision.plan, now)
        return decisions
