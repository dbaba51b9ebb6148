"""The best that any timetable can do, worked out with no part of apcd."""

from itertools import combinations

import networkx
import numpy as np


def geometric(values, weights):
    return np.exp(np.average(np.log([values[name] for name in weights]), weights=list(weights.values())))


def best_mean_share(links, weights=None):
    """The weighted geometric mean, over every mix of the sets of paths that can run together."""
    weights = weights or dict.fromkeys(links, 1.0)
    together = networkx.empty_graph(links)
    together.add_edges_from((a, b) for a, b in combinations(links, 2) if not {*links[a]} & {*links[b]})
    runs = np.array([[name in one for name in weights] for one in networkx.find_cliques(together)], float)
    parts, times = np.array(list(weights.values())) / sum(weights.values()), np.ones(len(runs)) / len(runs)
    while (slopes := runs @ (parts / (times @ runs))).max() > 1.0005:  # It bounds what is still to be gained.
        times *= slopes
    return geometric(dict(zip(weights, times @ runs, strict=True)), weights)
