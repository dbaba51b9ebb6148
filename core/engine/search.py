"""One search for a request's plan, on a snapshot, so that any thread can run it."""

import math
from dataclasses import dataclass, field
from functools import partial

from msgspec import structs

from apcd.core.engine.caution import cautious_choice
from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading, worse_links
from apcd.core.engine.feedback.learning import Learning
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.refresh import stopped
from apcd.core.models.model import Links
from apcd.core.models.requests import AnyRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.planners.planner import AnyPlanner
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.protocol.plans.comparison import beats, same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import has_cutoffs

_LONG_PLAN_LINKS = 64
"""From here on, encoding a plan takes several milliseconds."""
_CLOSER_BY = 0.005
_UNCONDITIONAL = ("request", "forced")
_HOPEFUL_SIGMAS = 2.0
_PARTS_ON_TRIAL = (0.9, 0.75, 0.5, 0.25)

# A trial should deliver this rate, or else this part of the rate that the config promises.
_ENOUGH_HZ, _ENOUGH_OF_DESCRIBED = 1.0, 0.1
# As parts of that: a slower plan is interrupted for trials, and a still slower one is not run at all.
_TOO_SLOW, _USELESS = 0.1, 0.003

AS_MEASURED = "the delivered pairs show that the hardware is worse than described"
TOO_SLOW_TO_RUN = "a plan that meets the target would deliver almost nothing"
_NO_CUTOFFS = "cut-offs let no pair through, and without them "


@dataclass(frozen=True, slots=True)
class Setup:
    """What all requests are planned under."""

    router: Router
    options: PlannerOptions
    policy: ReplanPolicy

    def planner(self, request: AnyRequest, previous: AnyPlanner | None = None) -> AnyPlanner:
        return planner_for(request, self.router, self.options, previous)


@dataclass(slots=True)
class Search:
    """Call ``run`` on any thread, then hand it to ``Engine.finish``."""

    request: AnyRequest
    setup: Setup
    trigger: Trigger
    links: Links
    readings: dict[str, Reading]
    held: AnyPlan | None
    """The plan in force, which ``run`` assesses afresh."""
    planner: AnyPlanner | None
    rebuild: bool
    """The planner was made for another request or setup."""
    held_down: bool = False
    learning: Learning | None = None
    lane: int = field(default=0, init=False)
    """Of the queue that it came from. Whoever runs it may set another for the request's next search."""
    wanted: bool = field(default=True, init=False)
    """False once the request is changed or removed. Whoever runs it may then give up."""
    plan: AnyPlan | None = field(default=None, init=False)
    """The outcome. None until ``run`` has succeeded."""
    checker: AnyPlanner | None = field(default=None, init=False)
    """Ready to assess a long plan or a stream, which is too slow for the engine's thread at first."""
    fidelity_band: tuple[float, float] = field(default=(-math.inf, math.inf), init=False)
    learnt: Learning | None = field(default=None, init=False)
    """``learning``, with its corrections fitted."""
    needs_trial: bool = field(default=False, init=False)
    """Only the correction stands in the way of a plan that delivers enough pairs to be measured."""
    is_withheld: bool = field(default=False, init=False)
    _view: Links = field(init=False)
    """``links``, with the correction that is being planned with."""
    _watched: set[str] = field(default_factory=set, init=False)

    @property
    def name(self) -> str:
        return self.request.name

    def run(self) -> None:
        planner = usual = self._prepare()
        if self.learning and self.learning.cutoffs_fail:
            options = structs.replace(self.setup.options, cutoffs=False)
            planner = planner_for(self.request, self.setup.router, options)
            if self.held and any(has_cutoffs(arm.steps) for arm in self.held.arms):
                self.held = None
        if self.learning:
            plan = self._choose_corrected(planner, usual, self.learning)
        else:
            self._view = self.links
            plan = self._choose(planner)
        if getattr(plan, "objective", None) == "pareto":
            plan = structs.replace(
                plan, frontier=planner.plan(self._view, None, plan.nodes, math.inf).frontier
            )
        if plan.streams or len(plan.nodes) > _LONG_PLAN_LINKS:
            self.checker = self.setup.planner(self.request)
            self.checker.model(plan).pin(self._view)
            self.checker.assess(plan, self._view)
        self.plan = plan

    def planned_on(self) -> dict[str, Reading]:
        """The links that can change the outcome, with the values that it was searched on."""
        used = self.plan.links if self.plan else ()  # First, so that they are named first as a cause.
        names = (*used, *sorted(self._watched))
        return {name: self.readings.get(name) or Reading(self.links[name], {}) for name in names}

    def _prepare(self) -> AnyPlanner:
        if self.rebuild or self.planner is None:
            self.planner = self.setup.planner(self.request, self.planner)
        if self.trigger.cause in ("forced", "schedule"):
            self.planner.forget_routes()
        return self.planner

    def _choose_corrected(self, planner: AnyPlanner, usual: AnyPlanner, learning: Learning) -> AnyPlan:
        """Only pairs can show that a correction is wrong, so a plan that gives too few calls for trials.

        A trial plans on a part of the correction. ``usual`` may use cut-offs even if ``planner`` may not.
        """
        learning = learning.fitted(self.links, self.setup.router.network, self.setup.options)
        whole = self._apply(learning, 1.0)

        def with_part(part: float, by: AnyPlanner = planner) -> AnyPlan:
            self._apply(learning, part)
            return self._choose(by)

        def rate_hz(plan: AnyPlan) -> float:
            assert isinstance(plan, Plan)
            probe = structs.replace(plan, target_fidelity=0.0)
            return min(planner.assess(probe, whole).predicted.rate_hz, learning.highest_rate_hz(plan))

        best = self._choose(planner)
        if not learning.corrects or (best.feasible and rate_hz(best) >= _TOO_SLOW * _ENOUGH_HZ):
            return best
        doubt = 0.0 if best.feasible or best.predicted.makespan_s is None else self._spread(planner, best)
        is_hopeful = doubt and best.predicted.fidelity + _HOPEFUL_SIGMAS * doubt >= best.target_fidelity
        band, described = self.fidelity_band, with_part(0.0)
        if not described.feasible and usual is not planner:
            described = with_part(0.0, usual)
        enough_hz = min(_ENOUGH_HZ, _ENOUGH_OF_DESCRIBED * described.predicted.rate_hz)
        self.needs_trial = described.feasible and not (
            best.feasible and (same_steps(best, described) or rate_hz(best) >= _TOO_SLOW * enough_hz)
        )
        if self.needs_trial and (learning.trial_reports or is_hopeful):
            self.needs_trial, band = False, self.fidelity_band
            for part in _PARTS_ON_TRIAL:
                if (plan := with_part(part)).feasible and rate_hz(plan) >= enough_hz:
                    return plan
            self._apply(learning, 0.0)
            self.fidelity_band = band
            return described
        self._apply(learning, 1.0)
        self.fidelity_band = band
        if not self.needs_trial or (best.feasible and rate_hz(best) >= _USELESS * enough_hz):
            return best
        self.is_withheld = not (best.reason and best.predicted.makespan_s)
        reason = TOO_SLOW_TO_RUN if self.is_withheld else best.reason
        return stopped(best, f"{AS_MEASURED}: {_NO_CUTOFFS * learning.cutoffs_fail}{reason}")

    def _apply(self, learning: Learning, part: float) -> Links:
        self.learnt = structs.replace(learning, applied=part)
        self._view = {**self.links, **self._corrected(self.links, self.held.nodes if self.held else ())}
        return self._view

    def _corrected(self, links: Links, nodes: tuple[str, ...]) -> Links:
        return self.learnt.corrected(links, self.setup.router.network, nodes) if self.learnt else {}

    def _choose(self, planner: AnyPlanner) -> AnyPlan:
        """The best plan for its risk, or else the closest."""
        policy, target = self.setup.policy, self.request.target_fidelity
        holder: AnyPlan | None = None
        if self.held and self.trigger.cause not in _UNCONDITIONAL:
            planner.model(self.held).pin(self._view)
            holder = planner.assess(self.held, self._view)
        working = holder if holder and holder.feasible else None
        if working and self.held_down:
            self._watched.update(planner.links)
            return working
        search = partial(self._search, planner, holder)
        first = search(target + policy.margin) if policy.margin else None
        if not (first and first.feasible):
            first = search(target)
        if not first.feasible:
            return working or self._closest(holder, first)
        if not (self.learnt or any(reading.doubts for reading in self.readings.values())):
            stays = (
                working and not same_steps(working, first) and not beats(first, working, policy.hysteresis)
            )
            return working if working and stays else first
        plan, self.fidelity_band = cautious_choice(
            search, partial(self._spread, planner), first, working, policy.caution, policy.hysteresis
        )
        return plan

    def _search(self, planner: AnyPlanner, holder: AnyPlan | None, fidelity: float) -> AnyPlan:
        """The best plan of at least this fidelity."""
        stay_on, gain = holder.nodes if holder else (), self.setup.policy.reroute_gain
        found: AnyPlan = planner.plan(self._view, min(fidelity, 1.0), stay_on, gain)
        self._watched.update(planner.links)
        return structs.replace(found, target_fidelity=self.request.target_fidelity)

    def _spread(self, planner: AnyPlanner, plan: AnyPlan) -> float:
        """The standard deviation that doubts about the links, and about the correction, give its fidelity."""
        readings = [self.readings.get(name) or Reading(self.links[name], {}) for name in plan.links]
        alternatives: list[tuple[Links, float]] = []
        for worse in worse_links(readings):
            corrected = self._corrected({**self.links, **worse}, plan.nodes) if self.learnt else {}
            alternatives.append(({**worse, **corrected}, 1.0))
        if self.learnt:
            alternatives += self.learnt.alternatives(plan.nodes, self.links, self.setup.router.network)
        planner.model(plan).pin(self._view)
        probe, fidelity = structs.replace(plan, target_fidelity=0.0), plan.predicted.fidelity
        return math.hypot(
            *[
                (planner.assess(probe, links).predicted.fidelity - fidelity) / sds
                for links, sds in alternatives
            ]
        )

    def _closest(self, holder: AnyPlan | None, fresh: AnyPlan) -> AnyPlan:
        """While nothing meets the target the path is idle, and ever new closest plans would help nobody."""
        if (
            holder
            and not same_steps(holder, fresh)
            and not (self.held and self.held.feasible)
            and (holder.predicted.makespan_s is None) == (fresh.predicted.makespan_s is None)
            and fresh.predicted.fidelity < holder.predicted.fidelity + _CLOSER_BY
        ):
            return structs.replace(holder, reason=fresh.reason)
        return fresh
