"""The network as its nodes can really run it."""

from collections.abc import Mapping

from msgspec import structs

from apcd.core.network.link import MAX_MODES, Link
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.protocol.operations import FEATURES
from apcd.protocol.wire.measuring import Abilities


def within(
    network: Network, abilities: Mapping[str, Abilities], can_run: Mapping[str, frozenset[str]]
) -> Network:
    """``network`` is as configured, and is returned if nothing changes. A node left out sets no limit."""
    nodes = dict(network.nodes)
    for name in filter(network.neighbours.__contains__, abilities):
        if limits := _tighter(node := nodes.get(name) or Node(name=name), abilities[name]):
            nodes[name] = structs.replace(node, **limits, from_device=tuple(limits))
    links = {name: _link_within(link, abilities, can_run) for name, link in network.links.items()}
    is_same = nodes == network.nodes and links == network.links
    return network if is_same else Network(links.values(), nodes.values())


def _tighter(node: Node, device: Abilities) -> dict[str, int]:
    both = {key: (getattr(device, key), getattr(node, key)) for key in ("memory_qubits", "interfaces")}
    return {
        key: has for key, (has, given) in both.items() if has is not None and (given is None or has < given)
    }


def _link_within(
    link: Link, abilities: Mapping[str, Abilities], can_run: Mapping[str, frozenset[str]]
) -> Link:
    devices = {node: abilities[node] for node in link.nodes if node in abilities}
    lacks = {
        each: node for each in FEATURES for node in link.nodes if each not in can_run.get(node, FEATURES)
    }
    given = MAX_MODES if link.modes == 1 and len(devices) == 2 else link.modes
    modes = min([given, *(device.modes.get(link.name, 1) for device in devices.values())])
    barred = None
    if link.alpha and "alpha" in lacks:
        barred = f"the agent of node {lacks['alpha']!r} cannot run alpha, which link {link.name!r} needs"
    for node, device in devices.items():
        if device.links is not None and link.name not in device.links:
            barred = f"the device of node {node!r} has no link {link.name!r}"
    modes = 1 if link.alpha or "modes" in lacks else modes
    # What can bar no plan is left out, so that it makes no difference.
    bars = ("order", "double", "epl" if link.alpha else "stream")
    kept = tuple(each for each in lacks.items() if each[0] in bars)
    if (modes, kept, barred) == (link.modes, link.lacks, link.barred):
        return link
    return structs.replace(link, modes=modes, lacks=kept, barred=barred)
