"""A real topology for the tests of routing."""

from itertools import combinations

from apcd.tools.benchmarks.topologies import link, request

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


def starlight():
    """Nine nodes around Chicago with synthetic hardware, and a request for each of their 36 pairs."""
    links = [link(a, b, length_km, 0.97) for (a, b), length_km in _STARLIGHT_KM.items()]
    nodes = dict.fromkeys(node for pair in _STARLIGHT_KM for node in pair)
    return links, [request(f"{a} to {b}", a, b, 0.9) for a, b in combinations(nodes, 2)]
