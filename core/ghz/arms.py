"""The routes from the hub to its leaves, and the plans that each offers."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec import structs

from apcd.core.ghz.layout import free_qubits
from apcd.core.ghz.request import GHZRequest
from apcd.core.link import Link
from apcd.core.network import Route
from apcd.core.options import PlannerOptions
from apcd.core.plan import Alternative, Plan
from apcd.core.planner import PathPlanner
from apcd.core.request import PathRequest
from apcd.core.routing import Router, Shortlist
from apcd.core.steps import memory_needed

_Key = tuple[tuple[str, ...], tuple[int, ...], int | None]

_COARSE_WIDTH = 24
_LONGEST_COARSE_ARM = 3  # The path planner is narrower than that anyway on longer ones.


class ArmPlanner:
    """Keeps a path planner for each arm, so that only arms whose links changed are searched again."""

    def __init__(self, request: GHZRequest, router: Router, options: PlannerOptions) -> None:
        request.check_against(router.network)
        self._options = options
        self._fixed = request.arm_target_fidelity is not None
        self._name = request.name
        self._target = request.target_fidelity ** (1.0 / len(request.leaves))
        if request.arm_target_fidelity is not None:
            self._target = request.arm_target_fidelity
        self.shortlists = [
            Shortlist(router, request.hub, leaf, options.candidate_routes) for leaf in request.leaves
        ]
        self._planners: dict[_Key, PathPlanner] = {}
        self._idle: dict[_Key, PathPlanner] = {}

    def routes(self, links: Mapping[str, Link]) -> list[Route]:
        """Start a new search with a route for each leaf.

        Long arms come first: where arms take turns, those need the most memory and should wait the least.
        """
        self._idle, self._planners = self._planners, {}
        chosen: list[Route] = []
        busy_s: defaultdict[str, float] = defaultdict(float)
        shortlisted = sorted((shortlist.routes(links) for shortlist in self.shortlists), key=len)
        contested = len(shortlisted[-1]) > 1
        for candidates in shortlisted:
            routes = [route.with_values(links) for route in candidates]
            route = self._quickest(routes, chosen, busy_s) if len(routes) > 1 else routes[0]
            chosen.append(route)
            if contested:
                seconds = _seconds_per_pair(self._plan(route))
                for link in route.links:
                    busy_s[link.name] += seconds
        return sorted(chosen, key=lambda route: -len(route.links))

    def frontier(
        self, route: Route, free: Mapping[str, int], known: Sequence[Alternative] = (), *, coarse: bool
    ) -> Sequence[Alternative]:
        """The arm's options within the ``free`` qubits, fastest first. ``known`` are those with more."""
        if self._options.model == "paper":
            return known or self._search(route, coarse)
        if fitting := [option for option in known if _fits(route, option, free)]:
            return fitting
        links = [structs.replace(link, memory_qubits=max(free[link.name], 1)) for link in route.links]
        return self._search(Route(route.nodes, tuple(links)), coarse)

    def _search(self, route: Route, coarse: bool) -> Sequence[Alternative]:
        width = _COARSE_WIDTH if coarse and len(route.links) <= _LONGEST_COARSE_ARM else None
        if not self._fixed and (found := self._planner(route, width).frontier(route, self._request(route))):
            return found
        plan = self._plan(route)
        return [Alternative(plan.steps, plan.predicted)]

    def _quickest(self, routes: list[Route], chosen: list[Route], busy_s: Mapping[str, float]) -> Route:
        """The route that is done first, counting the turns of the arms that already use its links."""
        best, best_score = routes[0], (True, math.inf, math.inf)
        for route in routes:
            queue_s = max(busy_s[link.name] for link in route.links)
            least_s = queue_s + max(link.attempt_time_s / link.attempt_success for link in route.links)
            if (False, 0.0, least_s) >= best_score:
                continue
            plan = self._plan(route)
            crowded = min(free_qubits([*chosen, route], holding_state=False)[-1].values()) < 1
            shortfall = max(self._target - plan.predicted.fidelity, 0.0)
            score = (crowded and self._options.model != "paper", shortfall, queue_s + _seconds_per_pair(plan))
            if score < best_score:
                best, best_score = route, score
        return best

    def _plan(self, route: Route) -> Plan:
        return self._planner(route).plan(route, self._request(route), diagnose=False)

    def _request(self, route: Route) -> PathRequest:
        return PathRequest(name=self._name, nodes=route.nodes, target_fidelity=self._target)

    def _planner(self, route: Route, width: int | None = None) -> PathPlanner:
        key = (route.nodes, tuple(link.memory_qubits for link in route.links), width)
        if key not in self._planners:
            options = structs.replace(self._options, frontier_width=width) if width else self._options
            self._planners[key] = self._idle.pop(key) if key in self._idle else PathPlanner(options)
        return self._planners[key]


def _fits(route: Route, option: Alternative, free: Mapping[str, int]) -> bool:
    return all(qubits <= free[name] for name, qubits in memory_needed(route, option.steps).items())


def _seconds_per_pair(plan: Plan) -> float:
    return 1.0 / plan.predicted.rate_hz if plan.predicted.rate_hz else math.inf
