"""Following the plan in force through noisy samples."""

import math
from typing import NamedTuple

from apcd.core.engine.estimation.estimator import LEVEL_WEIGHT

_ROUNDING = 1e-9
_FLAP_ROUNDS = 6
_WARINESS_PER_FLAP = 0.5
_WARINESS_KEPT = 0.996
_HISTORY_KEPT = 0.999
_USUAL_ROUNDS_PER_PLAN = 80.0
_MOST_PATIENCE = 10.0


class Marks(NamedTuple):
    """Fidelities of the plan in force, as a search left them."""

    newest: float
    smoothed: float
    worth_a_search: float


class FidelityTrend:
    """A faster plan can only have become safe if the fidelity of the plan in force has risen.

    Watching this one number takes far fewer searches than watching every metric as closely.
    """

    __slots__ = ("_changes", "_last", "_level", "_mark", "_rounds", "_rounds_on_trial", "_wariness")

    def __init__(self) -> None:
        self._last = self._level = self._wariness = self._rounds = self._changes = 0.0
        self._mark = math.inf
        self._rounds_on_trial = 0

    @property
    def caution_factor(self) -> float:
        """Above 1 after faster plans that missed straight away, and where plans last long.

        Waiting until a faster plan is safe costs little beside the time for which it will then run.
        """
        patience = (self._rounds / (self._changes + 1.0) / _USUAL_ROUNDS_PER_PLAN) ** 2
        return (1.0 + self._wariness) * min(max(patience, 1.0), _MOST_PATIENCE)

    def searched(self, marks: Marks | None) -> None:
        """``marks`` is None where there is no noise."""
        self._last, self._level, self._mark = marks or (0.0, 0.0, math.inf)

    def changed(self, *, by_choice: bool) -> None:
        self._changes += self._rounds > 0.0
        if self._rounds_on_trial and not by_choice:
            self._wariness += _WARINESS_PER_FLAP
        self._rounds_on_trial = _FLAP_ROUNDS if by_choice and self._mark < math.inf else 0

    def has_risen(self, fidelity: float) -> bool:
        if abs(fidelity - self._last) > _ROUNDING:  # Otherwise no new sample has come.
            self._level += LEVEL_WEIGHT * (fidelity - self._level)
            self._last = fidelity
            self._wariness *= _WARINESS_KEPT
            self._rounds = self._rounds * _HISTORY_KEPT + 1.0
            self._changes *= _HISTORY_KEPT
            self._rounds_on_trial = max(0, self._rounds_on_trial - 1)
        return self._level > self._mark
