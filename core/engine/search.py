"""One search for a request's plan, on a snapshot, so that any thread can run it."""

import math
from collections.abc import Container
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import structs

from apcd.core.belief.filter import Filter
from apcd.core.belief.slopes import slopes_of
from apcd.core.belief.variables import Key
from apcd.core.engine.caution import cautious_choice
from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading, worse_links
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.rating import Rater, unexplained
from apcd.core.models.model import Links
from apcd.core.models.requests import AnyRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.planners.planner import AnyPlanner
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.core.routing.traffic import Traffic
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.steps import has_cutoffs

_LONG_PLAN_LINKS = 64
"""From here on, encoding a plan takes several milliseconds."""
_CLOSER_BY = 0.005
_SURE_OF_A_GAIN = 2.0  # In standard deviations of the counted rate.
_SURE_GAIN = 0.75  # A larger one is taken in any doubt, since a route that has failed leaves few counts.
_UNCONDITIONAL = ("request", "forced")
_DOUBT_HEEDED = 0.6
"""Of the doubt that counts leave, where nodes report on the plan. Running it then settles the doubt."""


@dataclass(frozen=True, slots=True)
class Setup:
    """What all requests are planned under."""

    router: Router
    options: PlannerOptions
    policy: ReplanPolicy

    def planner(self, request: AnyRequest, previous: AnyPlanner | None = None) -> AnyPlanner:
        return planner_for(request, self.router, self.options, previous)


class Snapshot(NamedTuple):
    """Of the belief, as one request has it."""

    links: Links
    said: Links
    """The links by the config and the instruments alone. ``readings`` has the doubts of the watched ones."""
    readings: dict[str, Reading]
    counted: Filter | None
    counted_links: frozenset[str]
    lack: float
    is_reported: bool
    """Whether its nodes report what it delivers."""


class Doubt(NamedTuple):
    """What a search found of the fidelity of its plan."""

    slopes: dict[Key, float] = {}  # noqa: RUF012
    """How it follows the belief's variables. It is empty until something is counted on the plan's links."""
    of_readings: float = 0.0
    """The standard deviation that noisy instruments give it."""
    regret: float = 0.0
    """The logarithm of the merit that the doubt costs, by a safer plan or by the risk of a miss."""
    band: tuple[float, float] = (-math.inf, math.inf)
    """Another search may pay once it leaves this."""


@dataclass(slots=True)
class Search:
    """Call ``run`` on any thread, then hand it to ``Engine.finish``."""

    request: AnyRequest
    setup: Setup
    trigger: Trigger
    belief: Snapshot
    held: AnyPlan | None
    """The plan in force, which ``run`` assesses afresh."""
    planner: AnyPlanner | None
    rebuild: bool
    """The planner was made for another request or setup."""
    cutoffs_fail: bool = False
    traffic: Traffic | None = None
    """The other requests, if its route depends on them."""
    reroute_gain: float = 0.0
    lane: int = field(default=0, init=False)
    """Of the queue that it came from. Whoever runs it may set another for the request's next search."""
    wanted: bool = field(default=True, init=False)
    """False once the request is changed or removed. Whoever runs it may then give up."""
    plan: AnyPlan | None = field(default=None, init=False)
    """The outcome. None until ``run`` has succeeded."""
    checker: AnyPlanner | None = field(default=None, init=False)
    """Ready to assess a long plan or a stream, which is too slow for the engine's thread at first."""
    doubt: Doubt = field(default=Doubt(), init=False)
    _left: AnyPlan | None = field(default=None, init=False)
    """The plan in force, if it still works."""
    _watched: set[str] = field(default_factory=set, init=False)
    _of_readings: dict[object, float] = field(default_factory=dict, init=False)

    @property
    def name(self) -> str:
        return self.request.name

    def run(self) -> None:
        planner, links = self._prepare(), self.belief.links
        planner.traffic = self.traffic
        plan = self._choose(rater := Rater(planner, links, self.belief.lack, self.belief.counted_links))
        if getattr(plan, "objective", None) == "pareto":
            plan = structs.replace(
                plan, frontier=rater.plan(plan.target_fidelity, plan.nodes, math.inf).frontier
            )
        if self._is_counted(plan):
            self.doubt = self.doubt._replace(slopes=self._slopes(planner, plan))
        self.doubt = self.doubt._replace(of_readings=self._of_readings.get((plan.nodes, plan.steps), 0.0))
        if plan.streams or len(plan.nodes) > _LONG_PLAN_LINKS:
            self.checker = self.setup.planner(self.request)
            self.checker.model(plan).pin(links)
            self.checker.assess(plan, links)
        self.plan, planner.traffic = plan, None

    def is_overtaken(self, traffic: Traffic) -> bool:
        """Whether it leaves a working route for one that others have made less inviting meanwhile."""
        new, old, planner = self.plan, self._left, self.planner
        if not (self.traffic and planner and new and old and new.nodes != old.nodes):
            return False
        then, now = (
            planner.worth(new, one) - planner.worth(old, one)
            for one in (self.traffic, traffic.without(self.name))
        )
        return now < min(then, math.log1p(self.reroute_gain))

    def planned_on(self) -> dict[str, Reading]:
        """The links that can change the outcome, with the values that it was searched on."""
        used = self.plan.links if self.plan else ()  # First, so that they are named first as a cause.
        names, belief = (*used, *sorted(self._watched)), self.belief
        return {name: belief.readings.get(name) or Reading(belief.said[name], {}) for name in names}

    def _prepare(self) -> AnyPlanner:
        if self.rebuild or self.planner is None:
            self.planner = self.setup.planner(self.request, self.planner)
        if self.trigger.cause in ("forced", "schedule", "route"):
            self.planner.forget_routes()
        if not self.cutoffs_fail:
            return self.planner
        if self.held and any(has_cutoffs(arm.steps) for arm in self.held.arms):
            self.held = None
        return planner_for(
            self.request, self.setup.router, structs.replace(self.setup.options, cutoffs=False)
        )

    def _choose(self, rater: Rater) -> AnyPlan:
        """The best plan for its risk, or else the closest."""
        policy, target, belief = self.setup.policy, self.request.target_fidelity, self.belief
        holder: AnyPlan | None = None
        if self.held and self.trigger.cause not in _UNCONDITIONAL:
            rater.planner.model(self.held).pin(rater.links)
            holder = rater.assess(unexplained(self.held))
        working = self._left = holder if holder and holder.feasible else None
        if working and belief.counted:  # A few heralds must not move a path, and the next few move it back.
            slopes = {Key("heralds", name): 1.0 / len(working.links) for name in working.links}
            slopes |= {Key("pace", name): 1.0 for name in working.links}
            doubt = _SURE_OF_A_GAIN * math.sqrt(belief.counted.estimate(slopes, -math.inf)[1])
            self.reroute_gain = max(self.reroute_gain, min(math.expm1(doubt), _SURE_GAIN))
        search = partial(self._search, rater, holder)
        first = search(target + policy.margin) if policy.margin else None
        if not (first and first.feasible):
            first = search(target)
        if not first.feasible:
            return working or self._closest(holder, first)
        worth, hysteresis = rater.planner.worth, policy.hysteresis
        if working and working.nodes != first.nodes and self.reroute_gain < policy.reroute_gain:
            hysteresis = min(hysteresis, self.reroute_gain)  # No node has the plan yet.
        if not (belief.counted or any(reading.doubts for reading in belief.readings.values())):
            if not working or same_steps(working, first):
                return first
            return first if worth(first) > worth(working) + math.log1p(hysteresis) else working
        plan, band, regret = cautious_choice(
            search, partial(self._spread, rater), worth, first, working, policy.caution, hysteresis
        )
        self.doubt = Doubt(regret=regret, band=band)
        return plan

    def _search(self, rater: Rater, holder: AnyPlan | None, fidelity: float) -> AnyPlan:
        found = rater.plan(fidelity, holder.nodes if holder else (), self.reroute_gain)
        self._watched.update(rater.planner.links)
        return found

    def _spread(self, rater: Rater, plan: AnyPlan) -> float:
        """The standard deviation that the doubts of instruments and of counts give its fidelity."""
        planner, links, lack, _ = rater
        readings = (self.belief.readings.get(name) for name in plan.links)
        doubts = [Reading(links[name], one.doubts if one else {}) for name, one in zip(plan.links, readings)]  # noqa: B905
        planner.model(plan).pin(links)
        probe, fidelity = structs.replace(plan, target_fidelity=0.0), plan.predicted.fidelity - lack
        changes = [
            planner.assess(probe, worse).predicted.fidelity - fidelity for worse in worse_links(doubts)
        ]
        spread = self._of_readings[plan.nodes, plan.steps] = math.hypot(*changes)
        if (counted := self.belief.counted) and self._is_counted(plan):
            _, variance = counted.estimate(self._slopes(planner, plan, counted.homes), -math.inf)
            heeded = _DOUBT_HEEDED if self.belief.is_reported else 1.0
            spread = math.hypot(spread, heeded * math.sqrt(variance))
        return spread

    def _is_counted(self, plan: AnyPlan) -> bool:
        makes_pairs = bool(plan.arms and plan.predicted.makespan_s)
        return makes_pairs and not self.belief.counted_links.isdisjoint(plan.links)

    def _slopes(
        self, planner: AnyPlanner, plan: AnyPlan, only: Container[Key] | None = None
    ) -> dict[Key, float]:
        # With a reason and no target, it is spared the search for a reason.
        probe, links = structs.replace(plan, target_fidelity=0.0), self.belief.links
        planner.model(plan).pin(links)
        slopes = slopes_of(
            lambda moved: np.array([planner.assess(probe, moved).predicted.fidelity]),
            [links[name] for name in plan.links],
            self.setup.router.network,
            only,
        )
        return {key: float(slope[0]) for key, slope in slopes.items()} | {Key("lack", self.name): 1.0}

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
