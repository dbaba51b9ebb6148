"""One-at-a-time plans on links with several modes.

Such a link is searched as a faster one with fewer qubits. Qubits that attempt cannot hold a pair for a later
round, so the search is repeated with more and more of them kept back.
"""

from collections.abc import Iterator, Sequence

from msgspec import structs

from apcd.core.models.honours import most_modes
from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.core.search.streaming.room import room
from apcd.protocol.plans.steps import Generate, Step

Modes = tuple[int, ...]


def choices_of_modes(route: Route, max_rounds: int) -> Iterator[tuple[int, Modes]]:
    """The qubits that are kept back, and the modes that this leaves to each link."""
    before = None
    for kept in sorted({0, min(1, max_rounds), min(3, max_rounds), max_rounds}):
        ends = zip(route.links, room(route), strict=True)
        modes = tuple(max(min(most_modes(link), min(qubits) - kept), 1) for link, qubits in ends)
        if modes != before:
            yield kept, (before := modes)


def as_single_modes(route: Route, modes: Modes) -> Route:
    """The route on which a search that knows no modes finds the plans that fit these."""
    extra = [0, *(count - 1 for count in modes), 0]
    links: list[Link] = []
    for position, (link, count) in enumerate(zip(route.links, modes, strict=True)):
        link = link.unchecked({"memory_qubits": link.memory_qubits - count + 1}).multiplexed(count)
        for at in (position, position + 1):
            if (node := link.node(route.nodes[at])) and node.memory_qubits:
                left = node.memory_qubits - extra[at] - extra[at + 1]
                link = link.with_node(structs.replace(node, memory_qubits=left))
        links.append(link)
    return Route(route.nodes, tuple(links))


def with_modes(route: Route, steps: Sequence[Step], modes: Modes) -> tuple[Step, ...]:
    by_link = dict(zip((link.name for link in route.links), modes, strict=True))
    return tuple(
        structs.replace(step, modes=by_link[step.link]) if isinstance(step, Generate) else step
        for step in steps
    )


def spare_qubits(route: Route, steps: Sequence[Step]) -> list[int]:
    needed = route.tree(steps).link_needs
    return [min(ends) - needed[link.name] for link, ends in zip(route.links, room(route), strict=True)]


def widened(route: Route, steps: Sequence[Step]) -> tuple[Step, ...]:
    """The same steps, in which every qubit that is left over attempts too."""
    used, spare = route.tree(steps).modes, zip(route.links, spare_qubits(route, steps), strict=True)
    modes = tuple(min(used[link.name] + max(qubits, 0), most_modes(link)) for link, qubits in spare)
    return with_modes(route, steps, modes)
