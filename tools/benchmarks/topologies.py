"""The network that routing is measured on."""

import random

from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest


def mesh(
    width: int, height: int, requests: int, reach: int, seed: int = 0
) -> tuple[list[Link], list[PathRequest]]:
    """A synthetic grid of unequal links, with requests between random nodes up to ``reach`` hops apart."""
    chance = random.Random(seed)
    nodes = {(x, y): f"{x}.{y}" for x in range(width) for y in range(height)}
    links = [
        link(name, nodes[beside], chance.uniform(5, 20), chance.uniform(0.96, 0.99))
        for (x, y), name in nodes.items()
        for beside in ((x + 1, y), (x, y + 1))
        if beside in nodes
    ]
    places = list(nodes)
    wanted: list[PathRequest] = []
    while len(wanted) < requests:
        a, b = chance.sample(places, 2)
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) <= reach:
            wanted.append(request(f"r{len(wanted)}", nodes[a], nodes[b], 0.85))
    return links, wanted


def link(a: str, b: str, length_km: float, f0: float) -> Link:
    return Link(name=f"{a}-{b}", nodes=(a, b), length_km=length_km, f0=f0, t2_s=1.0, p2=1e-3, memory_qubits=4)


def request(name: str, source: str, destination: str, target: float) -> PathRequest:
    return PathRequest(name=name, source=source, destination=destination, target_fidelity=target)
