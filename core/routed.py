"""Planning one path request over its candidate routes."""

from collections.abc import Iterable, Mapping

from apcd.core.link import Link
from apcd.core.merit import beats, rank
from apcd.core.network import Route
from apcd.core.options import PlannerOptions
from apcd.core.plan import Alternative, Plan, Step
from apcd.core.planner import PathPlanner
from apcd.core.predictor import Predictor
from apcd.core.request import PathRequest
from apcd.core.routing import Router, link_cost

Nodes = tuple[str, ...]

_SURVEY_AT_COST_CHANGE = 0.2


class RoutedPlanner:
    """The best plan of the best route. A request that lists its nodes has one candidate."""

    def __init__(self, request: PathRequest, router: Router, options: PlannerOptions) -> None:
        self._request = request
        self._router = router
        self._options = options
        self._routes: list[Route] = []
        self._surveyed: dict[str, Link] = {}
        self._planners: dict[Nodes, PathPlanner] = {}
        self._assessed: tuple[tuple[Step, ...], Route, Predictor] | None = None
        self.links: frozenset[str] = frozenset()
        """The links of every route that has been a candidate: one that recovers must be noticed."""
        if request.nodes is not None:
            self._routes = [router.network.route(request.nodes)]
            self.links = _names(self._routes)

    def inherit(self, previous: "RoutedPlanner") -> None:
        """Take over the frontiers of an earlier version of the request."""
        if previous._router is self._router and previous._options == self._options:
            self._planners = previous._planners

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""
        self._surveyed = {}

    def plan(self, links: Mapping[str, Link], stay_on: Nodes = (), unless_gain: float = 0.0) -> Plan:
        """The best plan. The route ``stay_on`` is left only for one that is better by that fraction."""
        routes = {route.nodes: route for route in self._candidates(links)}
        if stay_on and stay_on not in routes:
            routes[stay_on] = self._router.network.route(stay_on)
            self.links |= _names([routes[stay_on]])
        self._planners = {nodes: self._planners.get(nodes) or PathPlanner(self._options) for nodes in routes}
        plans = {
            nodes: self._planners[nodes].plan(route.with_values(links), self._request)
            for nodes, route in routes.items()
        }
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
        planner = self._planners.get(nodes) or PathPlanner(self._options)
        return planner.frontier(self._router.network.route(nodes).with_values(links), self._request)

    def _candidates(self, links: Mapping[str, Link]) -> list[Route]:
        source, destination = self._request.source, self._request.destination
        if source is not None and destination is not None and self._survey_is_old(links):
            self._survey(source, destination, links)
        return self._routes

    def _survey_is_old(self, links: Mapping[str, Link]) -> bool:
        return not self._surveyed or any(
            links[name] is not then and _differs_for_routing(then, links[name])
            for name, then in self._surveyed.items()
        )

    def _survey(self, source: str, destination: str, links: Mapping[str, Link]) -> None:
        count = self._options.candidate_routes
        self._routes = self._router.candidates(source, destination, links, count, avoid_down=False)
        watched = _names(self._routes)
        if not all(links[name].up for name in watched):
            detours = self._router.candidates(source, destination, links, count, avoid_down=True)
            self._routes = detours or self._routes[:1]
            # Any link that returns may open a better detour.
            watched |= _names(detours) | {name for name, link in links.items() if not link.up}
        self.links |= watched
        self._surveyed = {name: links[name] for name in self.links}


def _names(routes: Iterable[Route]) -> frozenset[str]:
    return frozenset(link.name for route in routes for link in route.links)


def _differs_for_routing(then: Link, now: Link) -> bool:
    return then.up != now.up or abs(link_cost(now) / link_cost(then) - 1.0) > _SURVEY_AT_COST_CHANGE
