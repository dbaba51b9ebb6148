"""Candidate routes between two nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import NamedTuple, cast

from apcd.core.network.link import Link
from apcd.core.network.topology import Network, Route
from apcd.core.routing.cheapest import cheapest_first
from apcd.core.routing.claims import claim_of
from apcd.protocol.plans.kinds import AnyPlan

Cost = Callable[[Link], float]

_SHORT_ATTEMPT_S = 1e-5  # A pair that comes sooner than this adds next to no cost.
_COST_PER_LOST_FIDELITY = 30.0  # 2% of noise costs about what halving the rate does, as one round would.
_NOISE_OF_NO_CONCERN = 0.02  # Without it, a clean link would be free however slow it is.
_ALPHA_STEPS = 4  # A few are enough for a guess, and this runs for every link.


def link_cost(link: Link) -> float:
    """An additive guess at how much a link slows a route, counting the purification that it will need.

    It only shortlists routes: the planner judges them.
    """
    ends = _ends(link)
    own = (
        0.5 * math.log1p(seconds / _SHORT_ATTEMPT_S) + _COST_PER_LOST_FIDELITY * noise
        for seconds, noise in _ways(link, ends)
    )
    return 0.5 + _lost(link) + min(own)


def bottleneck_cost(link: Link) -> float:
    """About the time to a clean pair. Links work at once, so many quick ones beat one slow one."""
    ways = _ways(link, _ends(link))
    return min(seconds * (noise + _NOISE_OF_NO_CONCERN) for seconds, noise in ways) / link.duty


def _lost(link: Link) -> float:
    """The chance of a swap and the duty multiply the whole route's rate."""
    return -math.log(min(link.duty, 1.0) * min(end.p_bsm for end in _ends(link)))


def _ends(link: Link) -> list[Link]:
    return [link.at(name) for name in link.nodes] if any(link.ends) else [link]


def _ways(link: Link, ends: list[Link]) -> Iterator[tuple[float, float]]:
    """The time and the noise of a usable pair, for a few values of ``alpha`` if the link has it."""
    gates = 2.0 * sum(end.p1 + end.p2 + end.p_meas for end in ends) / len(ends)
    decay_hz = sum(1.0 / end.t2_s for end in ends) / len(ends)
    for node in filter(None, link.ends):
        decay_hz += 0.5 / (node.memory_attempts * link.attempt_time_s)
    alphas: list[float | None] = [None]
    if link.alpha:
        least, most = link.alpha
        alphas = [least * (most / least) ** (step / _ALPHA_STEPS) for step in range(_ALPHA_STEPS + 1)]
    for alpha in alphas:
        success, fidelity = link.success_at(alpha), link.state[0]
        seconds = wait_s = link.attempt_time_s / success
        if alpha:
            intended = 2.0 * alpha * (1.0 - alpha) * link.transmission / success
            if link.phase_locked:
                fidelity *= intended
            else:  # Only EPL makes use of it: two intended heralds, and then an even chance.
                seconds, fidelity = 4.0 * seconds / intended**2, fidelity**2
        werner = max((4.0 * fidelity - 1.0) / 3.0, 1e-3)
        yield seconds, gates - math.log(werner) + min(wait_s * decay_hz, 10.0)


class _Hop(NamedTuple):
    """As much of a plan on one link as a claim needs."""

    links: tuple[str]
    nodes: tuple[str, str]
    arms: tuple[()] = ()


class Router:
    """Finds routes in one topology. Threads may share it."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._costs: defaultdict[Cost, dict[str, tuple[Link, float]]] = defaultdict(dict)
        """Each link's last cost, with the values that it was for."""
        links = network.links
        self.least_claim = cache(
            lambda name: claim_of(cast(AnyPlan, _Hop((name,), links[name].nodes)), links)
        )
        """What any plan needs that uses the named link."""

    def cost(self, link: Link, cost: Cost) -> float:
        last = (known := self._costs[cost]).get(link.name)
        if last is None or last[0] is not link:
            last = known[link.name] = (link, cost(link))
        return last[1]

    def guess(self, route: Route) -> float:
        """The logarithm of a route's rate, but for a constant. On grids it is off by 0.1 as a rule."""
        seconds = sum([self.cost(link, bottleneck_cost) * link.duty for link in route.links])
        return -math.log(seconds) - sum([self.cost(link, _lost) for link in route.links])

    def candidates(
        self,
        source: str,
        destination: str,
        links: Mapping[str, Link],
        count: int,
        *,
        avoid_down: bool,
        cost: Cost = link_cost,
        factor: Callable[[str], float] = lambda _: 1.0,
    ) -> list[Route]:
        """Up to ``count`` routes without loops, the cheapest on these values first.

        They pass a node that cannot swap only if all routes do, and ``avoid_down`` is off.
        ``factor`` multiplies the cost of a named link.
        """
        ends = (source, destination)

        @cache
        def edges(node: str) -> list[tuple[str, float]]:
            return [
                (other, self.cost(link, cost) * factor(link.name))
                for other, configured in self.network.neighbours[node].items()
                if (link := links[configured.name]).is_usable or not avoid_down
            ]

        def past_nodes_that_swap(node: str) -> list[tuple[str, float]]:
            table = self.network.nodes.get(node)
            return edges(node) if table is None or table.can_swap or node in ends else []

        for usable in (past_nodes_that_swap,) if avoid_down else (past_nodes_that_swap, edges):
            if found := list(islice(cheapest_first(usable, source, destination), count)):
                return [self.network.route(nodes) for nodes in found]
        return []


def link_names(routes: Iterable[Route]) -> frozenset[str]:
    return frozenset(link.name for route in routes for link in route.links)
