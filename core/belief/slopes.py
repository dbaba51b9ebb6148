"""How predictions follow the variables, by finite differences of the very models that plan."""

from collections.abc import Callable, Container, Iterable, Mapping

import numpy as np

from apcd.core.belief.variables import ERRORS, OF_NODE, Key, error_mix, fidelity_keys, prior, shifted
from apcd.core.kernels.records import Floats
from apcd.core.network.link import Link
from apcd.core.network.topology import Network

_STEP = 0.2  # Of a prior's deviation: nearly linear, and far above the grid's noise.
_MOST_PARTS = 6  # On a longer route neighbours move together, so that the evaluations stay few.


def slopes_of(
    predict: Callable[[Mapping[str, Link]], Floats],
    links: Iterable[Link],
    network: Network,
    only: Container[Key] | None = None,
) -> dict[Key, Floats]:
    """Of each figure that ``predict`` gives on links by name. Variables that change none are left out."""
    own = {link.name: link for link in links}
    keys = {key: link for key, link in fidelity_keys(own.values()).items() if only is None or key in only}
    usual, slopes = predict(own) if keys else np.zeros(0), dict[Key, Floats]()
    for quantity in (*ERRORS, *OF_NODE):
        alike = [key for key in keys if key.quantity == quantity]
        size = -(-len(alike) // _MOST_PARTS)
        for start in range(0, len(alike), size or 1):
            steps = {key: _STEP * prior(key, keys[key]).sd / size for key in alike[start : start + size]}
            owners = {key.owner for key in steps}
            moved = {
                name: shifted(link, steps)
                for name, link in own.items()
                if not owners.isdisjoint((name, *link.nodes))
            }
            if (change := predict(own | moved) - usual).any():
                slopes |= dict.fromkeys(steps, change / sum(steps.values()))
    for name in own:
        parts = zip((Key(error, name) for error in ERRORS), error_mix(network.links[name]), strict=True)
        if terms := [slopes[key] * part for key, part in parts if key in slopes]:
            slopes[Key("raw", name)] = np.sum(terms, axis=0)
    return slopes
