"""Choosing a route for each leaf, by planning whole stars.

No arm can be judged alone: a noisy but quick one is right if the others make up for it. So three guesses are
planned, and then the best of them with one route changed at a time, as far as a budget allows.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import cycle

from apcd.core.models.ghz.layout import crowded_node, free_qubits
from apcd.core.network.topology import Route
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.ghz import GHZPlan

Picks = tuple[int, ...]
"""For each leaf, an index into its candidates."""
Guess = Callable[[Route], tuple[float, float]]
"""By how much an arm misses its part of the target, and its time."""

_STARS_TIMES_LEAVES_SQUARED = 200  # The budget: 22 stars of three leaves, and only the guesses from ten.


class RouteSearch:
    """``candidates`` holds each leaf's routes, cheapest first."""

    def __init__(
        self,
        candidates: Sequence[Sequence[Route]],
        plan_on: Callable[[list[Route]], GHZPlan],
        *,
        respect_memory: bool,
    ) -> None:
        self._candidates, self._plan_on, self._respect_memory = candidates, plan_on, respect_memory
        self._plans: dict[Picks, GHZPlan] = {}

    def best(self, alone: Guess) -> GHZPlan:
        leaves = len(self._candidates)
        moves = [(leaf, pick) for leaf, routes in enumerate(self._candidates) for pick in range(len(routes))]
        if len(moves) == leaves:
            return self._plan_on(self._routes((0,) * leaves))
        leader = self._one_by_one(alone)
        self._plans[leader] = self._plan_on(self._routes(leader))
        for picks in ((0,) * leaves, self._one_by_one(lambda route: (0.0, _least_s(route)))):
            leader = self._better(leader, picks)
        in_vain = 0
        for leaf, pick in cycle(moves):
            if in_vain == len(moves) or len(self._plans) * leaves**2 >= _STARS_TIMES_LEAVES_SQUARED:
                break
            before, leader = leader, self._better(leader, (*leader[:leaf], pick, *leader[leaf + 1 :]))
            in_vain = in_vain + 1 if leader == before else 0
        return self._plans[leader]

    def _routes(self, picks: Picks) -> list[Route]:
        """Long arms first: where arms take turns, those need the most memory and should wait the least."""
        routes = [each[pick] for each, pick in zip(self._candidates, picks, strict=True)]
        return sorted(routes, key=lambda route: -len(route.links))

    def _better(self, leader: Picks, rival: Picks) -> Picks:
        routes, to_beat = self._routes(rival), self._plans[leader]
        too_slow = to_beat.predicted.goodput_hz * max(map(_least_s, routes)) >= 1.0
        if rival in self._plans or too_slow or self._is_crowded(routes):
            return leader
        self._plans[rival] = self._plan_on(routes)
        return rival if rank(self._plans[rival]) > rank(to_beat) else leader

    def _one_by_one(self, guess: Guess) -> Picks:
        """Each leaf takes the route that is done first, counting the turns of earlier arms on its links."""
        picks: list[int] = []
        chosen: list[Route] = []
        busy_s: defaultdict[str, float] = defaultdict(float)
        for routes in self._candidates:
            pick, best_score = 0, (True, math.inf, math.inf)
            for index, route in enumerate(routes):
                queue_s = max(busy_s[link.name] for link in route.links)
                if (False, 0.0, queue_s + _least_s(route)) >= best_score:
                    continue
                shortfall, seconds = guess(route)
                if (score := (self._is_crowded([*chosen, route]), shortfall, queue_s + seconds)) < best_score:
                    pick, best_score = index, score
            picks.append(pick)
            chosen.append(routes[pick])
            _, seconds = guess(routes[pick])
            for link in routes[pick].links:
                busy_s[link.name] += seconds
        return tuple(picks)

    def _is_crowded(self, routes: Sequence[Route]) -> bool:
        return self._respect_memory and (
            any(min(free.values()) < 1 for free in free_qubits(routes)) or crowded_node(routes) is not None
        )


def _least_s(route: Route) -> float:
    return max(link.attempt_time_s / link.success_at(link.alpha and link.alpha[1]) for link in route.links)
