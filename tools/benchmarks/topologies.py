"""The networks that routing is measured on."""

import random
from itertools import combinations

from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest

# The nodes and distances of the Starlight example of SeQUeNCe (UChicago Argonne, LLC).
_STARLIGHT_KM = {
    ("NU", "StarLight"): 20.0,
    ("StarLight", "UChicago_PME"): 16.0,
    ("UChicago_PME", "UChicago_HC"): 2.0,
    ("StarLight", "Fermilab_1"): 66.0,
    ("StarLight", "Argonne_1"): 54.0,
    ("UChicago_PME", "Argonne_1"): 42.0,
    ("Fermilab_1", "Fermilab_2"): 2.0,
    ("Fermilab_1", "Argonne_1"): 53.0,
    ("Argonne_1", "Argonne_2"): 41.8,
    ("Argonne_1", "Argonne_3"): 0.1,
}


def starlight() -> tuple[list[Link], list[PathRequest]]:
    """Nine nodes around Chicago with synthetic hardware, and a request for each of their 36 pairs."""
    links = [_link(a, b, length_km, 0.97) for (a, b), length_km in _STARLIGHT_KM.items()]
    nodes = dict.fromkeys(node for pair in _STARLIGHT_KM for node in pair)
    return links, [_request(f"{a} to {b}", a, b, 0.9) for a, b in combinations(nodes, 2)]


def mesh(width: int, height: int, requests: int, reach: int) -> tuple[list[Link], list[PathRequest]]:
    """A synthetic grid of unequal links, with requests between random nodes up to ``reach`` hops apart."""
    chance = random.Random(0)
    nodes = {(x, y): f"{x}.{y}" for x in range(width) for y in range(height)}
    links = [
        _link(name, nodes[beside], chance.uniform(5, 20), chance.uniform(0.96, 0.99))
        for (x, y), name in nodes.items()
        for beside in ((x + 1, y), (x, y + 1))
        if beside in nodes
    ]
    places = list(nodes)
    wanted: list[PathRequest] = []
    while len(wanted) < requests:
        a, b = chance.sample(places, 2)
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) <= reach:
            wanted.append(_request(f"r{len(wanted)}", nodes[a], nodes[b], 0.85))
    return links, wanted


def _link(a: str, b: str, length_km: float, f0: float) -> Link:
    return Link(name=f"{a}-{b}", nodes=(a, b), length_km=length_km, f0=f0, t2_s=1.0, p2=1e-3, memory_qubits=4)


def _request(name: str, source: str, destination: str, target: float) -> PathRequest:
    return PathRequest(name=name, source=source, destination=destination, target_fidelity=target)
