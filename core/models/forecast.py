"""Exact figures on one set of values, carried to nearby ones.

Telemetry moves the values a little at a time. A rough formula is off by nearly the same amount on both sets,
so its change is far more accurate than it is itself, and far quicker than another exact prediction.
"""

from collections.abc import Callable
from operator import add, sub

from apcd.core.models.figures import Figures
from apcd.core.physics.hardware import Table

Formula = Callable[[Table], tuple[Figures, float]]
"""Rough figures, and the largest fraction by which anything has moved since the formula was made."""


class Forecast:
    def __init__(self, table: Table, exact: Figures, formula: Formula) -> None:
        self._exact, self._formula, self._before = exact, formula, formula(table)[0]

    def on(self, table: Table) -> tuple[Figures, float]:
        """The figures on these values, and how far these have moved."""
        exact, before, (now, moved) = self._exact, self._before, self._formula(table)
        a, b, c, d = map(add, exact.state, map(sub, now.state, before.state))
        slower, dearer = now.seconds / before.seconds, now.raw_pairs / before.raw_pairs
        sd_s = exact.sd_s and exact.sd_s * slower
        return Figures(
            (a, b, c, d), exact.seconds * slower, exact.raw_pairs * dearer, sd_s, exact.skew
        ), moved
