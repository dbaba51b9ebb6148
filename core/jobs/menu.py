"""The plans that jobs between two nodes choose from, and what each would take for a job."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import structs

from apcd.core.jobs.durations import Duration
from apcd.core.models.grid.model import GridModel
from apcd.core.models.model import Links
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.resource import load_of
from apcd.core.network.topology import Network, Route
from apcd.core.physics.hardware import End, after_holding, end_of, idealised
from apcd.core.routing.claims import resource_parts
from apcd.core.routing.router import Router, link_cost
from apcd.core.routing.shortlist import Shortlist
from apcd.core.search.route import RoutePlanner
from apcd.protocol.plans.plan import Alternative, Plan, Turns
from apcd.protocol.wire.jobs import JobRequest

_FINEST_TARGET = 0.99  # The search tells plans apart down to a tenth of its target's error.
_MOVED_COST = 0.1  # About a fifth of a link's rate, or 0.003 of its fidelity.
_MIXED = 0.25  # The fidelity that ageing ends at.
_HELD_DEVIATIONS, _HELD_IN_TIME = 1.0, 0.84  # The first pair is to outlast the others this often.


class Option(NamedTuple):
    plan: Plan
    route: Route
    ends: tuple[End, ...]
    ages_s: tuple[float, float]
    unaged: float
    """The fidelity of a pair that never had to wait."""
    most_held: int
    """How many of its pairs the two ends can hold at once."""
    claim: frozenset[str]
    """Its links, their resources, and the nodes that it needs whole."""
    whole_nodes: tuple[str, ...]
    """Those that are not on its route only pause, so that a resource is free."""
    windows: tuple[Turns, ...] = ()
    """When its links calibrate."""

    def rated(self, request: JobRequest, doubt: float) -> tuple[float, Duration | None]:
        """The mean fidelity of the job's worst pair, and the job's time if that meets the floor."""
        one, fidelity = Duration.of_pair(self.plan.predicted, doubt), self.plan.predicted.fidelity
        part = self._passing(fidelity, request.fidelity)
        if request.together and request.pairs > 1:
            part *= (stored := math.prod(end.store_success for end in self.ends))
            for _ in range(2):  # Pairs that age too much are made again, and then the others wait longer.
                held_s = one.until(request.pairs - 1, part).at_most_s(_HELD_DEVIATIONS)
                fidelity = self._after_holding(held_s)
                part = stored * _HELD_IN_TIME * self._passing(fidelity, request.fidelity)
        return fidelity, one.until(request.pairs, part) if fidelity >= request.fidelity else None

    def _passing(self, mean: float, floor: float) -> float:
        """At least this part of the pairs meets a floor that their mean meets.

        Pairs differ by how long they waited. No plan's waits have a longer tail than one exponential wait.
        """
        own = self.plan.predicted.fidelity
        if floor <= _MIXED or self.unaged <= own or own <= _MIXED:
            return 1.0
        usual = (self.unaged - own) / (own - _MIXED)
        return 1.0 - 0.5 * math.exp(-math.log((max(mean, floor) - _MIXED) / (floor - _MIXED)) / usual)

    def _after_holding(self, seconds: float) -> float:
        """The ends store it, and go on attempting."""
        state = self.plan.predicted.bell
        for end in (0, -1):
            attempts = seconds / self.route.links[end].attempt_time_s
            state = after_holding(state, self.ends[end], seconds, attempts, self.ages_s[end] / seconds)
        return state[0]


class Menu(NamedTuple):
    options: tuple[Option, ...]
    obstacle: str | None
    """Why there are none."""
    links: Mapping[str, Link]
    """Those that can change it, as they were."""

    def is_outdated(self, links: Links) -> bool:
        return any(
            (now := links[name]) is not then
            and (now.is_usable != then.is_usable or abs(link_cost(now) - link_cost(then)) > _MOVED_COST)
            for name, then in self.links.items()
        )


def search_menu(
    router: Router, options: PlannerOptions, links: Links, whole: set[str], asker: str, partner: str
) -> Menu:
    """The frontiers of the candidate routes. Any thread can run it."""
    # Nodes run real circuits whichever model plans, and a stream is slow to give its first pair.
    options = structs.replace(options, model="operational", streaming=False)
    request = PathRequest(name="job", source=asker, destination=partner, target_fidelity=_FINEST_TARGET)
    shortlist, found, obstacle = Shortlist(router, asker, partner, options.candidate_routes), [], None
    for route in (each.with_values(links) for each in shortlist.routes(links)):
        planner = RoutePlanner(options)
        best = planner.plan(route, request, diagnose=False)
        obstacle, own = best.reason, _needed_whole(route, router.network, whole)
        ends = tuple(end_of(route.links[end], route.nodes[end], options) for end in (0, -1))
        claim = frozenset((*route.by_name, *map(whole_node, own), *resource_parts(load_of(route.links))))
        for each in (*planner.frontier(route, request), Alternative(best.steps, best.predicted)):
            if each.predicted.rate_hz:
                plan = structs.replace(best, **structs.asdict(each), feasible=True, reason=None)
                model = GridModel(route, route.tree(each.steps), options)
                unaged = model.fidelity_on(idealised(table := model.table(route.links), memory=True))
                most_held = min(_room(route, end, model.tree.node_needs) for end in (0, -1))
                found.append(Option(plan, route, ends, model.ages_s(table), unaged, most_held, claim, own))
    return Menu(tuple(found), None if found else obstacle, {name: links[name] for name in shortlist.links})


def _needed_whole(route: Route, network: Network, whole: set[str]) -> tuple[str, ...]:
    """A link attempts only while both ends ask, so one end will do of each that shares a resource with it."""
    own = dict.fromkeys(node for node in route.nodes if node in whole)
    for link in (link for name, _ in load_of(route.links) for link in network.sharers[name]):
        if link.name not in route.by_name and own.keys().isdisjoint(link.nodes):
            own[max(link.nodes, key=route.nodes.__contains__)] = None
    return tuple(own)


def whole_node(name: str) -> str:
    """Its name in a claim. No link has a slash in its name."""
    return f"{name}/"


def _room(route: Route, end: int, needs: Mapping[str, tuple[int, int]]) -> int:
    name, link = route.nodes[end], route.links[end]
    node, qubits = link.node(name), link.memory_qubits
    if node and node.memory_qubits is not None:
        qubits = min(qubits, node.memory_qubits)
    return max(qubits - needs[name][1], 0) + 1
