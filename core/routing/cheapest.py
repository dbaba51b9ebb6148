"""The cheapest walks without loops through a graph, by Yen's algorithm.

NetworkX and SciPy have it too, but are slower on a large mesh, as they search anew for every
detour. Here the first search stops at its goal, and guides all the others (A*).
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from heapq import heappop, heappush

Nodes = tuple[str, ...]
Edges = Callable[[str], Iterable[tuple[str, float]]]
"""A node's neighbours, each with the cost of going there. Costs are the same both ways."""

_Walk = tuple[tuple[str, float], ...]
"""Nodes, each with the cost so far."""


def cheapest_first(edges: Edges, source: str, destination: str) -> Iterator[Nodes]:
    back, left = _search(edges, ((destination, 0.0),), source, (), lambda _: 0.0)
    if not back:
        return
    reach = left[source]  # No node that was not reached is nearer than this.
    waiting = [(reach, tuple((node, reach - cost) for node, cost in reversed(back)), 0)]
    taken: dict[Nodes, set[str]] = {}
    while waiting:
        _, walk, branched = heappop(waiting)
        nodes = tuple(node for node, _ in walk)
        yield nodes
        # Detours from before its own branch were found with the walk that it branched from.
        for place in range(branched, len(walk) - 1):
            barred = taken.setdefault(nodes[: place + 1], set())
            barred.add(nodes[place + 1])
            detour, _ = _search(edges, walk[: place + 1], destination, barred, lambda n: left.get(n, reach))
            if detour:
                heappush(waiting, (detour[-1][1], detour, place))


def _search(
    edges: Edges, start: _Walk, goal: str, barred: Collection[str], at_least: Callable[[str], float]
) -> tuple[_Walk, dict[str, float]]:
    """The cheapest way on from ``start`` whose next node is not barred, and the costs of the nodes passed."""
    first, passed = start[-1][0], dict(start)
    before: dict[str, str] = {}
    best: dict[str, float] = {}
    heap: list[tuple[float, str]] = []
    node = first
    while node != goal:
        for other, cost in edges(node):
            cost += passed[node]
            if (
                other not in passed
                and cost < best.get(other, math.inf)
                and (node != first or other not in barred)
            ):
                best[other], before[other] = cost, node
                heappush(heap, (cost + at_least(other), other))
        while node in passed:
            if not heap:
                return (), passed
            node = heappop(heap)[1]
        passed[node] = best[node]
    onward = []
    while node != first:
        onward.append((node, passed[node]))
        node = before[node]
    return (*start, *reversed(onward)), passed
