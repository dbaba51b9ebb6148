"""What a plan needs for itself while it works."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from apcd.core.network.link import Link, node_tables
from apcd.core.network.resource import Load, load_of, peak_load
from apcd.protocol.plans.kinds import AnyPlan

Claim = tuple[tuple[str, float], ...]
"""Resources, each with the fraction of it that is needed: links, what they share, interfaces and memories."""


class Use(NamedTuple):
    claim: Claim
    weight: float
    need: float = 0.0
    """The share that gives ``min_rate_hz``."""


def claim_of(plan: AnyPlan, links: Mapping[str, Link]) -> Claim:
    claim = dict.fromkeys(plan.links, 1.0)
    if nodes := node_tables(links[name] for name in claim if name in links):
        interfaces, qubits = Counter[str](), Counter[str]()
        for name, (attempts, held) in _needs(plan):
            interfaces[name] += attempts
            qubits[name] += held
        for name, node in nodes.items():  # No link has a slash in its name.
            if node.interfaces:
                claim[f"{name}/interfaces"] = min(interfaces[name] / node.interfaces, 1.0)
            if node.memory_qubits:
                claim[f"{name}/memory"] = min(qubits[name] / node.memory_qubits, 1.0)
    return tuple((claim | resource_parts(_load(plan, links))).items())


def resource_parts(load: Load) -> dict[str, float]:
    return {f"{name}/resource": min(count / capacity, 1.0) for (name, capacity), count in load.items()}


def _load(plan: AnyPlan, links: Mapping[str, Link]) -> Load:
    """A GHZ state's arms add up, as if none waited for another."""
    whole = load_of(links[name] for name in plan.links if name in links)
    if not (whole and plan.arms and all(name in links for name in plan.links)):
        return whole
    peaks = (peak_load(arm.tree, [links[name] for name in arm.tree.links]) for arm in plan.arms)
    return sum(peaks, Load())


def _needs(plan: AnyPlan) -> list[tuple[str, tuple[int, int]]]:
    """Nodes, each with the most links that it attempts and qubits that it holds at once. Repeats add up."""
    return [need for arm in plan.arms for need in arm.tree.node_needs.items()] or [
        (node, (1, 1)) for node in plan.nodes
    ]


def connected(
    names: Iterable[str],
    claims: Mapping[str, Claim],
    users: Mapping[str, Iterable[str]],
    most: float = math.inf,
) -> list[str]:
    """These, and then those that they are linked to by shared resources, nearest first, up to ``most``."""
    found = list(names)
    seen, visited = set(found), set()
    for name in found:
        for resource, _ in claims[name]:
            if resource not in visited:
                visited.add(resource)
                for other in users.get(resource, ()):
                    if len(found) >= most:
                        return found
                    if other not in seen:
                        seen.add(other)
                        found.append(other)
    return found
