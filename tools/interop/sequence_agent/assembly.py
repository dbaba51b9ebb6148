"""Putting a plan back together from its nodes' instructions."""

from collections.abc import Iterator, Mapping

from apcd.core.network.topology import Network, Route
from apcd.protocol import operations
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.wire.messages import Instruction


def assemble(parts: Mapping[str, Instruction], network: Network) -> tuple[Route, tuple[Step, ...]] | None:
    """The plan, given one path's instructions by node, or None until all its nodes hold one version."""
    if len({part.version for part in parts.values()}) != 1:
        return None
    steps: dict[int, Step] = {}
    for node, part in parts.items():
        for operation in part.operations:
            match operation:
                case operations.Generate(step=index, link=link, partner=partner):
                    if partner not in parts:
                        return None
                    steps[index] = Generate(link, operation.alpha)
                case operations.Purify(step=index, keep=keep, sacrifice=sacrifice, cutoff_s=cutoff_s):
                    protocol, rotation = operation.protocol, operation.rotation
                    steps[index] = Purify(
                        protocol=protocol,
                        rotation=rotation,
                        keep=keep,
                        sacrifice=sacrifice,
                        cutoff_s=cutoff_s,
                    )
                case operations.Swap(step=index, left=left, right=right, cutoff_s=cutoff_s):
                    steps[index] = Swap(
                        node=node, left=left, right=right, cutoff_s=cutoff_s, order=operation.order
                    )
    ordered = tuple(steps[index] for index in range(len(steps)))
    return network.route(list(_nodes(ordered, network))), ordered


def _nodes(steps: tuple[Step, ...], network: Network) -> Iterator[str]:
    inner: list[list[str]] = []
    outer_links: list[tuple[str, str]] = []
    for step in steps:
        match step:
            case Generate(link=link):
                inner.append([])
                outer_links.append((link, link))
            case Purify(keep=keep):
                inner.append(inner[keep])
                outer_links.append(outer_links[keep])
            case Swap(node=node, left=left, right=right):
                inner.append([*inner[left], node, *inner[right]])
                outer_links.append((outer_links[left][0], outer_links[right][1]))
    first, last = (network.link(name).nodes for name in outer_links[-1])
    if not inner[-1]:
        yield from first
        return
    yield from (node for node in first if node != inner[-1][0])
    yield from inner[-1]
    yield from (node for node in last if node != inner[-1][-1])


def qubits_needed(part: Instruction) -> dict[str, int]:
    """The most qubits that the node holds at once, by link."""
    held: dict[int, tuple[str, int]] = {}
    most: dict[str, int] = {}
    for operation in part.operations:
        match operation:
            case operations.Generate():
                link, qubits = operation.link, 1
            case operations.Purify():
                link, kept = held[operation.keep]
                qubits = max(kept, held[operation.sacrifice][1] + 1)
            case operations.AwaitSwap():
                link, qubits = held[operation.pair]
            case _:
                continue
        held[operation.step] = (link, qubits)
        most[link] = max(most.get(link, 0), qubits)
    return most
