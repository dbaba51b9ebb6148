"""The fixed recipes that adaptive plans are compared with."""

from apcd.core.network import Route
from apcd.core.plan import Generate, Protocol, Purify, Step, Swap


def static_steps(route: Route, protocol: Protocol, rounds: int) -> tuple[Step, ...]:
    """The same nested rounds on every link, and swaps from left to right."""
    steps: list[Step] = []
    for node, link in zip(route.nodes, route.links, strict=False):
        so_far = len(steps) - 1
        steps.append(Generate(link.name))
        for _ in range(rounds):
            steps.append(Purify(protocol=protocol, keep=len(steps) - 1, sacrifice=len(steps) - 1))
        if so_far >= 0:
            steps.append(Swap(node=node, left=so_far, right=len(steps) - 1))
    return tuple(steps)
