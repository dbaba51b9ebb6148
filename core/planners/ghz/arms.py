"""The candidate routes from the hub to its leaves, and the plans that each offers."""

import math
from collections.abc import Mapping, Sequence

from msgspec import structs

from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.routing.router import Router
from apcd.core.routing.shortlist import Shortlist
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Alternative, Plan

_Key = tuple[tuple[str, ...], tuple[int | None, ...], int | None]

_COARSE_WIDTH = 24  # Under half of a short path's bins, whose square sets the time.
_LONGEST_COARSE_ARM = 3  # Longer arms have fewer bins anyway, so there is less to save.


class ArmPlanner:
    """Keeps a path planner for each arm, so that only arms whose links changed are searched again."""

    def __init__(self, request: GHZRequest, router: Router, options: PlannerOptions) -> None:
        request.check_against(router.network)
        self._options = options
        self._name, self._fixed = request.name, request.arm_target_fidelity
        even_part = request.target_fidelity ** (1.0 / len(request.leaves))
        self._target = even_part if self._fixed is None else self._fixed
        self.shortlists = [
            Shortlist(router, request.hub, leaf, options.candidate_routes) for leaf in request.leaves
        ]
        self._planners: dict[_Key, OneAtATimePlanner] = {}
        self._idle: dict[_Key, OneAtATimePlanner] = {}

    def candidates(self, links: Mapping[str, Link]) -> list[list[Route]]:
        """Start a new search with each leaf's routes. Leaves with the least choice come first."""
        self._idle, self._planners = self._planners, {}
        shortlisted = sorted((shortlist.routes(links) for shortlist in self.shortlists), key=len)
        return [[route.with_values(links) for route in routes] for routes in shortlisted]

    def alone(self, route: Route) -> tuple[float, float]:
        """By how much the arm misses an even part of the target, and its time per pair."""
        predicted = self._plan(route).predicted
        seconds = 1.0 / predicted.rate_hz if predicted.rate_hz else math.inf
        return max(self._target - predicted.fidelity, 0.0), seconds

    def frontier(self, route: Route, free: Mapping[str, int], *, coarse: bool) -> Sequence[Alternative]:
        """The arm's options within the ``free`` qubits, fastest first."""
        if self._options.model != "paper":
            links = [link.unchecked({"memory_qubits": max(free[link.name], 1)}) for link in route.links]
            route = Route(route.nodes, tuple(links))
        width = _COARSE_WIDTH if coarse and len(route.links) <= _LONGEST_COARSE_ARM else None
        if self._fixed is None and (
            found := self._planner(route, width).frontier(route, self._request(route))
        ):
            return found
        plan = self._plan(route)
        return [Alternative(plan.steps, plan.predicted)]

    def _plan(self, route: Route) -> Plan:
        return self._planner(route).plan(route, self._request(route), diagnose=False)

    def _request(self, route: Route) -> PathRequest:
        return PathRequest(name=self._name, nodes=route.nodes, target_fidelity=self._target)

    def _planner(self, route: Route, width: int | None = None) -> OneAtATimePlanner:
        qubits = tuple(part.memory_qubits for link in route.links for part in (link, *link.ends) if part)
        key = (route.nodes, qubits, width)
        if key not in self._planners:
            options = structs.replace(self._options, frontier_width=width) if width else self._options
            self._planners[key] = self._idle.pop(key) if key in self._idle else OneAtATimePlanner(options)
        return self._planners[key]
