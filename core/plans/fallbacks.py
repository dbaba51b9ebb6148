"""The hardware on which plans cannot stream or use several modes, and the words that tell a user so."""

import math
from collections.abc import Container, Iterable, Iterator

from apcd.core.network.link import Link
from apcd.core.network.node import STORAGE_KEYS
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route

MAX_STREAM_LINKS = 32


def most_modes(link: Link) -> int:
    """Plans do not count what attempts in several modes do to a waiting qubit."""
    return 1 if any(end and end.memory_attempts < math.inf for end in link.ends) else link.modes


def streaming_obstacle(route: Route) -> str | None:
    """What keeps any plan from streaming on the route, in words."""
    if len(route.links) > MAX_STREAM_LINKS:
        return f"the route has more than {MAX_STREAM_LINKS} links"
    return next(_obstacles(route.links, route.nodes[1:-1]), None)


def fallbacks(where: Route | Network, options: PlannerOptions) -> Iterator[str]:
    """Where ``streaming`` or ``modes`` is set but cannot be used. Only the first cause of each is told."""
    links = where.links if isinstance(where, Route) else list(where.links.values())
    if options.model == "paper":
        if options.streaming or any(link.modes > 1 for link in links):
            yield 'model = "paper" makes one pair at a time, in one mode'
        return
    if options.streaming and isinstance(where, Route):
        if obstacle := streaming_obstacle(where):
            yield f"it does not stream, since {obstacle}"
    elif options.streaming and isinstance(where, Network):
        swappers = {node for node, others in where.neighbours.items() if len(others) > 1}
        if obstacle := next(_obstacles(links, swappers), None):
            yield f"some routes cannot stream, since {obstacle}"
    if unused := next((link for link in links if link.modes > most_modes(link)), None):
        yield f"link {unused.name!r} uses one mode, since one of its nodes sets memory_attempts"


def _obstacles(links: Iterable[Link], swappers: Container[str]) -> Iterator[str]:
    for link in links:
        if link.alpha:
            yield f"link {link.name!r} is a single-click link"
        for node in filter(None, link.ends):
            if node.interfaces == 1 and node.name in swappers:
                yield f"node {node.name!r} sets interfaces = 1"
            elif node.memory_qubits == 0:
                yield f"node {node.name!r} sets memory_qubits = 0"
            elif key := node.first_set(*STORAGE_KEYS):
                yield f"node {node.name!r} sets {key}"
