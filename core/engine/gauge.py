"""Following the plan in force through noisy samples."""

import math
from typing import NamedTuple

from apcd.core.engine.estimator import LEVEL_WEIGHT

_ROUNDING = 1e-9
_FLAP_ROUNDS = 6
_WARINESS_PER_FLAP = 0.5
_WARINESS_KEPT = 0.996


class Marks(NamedTuple):
    """Fidelities of the plan in force, as a search left them."""

    newest: float
    smoothed: float
    worth_a_search: float


class Gauge:
    """A faster plan can only have become safe if the fidelity of the plan in force has risen.

    Watching this one number takes far fewer searches than watching every metric as closely. The gauge also
    damps flaps: each faster plan that misses straight away makes the next choices warier for a while.
    """

    __slots__ = ("_last", "_level", "_mark", "_rounds_on_trial", "wariness")

    def __init__(self) -> None:
        self.wariness = 0.0
        self._last = self._level = 0.0
        self._mark = math.inf
        self._rounds_on_trial = 0

    def searched(self, marks: Marks | None) -> None:
        """``marks`` is None where there is no noise."""
        self._last, self._level, self._mark = marks or (0.0, 0.0, math.inf)

    def changed(self, *, by_choice: bool) -> None:
        if self._rounds_on_trial and not by_choice:
            self.wariness += _WARINESS_PER_FLAP
        self._rounds_on_trial = _FLAP_ROUNDS if by_choice and self._mark < math.inf else 0

    def has_risen(self, fidelity: float) -> bool:
        if abs(fidelity - self._last) > _ROUNDING:  # Otherwise no new sample has come.
            self._level += LEVEL_WEIGHT * (fidelity - self._level)
            self._last = fidelity
            self.wariness *= _WARINESS_KEPT
            self._rounds_on_trial = max(0, self._rounds_on_trial - 1)
        return self._level > self._mark
