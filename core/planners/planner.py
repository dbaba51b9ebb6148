"""The one interface of the planners. Nothing above this asks which kind of request it has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from msgspec import structs

from apcd.core.models.ghz.layout import memory_shortfall
from apcd.core.models.model import Links, Model
from apcd.core.models.requests import AnyRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.routing.router import Router
from apcd.core.routing.shortlist import Shortlist
from apcd.core.routing.traffic import Traffic, use_of
from apcd.errors import InputError
from apcd.protocol.plans.comparison import merit
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative
from apcd.protocol.plans.steps import Purify, Step, has_cutoffs

Nodes = tuple[str, ...]
RequestT = TypeVar("RequestT", bound=AnyRequest)
PlanT = TypeVar("PlanT", bound=AnyPlan)


class Planner(ABC, Generic[RequestT, PlanT]):
    """Plans one request, and caches what it can between calls. Not thread-safe."""

    links: frozenset[str] = frozenset()
    """The links whose values can change the last plan."""
    shortlists: Sequence[Shortlist] = ()
    """Those of the routes that it chooses."""
    sees_load = False
    """Whether its route depends on those of other requests."""
    traffic: Traffic | None = None
    """Those others. Without it, a request is planned as if it were alone."""

    def __init__(self, request: RequestT, router: Router, options: PlannerOptions) -> None:
        self.request, self.router, self.options = request, router, options
        self._models: dict[bool, tuple[object, Model[PlanT]]] = {}

    def plan(
        self, links: Links, target: float | None = None, stay_on: Nodes = (), unless_gain: float = 0.0
    ) -> PlanT:
        """The best plan, or else the one of highest fidelity. ``target`` stands in for the request's.

        A path leaves the route ``stay_on`` only for one that is better by the fraction ``unless_gain``.
        """
        if target in (None, self.request.target_fidelity):
            return self._plan(links)
        other = type(self)(structs.replace(self.request, target_fidelity=target), self.router, self.options)
        plan, self.links = other.plan(links), self.links | other.links
        return plan

    def worth(self, plan: PlanT, traffic: Traffic | None = None) -> float:
        """Its merit, less what calibration takes and its toll in this traffic, by default the planner's."""
        request, links, traffic = self.request, self.router.network.links, traffic or self.traffic
        if not (traffic and (use := use_of(plan, links, request.weight, request.min_rate_hz))):
            return merit(plan)
        own = (links[name] for name in plan.links)
        lost = max((link.calibrate_s or 0.0) / (link.calibrate_every_s or math.inf) for link in own)
        return merit(plan) + math.log1p(-lost) - traffic.toll(use)

    def frontier(self, links: Links, nodes: Nodes = ()) -> tuple[Alternative, ...]:
        """Rate against fidelity on the route ``nodes``, by default the best one."""
        raise InputError(f"{self.request.name!r} is not a path, and only paths have a frontier")

    @property
    def chooses_routes(self) -> bool:
        """If so, any link beyond ``links`` may also have become part of a better route."""
        return bool(self.shortlists)

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""
        for shortlist in self.shortlists:
            shortlist.forget()

    def inherit(self, previous: "AnyPlanner") -> None:
        """Take over the caches of an earlier version of the request, where they still apply."""

    def model(self, plan: PlanT) -> Model[PlanT]:
        """A stream's is kept apart, so that a look at the plan's alternatives does not cost it its run."""
        key = (plan.steps, plan.nodes)
        model = next((model for its_key, model in self._models.values() if its_key == key), None)
        if model is None:
            model = self._new_model(plan)
            self._models[plan.streams] = (key, model)
        return model

    def assess(self, plan: PlanT, links: Links) -> PlanT:
        return self.model(plan).assess(plan, links)

    def can_follow(self, plan: Any) -> bool:
        """Whether the nodes can run a plan from before a restart or a reload, and this can rate it."""
        network, options = self.router.network, self.options
        if plan.kind != self.request.table or plan.model != options.model or plan.streams > options.streaming:
            return False
        try:
            lacks = memory_shortfall(plan, network) and plan.model != "paper"
        except InputError:  # A route of the plan is gone.
            return False
        links = map(network.links.get, plan.links)
        return not lacks and all(link and not link.barred for link in links) and self._serves(plan)

    def still_fits(self, plan: Any) -> bool:
        """Whether it also has the request's nodes and goal, and keeps to its limits and the options'."""
        if plan.target_fidelity != self.request.target_fidelity or not self.can_follow(plan):
            return False
        return self._allows(plan) and all(_allowed(arm.steps, self.options) for arm in plan.arms)

    @abstractmethod
    def _plan(self, links: Links) -> PlanT: ...

    @abstractmethod
    def _new_model(self, plan: PlanT) -> Model[PlanT]: ...

    def _serves(self, plan: PlanT) -> bool:
        """Whether the plan makes what the request asks for, so that it can be rated for it."""
        return True

    @abstractmethod
    def _allows(self, plan: PlanT) -> bool:
        """Whether a search for the request could have found it."""


AnyPlanner = Planner[Any, Any]


def _allowed(steps: Sequence[Step], options: PlannerOptions) -> bool:
    rounds: list[int] = []
    for step in steps:
        if isinstance(step, Purify) and step.protocol not in options.protocols:
            return False
        rounds.append(1 + max(rounds[source] for source in step.inputs) if isinstance(step, Purify) else 0)
    most = options.max_rounds + (options.end_to_end_rounds if options.model == "paper" else 0)
    return max(rounds) <= most and (options.cutoffs or not has_cutoffs(steps))
