"""One search for a request's plan, on a snapshot, so that any thread can run it."""

import math
from dataclasses import dataclass, field

from msgspec import structs

from apcd.core.engine.decision import Trigger
from apcd.core.engine.monitor import Reading
from apcd.core.engine.outlook import Gauge, Links, Outlook
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.kinds import AnyPlan, AnyRequest, Planner
from apcd.core.merit import beats, same_steps
from apcd.core.options import PlannerOptions
from apcd.core.plan import Plan
from apcd.core.planners import Routing, planner_for
from apcd.core.routed import RoutedPlanner
from apcd.core.routing import Router

_FIRST_SIGMAS = -0.5
_LEAST_RISE, _MOST_RISE = 0.15, 1.5
_LAST_SIGMAS = 5.0
_NEGLIGIBLE_PRICE = 0.04
_CLOSER_BY = 0.005
_UNCONDITIONAL = ("request", "forced")


@dataclass(frozen=True, slots=True)
class Setup:
    """What all requests are planned under."""

    router: Router
    options: PlannerOptions
    policy: ReplanPolicy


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
    plan: AnyPlan | None = field(default=None, init=False)
    """The outcome, predicted on the newest values. None until ``run`` has succeeded."""
    gauge: Gauge | None = field(default=None, init=False)
    _rise: float = field(default=_MOST_RISE, init=False)
    """How far the fidelity must rise, in standard deviations, before another search may pay."""
    _on_newest: bool = field(default=True, init=False)

    @property
    def name(self) -> str:
        return self.request.name

    def run(self) -> None:
        planner = self._prepare()
        held = self.held and planner.assess(self.held, self.links)
        outlook = None
        if doubted := {name: reading for name, reading in self.readings.items() if reading.estimates}:
            outlook = Outlook(doubted, self.links, planner, held or planner.plan(self.links))
        plan = self._choose(planner, held, outlook)
        if outlook and plan.predicted.makespan_s and (appraisal := outlook.appraise(plan)).spread:
            self.gauge = Gauge(appraisal, plan.predicted.fidelity, max(self._rise, _LEAST_RISE))
        if isinstance(plan, Plan) and plan.objective == "pareto" and isinstance(planner, RoutedPlanner):
            plan = structs.replace(plan, frontier=planner.plan(self.links, plan.nodes, math.inf).frontier)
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
            self.planner = planner_for(request, setup.router, setup.options, self.planner)
            if setup.policy.margin:
                target = min(1.0, request.target_fidelity + setup.policy.margin)
                raised = structs.replace(request, target_fidelity=target)
                self.guarded = planner_for(raised, setup.router, setup.options, self.guarded)
            else:
                self.guarded = None
        if self.trigger.cause in ("forced", "schedule"):
            for planner in (self.planner, self.guarded):
                if isinstance(planner, Routing):
                    planner.forget_routes()
        return self.planner

    def _choose(self, planner: Planner, held: AnyPlan | None, outlook: Outlook | None) -> AnyPlan:
        """The most careful choice that meets the target on the newest values, or else the closest plan."""
        holder = held if self.trigger.cause not in _UNCONDITIONAL else None
        for aim in filter(None, (self.guarded, planner)):
            if outlook and (bet := self._best_bet(aim, planner, holder, outlook)):
                self._on_newest = False
                return bet
            fresh = self._search(aim, self.links, holder, explain=aim is planner)
            if fresh.feasible:
                break
        if aim is not planner:
            fresh = planner.assess(fresh, self.links)
        return holder if holder and self._keeps(holder, fresh) else fresh

    def _best_bet(
        self, aim: Planner, judge: Planner, holder: AnyPlan | None, outlook: Outlook
    ) -> AnyPlan | None:
        """Search on ever worse values, for as long as the safety gained may be worth the rate lost."""
        policy = self.setup.policy
        best, bar, sigmas = None, -math.inf, _FIRST_SIGMAS if policy.caution else 0.0
        if holder:
            usual = outlook.appraise(holder)
            if holder.feasible:
                best, bar = holder, usual.merit + math.log1p(policy.hysteresis)
            elif usual.spread:  # The answer must also survive the sample that broke the plan.
                sigmas = max(sigmas, (usual.fidelity - holder.predicted.fidelity) / usual.spread)
        rivals = []
        self._rise = _MOST_RISE + _FIRST_SIGMAS - sigmas
        while sigmas <= _LAST_SIGMAS:
            found = self._search(aim, outlook.worsened(sigmas), holder, explain=False)
            if not found.feasible or (appraisal := outlook.appraise(found)).merit <= bar:
                break
            rivals.append(appraisal)
            actual, price = judge.assess(found, self.links), policy.caution * appraisal.risk
            if actual.feasible and appraisal.merit - price > bar:
                best, bar = actual, appraisal.merit - price
            if not appraisal.spread or (actual.feasible and price < _NEGLIGIBLE_PRICE):
                break
            sigmas = max(sigmas + 0.5, appraisal.clearance + 0.2)
        if best and best is not holder:
            bar = outlook.appraise(best).merit + math.log1p(policy.hysteresis)
        for rival in rivals:
            if rival.merit > bar and policy.caution:
                self._rise = min(self._rise, rival.rise_until((rival.merit - bar) / policy.caution))
        return best

    def _search(self, aim: Planner, links: Links, holder: AnyPlan | None, *, explain: bool) -> AnyPlan:
        if holder and isinstance(aim, RoutedPlanner):
            found: AnyPlan = aim.plan(links, holder.nodes, self.setup.policy.reroute_gain)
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
