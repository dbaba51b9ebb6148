"""How the arms of a star share links and nodes: who takes turns, and what memory is left for each."""

from collections import Counter
from collections.abc import Iterator, Sequence

from msgspec import structs

from apcd.core.models.path import node_shortfall
from apcd.core.network.link import node_tables, unable_to
from apcd.core.network.node import Node
from apcd.core.network.resource import load_of
from apcd.core.network.topology import Network, Route
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Arm


def turns(routes: Sequence[Route]) -> tuple[int | None, ...]:
    """For each arm, the one that it follows."""
    before = {later: lane[i] for lane in _lanes(routes) for i, later in enumerate(lane[1:])}
    return tuple(before.get(index) for index in range(len(routes)))


def _lanes(routes: Sequence[Route]) -> list[list[int]]:
    """Arms that share a link, or a node or resource that cannot serve them all at once, run in order."""
    busy = _too_busy(routes)
    lanes: list[tuple[set[tuple[str, str]], list[int]]] = []
    for index, route in enumerate(routes):
        used, members = {("link", link.name) for link in route.links}, [index]
        used.update(each for name in route.nodes if (each := ("node", name)) in busy)
        used.update(each for name, _ in load_of(route.links) if (each := ("resource", name)) in busy)
        for lane in [lane for lane in lanes if not lane[0].isdisjoint(used)]:
            lanes.remove(lane)
            used |= lane[0]
            members += lane[1]
        lanes.append((used, sorted(members)))
    return [members for _, members in lanes]


def _tables(routes: Sequence[Route]) -> list[Node]:
    return list(node_tables(link for route in routes for link in route.links).values())


def _links_at(route: Route, name: str) -> int:
    """1 at an end of the arm, which keeps a qubit. 2 at a node that swaps, which needs two for a time."""
    return sum(name in link.nodes for link in route.links)


def _too_busy(routes: Sequence[Route]) -> list[tuple[str, str]]:
    """The nodes and resources that cannot serve all their arms at once, each with its kind."""
    needs = [(node, sum(_links_at(route, node.name) for route in routes)) for node in _tables(routes)]
    load = load_of(link for route in routes for link in route.links)
    return [
        ("node", node.name)
        for node, needed in needs
        if any(limit is not None and needed > limit for limit in (node.interfaces, node.memory_qubits))
    ] + [("resource", name) for (name, capacity), count in load.items() if count > capacity]


def _memory_shares(routes: Sequence[Route]) -> Iterator[tuple[Node, dict[int, int], int]]:
    """Each node with a limit, the qubits that each arm may use there, and the fewest that the star needs.

    Lanes run side by side, so each gets the least that it needs, and an even part of the rest.
    """
    limited = [node for node in _tables(routes) if node.memory_qubits is not None]
    lanes = _lanes(routes) if limited else []
    for node in limited:
        least: list[tuple[int, dict[int, int]]] = []
        for lane in lanes:
            held, most, before = 0, 0, {}
            for arm in lane:
                if links := _links_at(routes[arm], node.name):
                    before[arm], most = held, max(most, held + links)
                    held += links == 1
            if before:
                least.append((most, before))
        needed = sum(most for most, _ in least)
        spare = max((node.memory_qubits or 0) - needed, 0) // len(least)
        yield (
            node,
            {arm: most + spare - held for most, before in least for arm, held in before.items()},
            needed,
        )


def with_memory_shares(routes: Sequence[Route]) -> list[Route]:
    """The arms, each with only its own part of the nodes' memory, and only what all of them can run."""
    shared = list(routes)
    for feature in ("order", "double"):  # Every node of the star must know these.
        if unable := unable_to(feature, (link for route in routes for link in route.links)):
            shared = [
                Route(nodes, (structs.replace(first, lacks=(*first.lacks, (feature, unable))), *others))
                for nodes, (first, *others) in shared
            ]
    for node, shares, _ in _memory_shares(routes):
        for arm, qubits in shares.items() if node.memory_qubits else ():
            part, (nodes, links) = structs.replace(node, memory_qubits=qubits), shared[arm]
            links = tuple(link.with_node(part) if node.name in link.nodes else link for link in links)
            shared[arm] = Route(nodes, links)
    return shared


def crowded_node(routes: Sequence[Route]) -> str | None:
    """In words, a node that has too little memory even for raw pairs."""
    for node, _, needed in _memory_shares(routes):
        if needed > max(node.memory_qubits or 0, 1):  # A single qubit may be measured at once.
            return f"needs {needed} memory qubits at node {node.name!r}, which has {node.memory_qubits}"
    return None


def memory_shortfall(plan: AnyPlan, network: Network) -> str | None:
    """What the nodes lack to run a plan of any kind, in words. A path is a star of one arm."""
    return shortfall([network.route(arm.nodes) for arm in plan.arms], plan.arms)


def shortfall(routes: Sequence[Route], arms: Sequence[Arm]) -> str | None:
    trees = [route.tree(arm.steps) for route, arm in zip(routes, arms, strict=True)]
    for route, tree, free in zip(routes, trees, free_qubits(routes), strict=True):
        for link in route.links:
            if (lacking := tree.link_needs[link.name] - free[link.name]) > 0:
                owned = link.memory_qubits
                return f"needs {owned + lacking} memory qubits on {link.name}, which has {owned}"
    if (busy := _too_busy(routes)) and tuple(arm.after for arm in arms) != turns(routes):
        return f"runs more arms at once than {busy[0][0]} {busy[0][1]!r} can serve"
    return crowded_node(routes) or next(
        filter(None, map(node_shortfall, with_memory_shares(routes), trees)), None
    )


def free_qubits(routes: Sequence[Route]) -> list[dict[str, int]]:
    """For each arm, by link, the qubits that earlier arms leave at the fuller end."""
    held: Counter[tuple[str, str]] = Counter()
    free = []
    for route in routes:
        free.append(
            {
                link.name: link.memory_qubits - max(held[link.name, node] for node in link.nodes)
                for link in route.links
            }
        )
        held.update([(route.links[0].name, route.nodes[0]), (route.links[-1].name, route.nodes[-1])])
    return free
