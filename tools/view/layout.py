"""Where to draw each node, so that distances on the page follow distances in hops."""

from typing import NamedTuple

import networkx
import numpy as np
from numpy.typing import NDArray

_PIVOTS = 50  # The cost grows with them, and the picture hardly changes.
_MOST_RELAXED = 300  # Relaxing takes a matrix of all pairs of nodes.
_RELAXATIONS = 100  # Fewer stop short of the best places, and more take time.
FLATTEST = 0.06  # A chain has no height of its own.


class Layout(NamedTuple):
    edges: tuple[tuple[str, str], ...]
    places: dict[str, tuple[float, float]]
    """Across from 0 to 1, and down from 0 to ``height``."""
    height: float


def lay_out(edges: tuple[tuple[str, str], ...]) -> Layout:
    """Brandes and Pich's pivot scaling, and for a small network stress majorisation after it.

    NetworkX's layout by distances needs SciPy, and takes seconds for a few hundred nodes.
    """
    graph = networkx.Graph(edges)
    nodes = list(graph)
    if not nodes:
        return Layout(edges, {}, 1.0)
    every = 1 if len(nodes) <= _MOST_RELAXED else len(nodes) // _PIVOTS
    reached = [networkx.single_source_shortest_path_length(graph, pivot) for pivot in nodes[::every]]
    hops = np.array([[one.get(node, -1) for one in reached] for node in nodes], float)
    hops[hops < 0] = hops.max() + 1
    squares = hops**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places = axes[:, :2] * np.sqrt(sizes[:2])
    if every == 1:
        places = _relaxed(places, hops)
    places -= places.mean(0)
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T  # The long way goes across.
    places *= np.where(places[0] > 0, -1, 1)
    places -= places.min(0)
    places /= places.max(0)[0]
    spread = float(places.max(0)[1])
    height = max(spread, FLATTEST)
    places[:, 1] += (height - spread) / 2
    return Layout(edges, {node: (x, y) for node, (x, y) in zip(nodes, places.tolist(), strict=True)}, height)


def _relaxed(places: NDArray[np.float64], hops: NDArray[np.float64]) -> NDArray[np.float64]:
    # Twins, such as the leaves of a star, start on one spot.
    places = places + np.random.default_rng(0).normal(0, 1e-3, places.shape)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights)
    for _ in range(_RELAXATIONS):
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        pulls = weights * hops / np.maximum(apart, 1e-9)
        places = inverse @ ((np.diag(pulls.sum(1)) - pulls) @ places)
    return places
