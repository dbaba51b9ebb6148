"""Candidate routes between two nodes."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import islice
from typing import Any

from apcd.core.network.link import Link
from apcd.core.network.topology import Network, Route

_SHORT_ATTEMPT_S = 1e-5
_COST_PER_LOST_FIDELITY = 30.0
_NOISE_OF_NO_CONCERN = 0.02


def link_cost(link: Link) -> float:
    """An additive guess at how much a link slows a route, counting the purification that it will need.

    It only shortlists routes: the planner judges them.
    """
    slowness = 0.5 * math.log1p(link.raw_pair_s / _SHORT_ATTEMPT_S) - math.log(link.p_bsm)
    return 0.5 + slowness + _COST_PER_LOST_FIDELITY * _noise(link)


def bottleneck_cost(link: Link) -> float:
    """About the time to a clean pair. Links work at once, so many quick ones beat one slow one."""
    return link.raw_pair_s * (_noise(link) + _NOISE_OF_NO_CONCERN)


def _noise(link: Link) -> float:
    werner = max((4.0 * link.state[0] - 1.0) / 3.0, 1e-3)
    return (
        -math.log(werner) + 2.0 * (link.p1 + link.p2 + link.p_meas) + min(link.raw_pair_s / link.t2_s, 10.0)
    )


class Router:
    """Finds routes in one topology. Threads may share it."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _graph(self) -> Any:
        import networkx  # A fifth of a second and 20 MB that configs with fixed routes never need.

        return networkx.Graph((*link.nodes, {"name": name}) for name, link in self.network.links.items())

    def candidates(
        self,
        source: str,
        destination: str,
        links: Mapping[str, Link],
        count: int,
        *,
        avoid_down: bool,
        cost: Callable[[Link], float] = link_cost,
    ) -> list[Route]:
        """Up to ``count`` routes without loops, the cheapest on these values first."""
        import networkx

        costs: dict[str, float | None] = {}

        def weight(_a: str, _b: str, edge: dict[str, str]) -> float | None:
            name = edge["name"]
            if name not in costs:
                costs[name] = None if avoid_down and not links[name].up else cost(links[name])
            return costs[name]

        paths = networkx.shortest_simple_paths(self._graph, source, destination, weight=weight)
        try:
            return [self.network.route(nodes) for nodes in islice(paths, count)]
        except networkx.NetworkXNoPath:
            return []


def link_names(routes: Iterable[Route]) -> frozenset[str]:
    return frozenset(link.name for route in routes for link in route.links)
