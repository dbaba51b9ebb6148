"""Planning one path request over its candidate routes."""

import math
from collections.abc import Iterator, Mapping
from functools import cache

from msgspec import structs

from apcd.core.models.model import Links
from apcd.core.models.path import PathModel
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.planners.planner import AnyPlanner, Nodes, Planner
from apcd.core.routing.claims import Use
from apcd.core.routing.router import Router, bottleneck_cost, link_names
from apcd.core.routing.shortlist import Shortlist
from apcd.core.routing.traffic import NO_ROOM, Traffic
from apcd.core.search.route import RoutePlanner
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.plan import Alternative, Plan

MANY_REQUESTS = 100
"""Among more, routes are searched sparingly, or the last request would wait long for its plan."""
_GUESSED_PER_PLANNED = 4  # A guess costs about a tenth of a plan.
_DOUBT_OF_A_GUESS = 0.15  # The difference of two guesses is seldom further off.


class PathPlanner(Planner[PathRequest, Plan]):
    """The best plan of the best route. A request that lists its nodes has one candidate."""

    def __init__(self, request: PathRequest, router: Router, options: PlannerOptions) -> None:
        super().__init__(request, router, options)
        self._planners: dict[Nodes, RoutePlanner] = {}
        self._fixed = [router.network.route(request.nodes)] if request.nodes else []
        self.links = link_names(self._fixed)
        if request.source and request.destination:
            self._ends = (request.source, request.destination)
            self.shortlists = [Shortlist(router, *self._ends, options.candidate_routes, also_quick=False)]
            self.sees_load = request.objective != "cost"  # Taking turns spends no raw pairs.

    def inherit(self, previous: AnyPlanner) -> None:
        if isinstance(previous, PathPlanner) and previous.options == self.options:
            self._planners = previous._planners

    def plan(
        self, links: Links, target: float | None = None, stay_on: Nodes = (), unless_gain: float = 0.0
    ) -> Plan:
        request = self.request
        if target not in (None, request.target_fidelity):
            request = structs.replace(request, target_fidelity=target)
        plans: dict[Nodes, Plan] = {}
        ranks: dict[Nodes, tuple[float, ...]] = {}

        for route in self._fixed or self._candidates(links, stay_on, unless_gain, ranks):
            if route.nodes not in plans:
                planner = self._planners.get(route.nodes) or RoutePlanner(self.options)
                self._planners[route.nodes] = planner
                plan = plans[route.nodes] = planner.plan(route.with_values(links), request, diagnose=False)
                lead = math.log1p(unless_gain) if route.nodes == stay_on else 0.0
                ranks[route.nodes] = (
                    (True, self.worth(plan) + lead, *rank(plan)) if plan.feasible else rank(plan)
                )
        best = plans[max(ranks, key=ranks.__getitem__)]
        if request is self.request and not best.feasible:  # Only its own target is worth a reason.
            route = self.router.network.route(best.nodes).with_values(links)
            return self._planners[best.nodes].plan(route, request)
        return best

    def _plan(self, links: Links) -> Plan:
        return self.plan(links)

    def _new_model(self, plan: Plan) -> PathModel:
        return path_model(self.router.network.route(plan.nodes), plan.steps, self.options)

    def _allows(self, plan: Plan) -> bool:
        request = self.request
        joins = plan.nodes == request.nodes or plan.parties == (request.source, request.destination)
        return joins and plan.objective == request.objective

    def frontier(self, links: Links, nodes: Nodes = ()) -> tuple[Alternative, ...]:
        nodes = nodes or self.plan(links).nodes
        planner = self._planners.get(nodes) or RoutePlanner(self.options)
        return planner.frontier(self.router.network.route(nodes).with_values(links), self.request)

    def _candidates(
        self, links: Links, stay_on: Nodes, unless_gain: float, ranks: Mapping[Nodes, tuple[float, ...]]
    ) -> Iterator[Route]:
        """The routes that are worth planning. ``ranks`` has the outcome of each before the next is chosen."""
        router, traffic, count = self.router, self.traffic or Traffic(), self.options.candidate_routes
        is_sparing, weight, (shortlist,) = (
            len(traffic.uses) > MANY_REQUESTS,
            self.request.weight,
            self.shortlists,
        )

        @cache
        def guess(nodes: Nodes) -> float:
            route = router.network.route(nodes).with_values(links)
            claim = dict(part for link in route.links for part in router.least_claim(link.name))
            lead = math.log1p(unless_gain) if nodes == stay_on else 0.0
            return router.guess(route) - traffic.toll(Use(tuple(claim.items()), weight)) + lead

        def leader() -> Nodes | None:
            serving = [
                nodes for nodes, (feasible, worth, *_) in ranks.items() if feasible and worth > -NO_ROOM / 2
            ]
            return max(serving, key=ranks.__getitem__, default=None)

        crowding = cache(lambda name: traffic.crowding(router.least_claim(name), weight))
        many, doubt = (count, 0.0) if is_sparing else (_GUESSED_PER_PLANNED * count, _DOUBT_OF_A_GUESS)
        quick = router.candidates(
            *self._ends, links, many, avoid_down=True, cost=bottleneck_cost, factor=crowding
        )
        yield from [router.network.route(stay_on)] if stay_on else []
        yield from [] if is_sparing else shortlist.routes(links)
        for route in sorted(quick, key=lambda route: -guess(route.nodes))[:count]:
            if not (best := leader()) or guess(route.nodes) + doubt > guess(best):
                yield route
        self.links = frozenset()
        if not (is_sparing and leader()):  # The cheapest routes lose the least fidelity.
            yield from shortlist.routes(links)
            self.links = shortlist.links
        self.links |= link_names(map(router.network.route, ranks))
        kept = {*ranks, *(route.nodes for route in quick)}
        self._planners = {nodes: planner for nodes, planner in self._planners.items() if nodes in kept}
