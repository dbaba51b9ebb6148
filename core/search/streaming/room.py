"""The qubits that a plan can count on at each end of each link."""

from apcd.core.models.honours import streaming_obstacle
from apcd.core.models.stream.stages import MAX_QUBITS
from apcd.core.network.link import Link
from apcd.core.network.topology import Route


def room(route: Route) -> list[tuple[int, int]]:
    """A node's memory is split evenly between its two links."""

    def at(link: Link, position: int) -> int:
        node = link.node(route.nodes[position])
        if node is None or node.memory_qubits is None:
            return min(link.memory_qubits, MAX_QUBITS)
        ways = 2 if 0 < position < len(route.links) else 1
        return min(link.memory_qubits, MAX_QUBITS, node.memory_qubits // ways)

    return [(at(link, position), at(link, position + 1)) for position, link in enumerate(route.links)]


def can_stream(route: Route) -> bool:
    """Whether the hardware allows it, and leaves each end of each link a qubit."""
    return not streaming_obstacle(route) and min(map(min, room(route))) > 0
