"""Pareto pruning in two dimensions."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from apcd.core.kernels.records import Floats

Item = TypeVar("Item")


def undominated(first: Floats, second: Floats) -> list[int]:
    """The indices of the points that no other equals or beats in both, lower being better, by ``first``."""
    kept, lowest, values = [], math.inf, second.tolist()
    for index in np.lexsort((second, first)).tolist():
        # Points that only rounding tells apart count as equal.
        if values[index] + 1e-12 * abs(values[index]) < lowest:
            kept.append(index)
            lowest = values[index]
    return kept


def front(items: Sequence[Item], figures: Callable[[Item], tuple[float | None, float]]) -> list[Item]:
    """The items whose two figures are undominated."""
    return [items[index] for index in undominated(*np.array(list(map(figures, items))).reshape(-1, 2).T)]
