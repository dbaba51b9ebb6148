"""Planning one path request over its candidate routes."""

from collections.abc import Mapping

from apcd.core.frontier_cache import FrontierCache
from apcd.core.link import Link
from apcd.core.merit import beats, rank
from apcd.core.network import Route
from apcd.core.options import PlannerOptions
from apcd.core.plan import Alternative, Plan, Step
from apcd.core.predictor import Predictor
from apcd.core.request import PathRequest
from apcd.core.routing import Router, Shortlist, link_names

Nodes = tuple[str, ...]


class RoutedPlanner:
    """The best plan of the best route. A request that lists its nodes has one candidate."""

    def __init__(
        self, request: PathRequest, router: Router, options: PlannerOptions, cache: FrontierCache
    ) -> None:
        self._request = request
        self._router = router
        self._options = options
        self._cache = cache
        self._planned: dict[Nodes, tuple[Route, Plan]] = {}
        self._assessed: tuple[tuple[Step, ...], Route, Predictor] | None = None
        self._fixed = [router.network.route(request.nodes)] if request.nodes else []
        self._shortlist: Shortlist | None = None
        if request.source is not None and request.destination is not None:
            self._shortlist = Shortlist(router, request.source, request.destination, options.candidate_routes)
        self.links = link_names(self._fixed)

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""
        if self._shortlist:
            self._shortlist.forget()

    def plan(self, links: Mapping[str, Link], stay_on: Nodes = (), unless_gain: float = 0.0) -> Plan:
        """The best plan. The route ``stay_on`` is left only for one that is better by that fraction."""
        routes = {route.nodes: route.with_values(links) for route in self._candidates(links, stay_on)}
        plans = {nodes: self._plan_on(route) for nodes, route in routes.items()}
        self._planned = {nodes: (routes[nodes], plan) for nodes, plan in plans.items()}
        best = max(plans.values(), key=rank)
        held = plans.get(stay_on)
        return held if held and held.feasible and not beats(best, held, unless_gain) else best

    def assess(self, plan: Plan, links: Mapping[str, Link]) -> Plan:
        if self._assessed is None or self._assessed[0] is not plan.steps:
            route = self._router.network.route(plan.nodes)
            self._assessed = (plan.steps, route, Predictor(route, plan.steps, self._options))
        _, route, predictor = self._assessed
        return predictor.assess(plan, [links[link.name] for link in route.links])

    def frontier(self, links: Mapping[str, Link], nodes: Nodes = ()) -> tuple[Alternative, ...]:
        """Rate against fidelity on the route ``nodes``, by default the best one."""
        nodes = nodes or self.plan(links).nodes
        with self._cache.borrow(self._request.name, nodes) as planner:
            return planner.frontier(self._router.network.route(nodes).with_values(links), self._request)

    def _plan_on(self, route: Route) -> Plan:
        if (known := self._planned.get(route.nodes)) and known[0] == route:
            return known[1]
        with self._cache.borrow(self._request.name, route.nodes) as planner:
            return planner.plan(route, self._request)

    def _candidates(self, links: Mapping[str, Link], stay_on: Nodes) -> list[Route]:
        if self._shortlist is None:
            return self._fixed
        routes = self._shortlist.routes(links) + ([self._router.network.route(stay_on)] if stay_on else [])
        self.links = self._shortlist.links | link_names(routes)
        return routes
