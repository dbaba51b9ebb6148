"""Pareto pruning in two dimensions."""

import numpy as np

from apcd.core.physics.hardware import Table


def undominated(first: Table, second: Table) -> list[int]:
    """The indices of the points that no other equals or beats in both, lower being better, by ``first``."""
    order = np.lexsort((second, first))
    lowest = np.minimum.accumulate(second[order])
    # Points that only rounding tells apart count as equal.
    improves = np.diff(lowest, prepend=np.inf) < -1e-12 * np.abs(lowest)
    kept: list[int] = order[improves].tolist()
    return kept
