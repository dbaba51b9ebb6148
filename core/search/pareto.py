"""Pareto pruning in two dimensions."""

import math

import numpy as np

from apcd.core.kernels.records import Floats


def undominated(first: Floats, second: Floats) -> list[int]:
    """The indices of the points that no other equals or beats in both, lower being better, by ``first``."""
    kept, lowest, values = [], math.inf, second.tolist()
    for index in np.lexsort((second, first)).tolist():
        # Points that only rounding tells apart count as equal.
        if values[index] + 1e-12 * abs(values[index]) < lowest:
            kept.append(index)
            lowest = values[index]
    return kept
