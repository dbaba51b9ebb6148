"""A request's candidate routes, found again when one of their links changes much."""

import math
from collections.abc import Mapping
from functools import partial

from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.core.routing.router import Router, bottleneck_cost, link_cost, link_names

_COST_CHANGE = 1.2  # A smaller factor surveys on noise, and a larger one keeps a poor route.
_WORTH_A_SECOND_LIST = 0.7  # Only a clearly quicker route pays for the planning of more routes.


class Shortlist:
    """The ``count`` cheapest routes, and with ``also_quick`` as many that avoid slow links."""

    def __init__(
        self, router: Router, source: str, destination: str, count: int, *, also_quick: bool = True
    ) -> None:
        self._cheapest = partial(router.candidates, source, destination, count=count)
        self._count, self._also_quick = count, also_quick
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
        search = partial(self._search, links)
        down = {name for name, link in links.items() if not link.is_usable}
        usual, self._routes = self._routes, search(avoid_down=True)
        if down and down.isdisjoint(link_names(usual)):
            usual = search(avoid_down=False)
        if down.isdisjoint(link_names(usual)):
            down.clear()  # Only where a route is blocked can a link that returns open a better one.
        self._routes = self._routes or self._cheapest(links, count=1, avoid_down=False)
        costs = {name: link_cost(links[name]) for name in link_names(self._routes)}
        for name, best in self._best_cost.items():
            if name in costs:
                costs[name] = min(costs[name], best)
            elif link_cost(links[name]) > best * math.sqrt(_COST_CHANGE):
                costs[name] = best
        self._best_cost = costs
        self.links = frozenset(costs).union(down)
        self._surveyed = {name: links[name] for name in self.links}

    def _search(self, links: Mapping[str, Link], *, avoid_down: bool) -> list[Route]:
        routes = self._cheapest(links, avoid_down=avoid_down)
        if self._also_quick and len(routes) == self._count:  # Otherwise there are no others.
            quickest = partial(self._cheapest, links, avoid_down=avoid_down, cost=bottleneck_cost)
            least, *listed = (_bottleneck(route, links) for route in (*quickest(count=1), *routes))
            if least < _WORTH_A_SECOND_LIST * max(listed):
                routes += quickest()
        return list({route.nodes: route for route in routes}.values())


def _bottleneck(route: Route, links: Mapping[str, Link]) -> float:
    return sum(map(bottleneck_cost, route.with_values(links).links))


def _changed_much(then: Link, now: Link) -> bool:
    if then is now:
        return False
    return (
        then.is_usable != now.is_usable
        or not 1.0 / _COST_CHANGE < link_cost(now) / link_cost(then) < _COST_CHANGE
    )
