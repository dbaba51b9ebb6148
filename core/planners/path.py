"""Planning one path request over its candidate routes."""

from functools import partial

from msgspec import structs

from apcd.core.models.model import Links
from apcd.core.models.path import PathModel
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.planners.planner import AnyPlanner, Nodes, Planner
from apcd.core.routing.router import Router, link_names
from apcd.core.routing.shortlist import Shortlist
from apcd.core.search.route import RoutePlanner
from apcd.protocol.plans.comparison import beats, rank
from apcd.protocol.plans.plan import Alternative, Plan

_GLANCE_WIDTH = 4  # Enough to put routes in order, at a small part of a full search's cost.


def shortlist_for(request: PathRequest, router: Router, options: PlannerOptions) -> Shortlist | None:
    """None if the request lists its nodes."""
    if request.source is None or request.destination is None:
        return None
    glance = partial(_rank_at_a_glance, request, options)
    return Shortlist(router, request.source, request.destination, options.candidate_routes, glance)


def _rank_at_a_glance(request: PathRequest, options: PlannerOptions, route: Route) -> tuple[float, ...]:
    rough = structs.replace(options, frontier_width=_GLANCE_WIDTH, cutoffs=False, streaming=False)
    return rank(RoutePlanner(rough).plan(route, request, diagnose=False))


class PathPlanner(Planner[PathRequest, Plan]):
    """The best plan of the best route. A request that lists its nodes has one candidate."""

    def __init__(self, request: PathRequest, router: Router, options: PlannerOptions) -> None:
        super().__init__(request, router, options)
        self._planners: dict[Nodes, RoutePlanner] = {}
        self._fixed = [router.network.route(request.nodes)] if request.nodes else []
        self.links = link_names(self._fixed)
        if shortlist := shortlist_for(request, router, options):
            self.shortlists = [shortlist]

    def inherit(self, previous: AnyPlanner) -> None:
        if isinstance(previous, PathPlanner) and previous.options == self.options:
            self._planners = previous._planners

    def plan(
        self, links: Links, target: float | None = None, stay_on: Nodes = (), unless_gain: float = 0.0
    ) -> Plan:
        request = self.request
        if target not in (None, request.target_fidelity):
            request = structs.replace(request, target_fidelity=target)
        routes = {route.nodes: route.with_values(links) for route in self._candidates(links, stay_on)}
        self._planners = {nodes: self._planners.get(nodes) or RoutePlanner(self.options) for nodes in routes}
        plans = {
            nodes: self._planners[nodes].plan(route, request, diagnose=False)
            for nodes, route in routes.items()
        }
        best, held = max(plans.values(), key=rank), plans.get(stay_on)
        if held and held.feasible and not beats(best, held, unless_gain):
            return held
        if request is self.request and not best.feasible:  # Only its own target is worth a reason.
            return self._planners[best.nodes].plan(routes[best.nodes], request)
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

    def _candidates(self, links: Links, stay_on: Nodes) -> list[Route]:
        if self._fixed:
            return self._fixed
        (shortlist,) = self.shortlists
        routes = shortlist.routes(links) + ([self.router.network.route(stay_on)] if stay_on else [])
        self.links = shortlist.links | link_names(routes)
        return routes
