"""Planning one path request over its candidate routes."""

from collections.abc import Mapping
from functools import partial

from msgspec import structs

from apcd.core.evaluation.predictor import Predictor
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.plans.comparison import beats, rank
from apcd.core.plans.plan import Alternative, Plan, Step
from apcd.core.plans.steps import streams
from apcd.core.routing.router import Router, link_names
from apcd.core.routing.shortlist import Shortlist
from apcd.core.search.streaming.planner import RoutePlanner

Nodes = tuple[str, ...]

_GLANCE_WIDTH = 4


def shortlist_for(request: PathRequest, router: Router, options: PlannerOptions) -> Shortlist | None:
    """None if the request lists its nodes."""
    if request.source is None or request.destination is None:
        return None
    glance = partial(_rank_at_a_glance, request, options)
    return Shortlist(router, request.source, request.destination, options.candidate_routes, glance)


def _rank_at_a_glance(request: PathRequest, options: PlannerOptions, route: Route) -> tuple[float, ...]:
    rough = structs.replace(options, frontier_width=_GLANCE_WIDTH, cutoffs=False, streaming=False)
    return rank(RoutePlanner(rough).plan(route, request, diagnose=False))


class RoutedPlanner:
    """The best plan of the best route. A request that lists its nodes has one candidate."""

    def __init__(self, request: PathRequest, router: Router, options: PlannerOptions) -> None:
        self._request = request
        self._router = router
        self._options = options
        self._planners: dict[Nodes, RoutePlanner] = {}
        self._assessed: dict[bool, tuple[tuple[Step, ...], Route, Predictor]] = {}
        self._fixed = [router.network.route(request.nodes)] if request.nodes else []
        self._shortlist = shortlist_for(request, router, options)
        self.links = link_names(self._fixed)

    def inherit(self, previous: "RoutedPlanner") -> None:
        """Take over the frontiers of an earlier version of the request."""
        if previous._options == self._options:
            self._planners = previous._planners

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""
        if self._shortlist:
            self._shortlist.forget()

    def plan(
        self,
        links: Mapping[str, Link],
        stay_on: Nodes = (),
        unless_gain: float = 0.0,
        *,
        diagnose: bool = True,
        target: float | None = None,
    ) -> Plan:
        """The best plan. The route ``stay_on`` is left only for one that is better by that fraction."""
        request = self._request
        if target not in (None, request.target_fidelity):
            request = structs.replace(request, target_fidelity=target)
        routes = {route.nodes: route.with_values(links) for route in self._candidates(links, stay_on)}
        self._planners = {nodes: self._planners.get(nodes) or RoutePlanner(self._options) for nodes in routes}
        plans = {
            nodes: self._planners[nodes].plan(route, request, diagnose=False)
            for nodes, route in routes.items()
        }
        best, held = max(plans.values(), key=rank), plans.get(stay_on)
        if held and held.feasible and not beats(best, held, unless_gain):
            return held
        if diagnose and not best.feasible:
            return self._planners[best.nodes].plan(routes[best.nodes], request)
        return best

    def assess(self, plan: Plan, links: Mapping[str, Link]) -> Plan:
        route, predictor = self._predictor(plan)
        return predictor.assess(plan, [links[link.name] for link in route.links])

    def pin(self, plan: Plan, links: Mapping[str, Link]) -> None:
        """If the plan streams, simulate it on these values. ``assess`` then works from that run alone."""
        if streams(plan.steps):
            route, predictor = self._predictor(plan)
            predictor.pin([links[link.name] for link in route.links])

    def _predictor(self, plan: Plan) -> tuple[Route, Predictor]:
        """A stream's is kept apart, so that a look at the plan's alternatives does not cost it its run."""
        for kept in self._assessed.values():
            if kept[0] == plan.steps and kept[1].nodes == plan.nodes:
                return kept[1:]
        route = self._router.network.route(plan.nodes)
        predictor = Predictor(route, plan.steps, self._options)
        self._assessed[streams(plan.steps)] = (plan.steps, route, predictor)
        return route, predictor

    def frontier(self, links: Mapping[str, Link], nodes: Nodes = ()) -> tuple[Alternative, ...]:
        """Rate against fidelity on the route ``nodes``, by default the best one."""
        nodes = nodes or self.plan(links).nodes
        planner = self._planners.get(nodes) or RoutePlanner(self._options)
        return planner.frontier(self._router.network.route(nodes).with_values(links), self._request)

    def _candidates(self, links: Mapping[str, Link], stay_on: Nodes) -> list[Route]:
        if self._shortlist is None:
            return self._fixed
        routes = self._shortlist.routes(links) + ([self._router.network.route(stay_on)] if stay_on else [])
        self.links = self._shortlist.links | link_names(routes)
        return routes
