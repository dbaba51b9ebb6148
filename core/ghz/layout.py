"""How the arms of a star share links: who takes turns with whom, and what memory is left for each."""

from collections import Counter
from collections.abc import Sequence

from apcd.core.network.topology import Route


def turns(routes: Sequence[Route]) -> tuple[int | None, ...]:
    """For each arm, the one that it follows. Arms joined by shared links form a lane, and run in order."""
    lanes: list[tuple[set[str], list[int]]] = []
    for index, route in enumerate(routes):
        links, members = {link.name for link in route.links}, [index]
        for lane in [lane for lane in lanes if not lane[0].isdisjoint(links)]:
            lanes.remove(lane)
            links |= lane[0]
            members += lane[1]
        lanes.append((links, sorted(members)))
    before = {later: members[i] for _, members in lanes for i, later in enumerate(members[1:])}
    return tuple(before.get(index) for index in range(len(routes)))


def free_qubits(routes: Sequence[Route], *, holding_state: bool) -> list[dict[str, int]]:
    """For each arm, by link, the qubits that earlier arms and a stored GHZ state leave at the fuller end."""
    held: Counter[tuple[str, str]] = Counter()
    if holding_state:
        held.update([_hub_end(routes[0]), *map(_leaf_end, routes)])
    free = []
    for route in routes:
        free.append(
            {
                link.name: link.memory_qubits - max(held[link.name, node] for node in link.nodes)
                for link in route.links
            }
        )
        held.update([_hub_end(route), _leaf_end(route)])
    return free


def _hub_end(route: Route) -> tuple[str, str]:
    return route.links[0].name, route.nodes[0]


def _leaf_end(route: Route) -> tuple[str, str]:
    return route.links[-1].name, route.nodes[-1]
