"""What a plan needs for itself while it works."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from apcd.core.network.link import Link
from apcd.core.plans.ghz import GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan, Step
from apcd.core.plans.steps import node_needs

Claim = tuple[tuple[str, float], ...]
"""Resources, each with the fraction of it that is needed: links, and nodes' interfaces and memories."""


def claim_of(plan: AnyPlan, links: Mapping[str, Link]) -> Claim:
    claim = dict.fromkeys(plan.links, 1.0)
    nodes = {end.name: end for name in claim if name in links for end in links[name].ends if end}
    if nodes:
        interfaces, qubits = Counter[str](), Counter[str]()
        for name, attempts, held in _needs(plan):
            interfaces[name] += attempts
            qubits[name] += held
        for name, node in nodes.items():  # No link has a slash in its name.
            if node.interfaces:
                claim[f"{name}/interfaces"] = min(interfaces[name] / node.interfaces, 1.0)
            if node.memory_qubits:
                claim[f"{name}/memory"] = min(qubits[name] / node.memory_qubits, 1.0)
    return tuple(claim.items())


def _needs(plan: AnyPlan) -> Iterator[tuple[str, int, int]]:
    """Nodes, each with the most links that it attempts and qubits that it holds at once. Repeats add up."""
    if isinstance(plan, Plan):
        yield from _path_needs(plan.nodes, plan.steps)
    elif isinstance(plan, GHZPlan):
        for arm in plan.arms:
            yield from _path_needs(arm.nodes, arm.steps)
        if plan.passes:  # The state is held while the arms are made again.
            yield from ((party, 0, 1) for party in plan.parties)
    else:
        yield from ((node, 1, 1) for node in plan.nodes)


def _path_needs(nodes: Sequence[str], steps: Sequence[Step]) -> Iterator[tuple[str, int, int]]:
    return ((node, *need) for node, need in node_needs(nodes, steps).items())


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
