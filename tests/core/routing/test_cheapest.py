"""The cheapest walks, against NetworkX."""

import random
from itertools import islice

import networkx
import pytest

from apcd.core.routing.cheapest import cheapest_first


@pytest.mark.parametrize("ties", [False, True])
def test_the_walks_cost_what_those_of_networkx_do(ties):
    for seed in range(150):
        chance = random.Random(seed)
        graph = networkx.relabel_nodes(networkx.gnm_random_graph(14, chance.randint(10, 30), seed), str)
        for edge in graph.edges.values():
            edge["cost"] = chance.randint(1, 2) if ties else chance.uniform(0.1, 5)
        edges = {node: [(other, edge["cost"]) for other, edge in graph[node].items()] for node in graph}
        found = list(islice(cheapest_first(edges.get, "0", "1"), 12))
        peer = networkx.shortest_simple_paths(graph, "0", "1", "cost")
        expected = list(islice(peer, 12)) if networkx.has_path(graph, "0", "1") else []
        assert len(set(found)) == len(found)
        assert all(networkx.is_simple_path(graph, list(walk)) for walk in found)
        assert {(walk[0], walk[-1]) for walk in found} <= {("0", "1")}
        assert [networkx.path_weight(graph, walk, "cost") for walk in found] == pytest.approx(
            [networkx.path_weight(graph, walk, "cost") for walk in expected]
        )
