"""Candidate routes between two nodes."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import islice
from typing import Any

from apcd.core.link import Link
from apcd.core.network import Network, Route

_SHORT_ATTEMPT_S = 1e-5
_COST_PER_LOST_FIDELITY = 30.0
_COST_CHANGE = 1.2


def link_cost(link: Link) -> float:
    """An additive guess at how much a link slows a route, counting the purification that it will need.

    It only shortlists routes: the planner judges them.
    """
    werner = max((4.0 * link.state[0] - 1.0) / 3.0, 1e-3)
    noise = -math.log(werner) + 2.0 * (link.p1 + link.p2 + link.p_meas)
    wait_s = link.attempt_time_s / link.attempt_success
    decay = min(wait_s / link.t2_s, 10.0)
    slowness = 0.5 * math.log1p(wait_s / _SHORT_ATTEMPT_S) - math.log(link.p_bsm)
    return 0.5 + slowness + _COST_PER_LOST_FIDELITY * (noise + decay)


class Router:
    """Finds routes in one topology. Threads may share it."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _graph(self) -> Any:
        import networkx  # A fifth of a second and 20 MB that configs with fixed routes never need.

        return networkx.Graph((*link.nodes, {"name": name}) for name, link in self.network.links.items())

    def candidates(
        self, source: str, destination: str, links: Mapping[str, Link], count: int, *, avoid_down: bool
    ) -> list[Route]:
        """Up to ``count`` routes without loops, the cheapest on these values first."""
        import networkx

        costs: dict[str, float | None] = {}

        def cost(_a: str, _b: str, edge: dict[str, str]) -> float | None:
            name = edge["name"]
            if name not in costs:
                costs[name] = None if avoid_down and not links[name].up else link_cost(links[name])
            return costs[name]

        paths = networkx.shortest_simple_paths(self._graph, source, destination, weight=cost)
        try:
            return [self.network.route(nodes) for nodes in islice(paths, count)]
        except networkx.NetworkXNoPath:
            return []


class Shortlist:
    """The candidate routes between two nodes, found again when one of their links changes much."""

    def __init__(self, router: Router, source: str, destination: str, count: int) -> None:
        self._router, self._source, self._destination, self._count = router, source, destination, count
        self._routes: list[Route] = []
        self._surveyed: dict[str, Link] = {}
        self._best_cost: dict[str, float] = {}
        self.links: frozenset[str] = frozenset()
        """The candidates' links, and those whose recovery would bring a route back."""

    def forget(self) -> None:
        """Look at the whole network again next time."""
        self._routes = []

    def routes(self, links: Mapping[str, Link]) -> list[Route]:
        """Routes whose links are all up, or else the one route that would be cheapest if they were."""
        if not self._routes or any(_changed_much(then, links[name]) for name, then in self._surveyed.items()):
            self._survey(links)
        return self._routes

    def _survey(self, links: Mapping[str, Link]) -> None:
        search = partial(self._router.candidates, self._source, self._destination, links, self._count)
        down = {name for name, link in links.items() if not link.up}
        usual, self._routes = self._routes, search(avoid_down=True)
        if down and down.isdisjoint(link_names(usual)):
            usual = search(avoid_down=False)
        if down.isdisjoint(link_names(usual)):
            down.clear()  # Only where a route is blocked can a link that returns open a better one.
        self._routes = self._routes or search(avoid_down=False)[:1]
        costs = {name: link_cost(links[name]) for name in link_names(self._routes)}
        for name, best in self._best_cost.items():
            if name in costs:
                costs[name] = min(costs[name], best)
            elif link_cost(links[name]) > best * math.sqrt(_COST_CHANGE):
                costs[name] = best
        self._best_cost = costs
        self.links = frozenset(costs).union(down)
        self._surveyed = {name: links[name] for name in self.links}


def link_names(routes: Iterable[Route]) -> frozenset[str]:
    return frozenset(link.name for route in routes for link in route.links)


def _changed_much(then: Link, now: Link) -> bool:
    if then is now:
        return False
    return then.up != now.up or not 1.0 / _COST_CHANGE < link_cost(now) / link_cost(then) < _COST_CHANGE
