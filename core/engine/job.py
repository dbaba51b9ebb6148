"""One search for a request's plan, on a snapshot, so that any thread can run it."""

import math
from dataclasses import dataclass, field
from functools import partial

from msgspec import structs

from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.link import Reading
from apcd.core.engine.noise.caution import cautious_choice
from apcd.core.engine.noise.risk import Links, Risk
from apcd.core.engine.noise.trend import Marks
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.options import PlannerOptions
from apcd.core.plans.comparison import beats, same_steps
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.planners import Planner, Routing, planner_for
from apcd.core.routing.planner import RoutedPlanner
from apcd.core.routing.router import Router

_LONG_PLAN_LINKS = 64
_CLOSER_BY = 0.005
_UNCONDITIONAL = ("request", "forced")


@dataclass(frozen=True, slots=True)
class Setup:
    """What all requests are planned under."""

    router: Router
    options: PlannerOptions
    policy: ReplanPolicy

    def planner(self, request: AnyRequest, previous: Planner | None = None) -> Planner:
        return planner_for(request, self.router, self.options, previous)


@dataclass(slots=True)
class Job:
    """Call ``run`` on any thread, then hand the job to ``Engine.finish``."""

    request: AnyRequest
    setup: Setup
    trigger: Trigger
    links: Links
    readings: dict[str, Reading]
    held: AnyPlan | None
    """The plan in force, which ``run`` assesses afresh."""
    planner: Planner | None
    guarded: Planner | None
    """Plans for the target plus the margin."""
    rebuild: bool
    """The planners were made for another request or setup."""
    caution_factor: float
    lane: int = field(default=0, init=False)
    """Of the queue that it came from. Whoever runs it may set another for the request's next search."""
    wanted: bool = field(default=True, init=False)
    """False once the request is changed or removed. Whoever runs it may then give up."""
    plan: AnyPlan | None = field(default=None, init=False)
    """The outcome, predicted on the newest values. None until ``run`` has succeeded."""
    judge: Planner | None = field(default=None, init=False)
    """Ready to assess a long plan, which would take the engine's thread too long the first time."""
    marks: Marks | None = field(default=None, init=False)
    _rise_sigmas: float = field(default=0.0, init=False)
    _on_newest: bool = field(default=True, init=False)

    @property
    def name(self) -> str:
        return self.request.name

    def run(self) -> None:
        planner = self._prepare()
        held = self.held and planner.assess(self.held, self.links)
        risk = None
        if doubted := {name: reading for name, reading in self.readings.items() if reading.estimates}:
            risk = Risk(doubted, self.links, planner, held or planner.plan(self.links))
        plan = self._choose(planner, held, risk)
        if risk and plan.predicted.makespan_s and (usual := risk.appraise(plan)).spread:
            worth_a_search = usual.fidelity + self._rise_sigmas * usual.spread
            self.marks = Marks(plan.predicted.fidelity, usual.fidelity, worth_a_search)
        if isinstance(plan, Plan) and plan.objective == "pareto" and isinstance(planner, RoutedPlanner):
            plan = structs.replace(plan, frontier=planner.plan(self.links, plan.nodes, math.inf).frontier)
        if len(plan.nodes) > _LONG_PLAN_LINKS:
            self.judge = self.setup.planner(self.request)
            self.judge.assess(plan, self.links)
        self.plan = plan

    def planned_on(self) -> dict[str, Reading]:
        """The links that can change the outcome, with the values that it was searched on."""
        names = {name for planner in (self.planner, self.guarded) if planner for name in planner.links}
        used = self.plan.links if self.plan else ()  # First, so that they are named first as a cause.
        smoothed = {} if self._on_newest else self.readings
        return {name: smoothed.get(name) or Reading(self.links[name], {}) for name in (*used, *sorted(names))}

    def _prepare(self) -> Planner:
        setup, request = self.setup, self.request
        if self.rebuild or self.planner is None:
            self.planner = setup.planner(request, self.planner)
            if setup.policy.margin:
                target = min(1.0, request.target_fidelity + setup.policy.margin)
                raised = structs.replace(request, target_fidelity=target)
                self.guarded = setup.planner(raised, self.guarded)
            else:
                self.guarded = None
        if self.trigger.cause in ("forced", "schedule"):
            for planner in (self.planner, self.guarded):
                if isinstance(planner, Routing):
                    planner.forget_routes()
        return self.planner

    def _choose(self, planner: Planner, held: AnyPlan | None, risk: Risk | None) -> AnyPlan:
        """The most careful choice that meets the target on the newest values, or else the closest plan."""
        holder = held if self.trigger.cause not in _UNCONDITIONAL else None
        policy = self.setup.policy
        for aim in filter(None, (self.guarded, planner)):
            search = partial(self._search, aim, holder)
            if risk:
                choice = cautious_choice(
                    search, risk, holder, policy.caution * self.caution_factor, policy.hysteresis
                )
                self._rise_sigmas = choice.rise_sigmas
                if choice.plan and (choice.within_reach or aim is planner):
                    self._on_newest = False
                    return choice.plan
            fresh = search(self.links, diagnose=aim is planner)
            if fresh.feasible:
                break
        if aim is not planner:
            fresh = planner.assess(fresh, self.links)
        if not (holder and self._keeps(holder, fresh)):
            return fresh
        return holder if holder.feasible else structs.replace(holder, reason=fresh.reason)

    def _search(
        self, aim: Planner, holder: AnyPlan | None, links: Links, *, diagnose: bool = False
    ) -> AnyPlan:
        found: AnyPlan
        if isinstance(aim, RoutedPlanner):
            stay_on = holder.nodes if holder else ()
            found = aim.plan(links, stay_on, self.setup.policy.reroute_gain, diagnose=diagnose)
        else:
            found = aim.plan(links)
        return structs.replace(found, target_fidelity=self.request.target_fidelity)

    def _keeps(self, holder: AnyPlan, fresh: AnyPlan) -> bool:
        if same_steps(holder, fresh):
            return False
        if holder.feasible:
            return not fresh.feasible or not beats(fresh, holder, self.setup.policy.hysteresis)
        # While nothing meets the target the path is idle, and ever new closest plans would help nobody.
        return (
            not fresh.feasible
            and not (self.held and self.held.feasible)
            and (holder.predicted.makespan_s is None) == (fresh.predicted.makespan_s is None)
            and fresh.predicted.fidelity < holder.predicted.fidelity + _CLOSER_BY
        )
