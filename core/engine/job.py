"""One search for a request's plan, on a snapshot, so that any thread can run it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec import structs

from apcd.core.engine.decision import Trigger
from apcd.core.engine.metrics import METRICS, with_numbers
from apcd.core.engine.monitor import Reading
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.kinds import AnyPlan, AnyRequest, Planner
from apcd.core.link import Link
from apcd.core.merit import beats, same_steps
from apcd.core.options import PlannerOptions
from apcd.core.plan import Plan
from apcd.core.planners import Routing, planner_for
from apcd.core.routed import RoutedPlanner
from apcd.core.routing import Router

Links = Mapping[str, Link]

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
    _on_newest: bool = field(default=False, init=False)

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def size(self) -> float:
        """How many links the search covers. Infinite until that is known."""
        return math.inf if self.rebuild else len(self.readings)

    def run(self) -> None:
        planner = self._prepare()
        held = self.held and planner.assess(self.held, self.links)
        fresh = self._search(planner, held)
        plan = held if held and self._keeps(held, fresh) else fresh
        if isinstance(plan, Plan) and plan.objective == "pareto" and isinstance(planner, RoutedPlanner):
            plan = structs.replace(plan, frontier=planner.plan(self.links, plan.nodes, math.inf).frontier)
        self.plan = plan

    def planned_on(self) -> dict[str, Reading]:
        """The links that can change the outcome, with the values that it was searched on."""
        names = {name for planner in (self.planner, self.guarded) if planner for name in planner.links}
        smoothed = {} if self._on_newest else self.readings
        return {name: smoothed.get(name) or Reading(self.links[name], {}) for name in sorted(names)}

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

    def _search(self, planner: Planner, held: AnyPlan | None) -> AnyPlan:
        """The most careful plan that meets the target on the newest values, or else the closest."""
        careful = self._careful_links(held)
        attempts = [(self.guarded or planner, careful)] if careful else []
        if self.guarded:
            attempts.append((self.guarded, self.links))
        for searcher, links in attempts:
            found = self._plan(searcher, links, held)
            if found.feasible:
                found = structs.replace(found, target_fidelity=self.request.target_fidelity)
                found = planner.assess(found, self.links)
                if found.feasible:
                    self._on_newest = links is self.links
                    return found
        self._on_newest = True
        return self._plan(planner, self.links, held)

    def _plan(self, planner: Planner, links: Links, held: AnyPlan | None) -> AnyPlan:
        if held and isinstance(planner, RoutedPlanner) and self.trigger.cause not in _UNCONDITIONAL:
            return planner.plan(links, held.nodes, self.setup.policy.reroute_gain)
        return planner.plan(links)

    def _careful_links(self, held: AnyPlan | None) -> Links | None:
        """Smoothed values, made worse by the noise margin. None if all newest values are believed.

        Independent noise adds in quadrature along a path, so its links split the margin between them.
        """
        doubted = {name: reading for name, reading in self.readings.items() if reading.estimates}
        if not doubted:
            return None
        used = [doubted[name].estimates for name in (held.links if held else doubted) if name in doubted]
        total = {key: math.hypot(*[each[key][1] for each in used if key in each]) for key in METRICS}
        sigmas = self.setup.policy.noise_margin
        links = dict(self.links)
        for name, reading in doubted.items():
            numbers = {
                key: level + METRICS[key].worse * sigmas * noise * (noise / max(noise, total[key], 1e-300))
                for key, (level, noise) in reading.estimates.items()
            }
            links[name] = with_numbers(reading.link, numbers)
        return links

    def _keeps(self, held: AnyPlan, fresh: AnyPlan) -> bool:
        if self.trigger.cause in _UNCONDITIONAL or same_steps(held, fresh):
            return False
        if held.feasible:
            return not fresh.feasible or not beats(fresh, held, self.setup.policy.hysteresis)
        # While nothing meets the target the path is idle, and ever new closest plans would help nobody.
        return (
            not fresh.feasible
            and not (self.held and self.held.feasible)
            and (held.predicted.makespan_s is None) == (fresh.predicted.makespan_s is None)
            and fresh.predicted.fidelity < held.predicted.fidelity + _CLOSER_BY
        )
