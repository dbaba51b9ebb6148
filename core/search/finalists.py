"""From the whole path's estimated frontier to one plan, by evaluating a few of its candidates."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from apcd.core.models.figures import Figures
from apcd.core.models.grid.evaluation import evaluate, figures_of
from apcd.core.models.grid.pairs import NEVER_S
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import Encoded
from apcd.core.search import bins
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import undominated
from apcd.core.search.tuning import Aim, tuned
from apcd.protocol.plans import maps
from apcd.protocol.plans.maps import Bell

_MOST_EVALUATED = 6  # An evaluation costs far more than an estimate, and each one corrects the next guess.
# Tuning may change the order of near rivals. More shapes cost time, the evaluated ones most.
_SHAPES_ESTIMATED, _SHAPES_EVALUATED = 4, 2
# In the logarithm of a setting. They shrink, so that tuning closes in on the target.
_ROUGH_NOTCH, _FINE_NOTCHES = 0.3, (0.2, 0.1, 0.04, 0.015)
_PRICE_OF_A_MISS = 20.0  # Missing by 1% of the allowed error counts as about 20% of the rate.
_CLOSE = 0.02  # A shape that is estimated to be 2% dearer than the best is not worth evaluating.


class Finalist(NamedTuple):
    encoded: Encoded
    figures: Figures
    """What it delivers, as evaluated."""
    expense: float
    """Infinite unless it is feasible."""

    @property
    def fidelity(self) -> float:
        return self.figures.state[0]

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Lower is better: the feasible by expense, and then the others by how close they come."""
        return (self.expense, self.figures.seconds == math.inf, -self.fidelity)


def _expense(aim: Aim, state: Bell, raw_pairs: float, seconds: float) -> float:
    """What the objective minimises."""
    spent = aim.cost_weight * math.log(raw_pairs) + (1.0 - aim.cost_weight) * math.log(seconds)
    if not aim.secret_key:
        return spent
    fraction = maps.secret_fraction(state)
    return spent - math.log(fraction) if fraction > 0.0 else math.inf


def evaluated(table: Table, encoded: Encoded, aim: Aim) -> Finalist:
    state, seconds, raw_pairs, *_ = figures = figures_of(evaluate(table, encoded))
    feasible = state[0] >= aim.target and seconds < math.inf
    return Finalist(encoded, figures, _expense(aim, state, raw_pairs, seconds) if feasible else math.inf)


def best_of(finalists: Iterable[Finalist]) -> Finalist:
    return min(finalists, key=lambda finalist: finalist.rank)


class Finalists:
    """The candidates that trade expense against fidelity, cheapest first, and the best before tuning."""

    def __init__(self, table: Table, root: Frontier, aim: Aim) -> None:
        self._table, self._root, self._aim = table, root, aim
        rows, pairs = root.rows_in_role(bins.AS_FINAL | bins.IN_SPAN), root.rows["pair"]
        columns = (pairs[field][rows].tolist() for field in ("state", "raw_pairs", "mean_s"))
        expenses = np.array([_expense(aim, *pair) for pair in zip(*columns, strict=True)])
        self._rows = rows[undominated(np.minimum(expenses, NEVER_S), -pairs["state"]["fidelity"][rows])]
        self._estimates = pairs["state"]["fidelity"][self._rows]
        self._place, self._error = 0, 0.0
        self.best = best_of(self._walk().values())

    def _walk(self) -> dict[int, Finalist]:
        """Look for the first candidate that meets the target, correcting the estimates by the last error."""
        estimates, found = self._estimates, dict[int, Finalist]()
        low, high = 0, len(estimates) - 1
        while low <= high and len(found) < _MOST_EVALUATED:
            # The last try has twice the correction, if nothing has met the target so far.
            caution = 2.0 if len(found) >= _MOST_EVALUATED - 2 and high == len(estimates) - 1 else 1.0
            place = int(np.searchsorted(estimates, self._aim.target + caution * self._error))
            if found and place > high and found[self._place].expense < math.inf:
                break
            self._place = place = min(max(place, low), high)
            found[place] = evaluated(self._table, self._root.encoded(self._rows[place]), self._aim)
            self._error = estimates[place] - found[place].fidelity
            low, high = (low, place - 1) if found[place].expense < math.inf else (place + 1, high)
        return found

    def tuned(self, rival: Finalist, cutoffs: bool) -> Finalist:
        """The best after tuning the few shapes of plan that are nearest to the target."""
        aim, best = self._aim, best_of((self.best, rival))
        shapes = {best.encoded.lines.tobytes(): best.encoded}
        nearest = sorted(range(len(self._rows)), key=lambda place: abs(place - self._place))
        for place in nearest[: 4 * _SHAPES_ESTIMATED]:
            plan = self._root.encoded(self._rows[place])
            shapes.setdefault(plan.lines.tobytes(), plan)
            if len(shapes) == _SHAPES_ESTIMATED:
                break

        def aimed(plan: Encoded, fidelity: float, notch: float) -> tuple[Encoded, float, float]:
            return tuned(self._table, plan, aim._replace(target=float(fidelity)), notch, cutoffs)

        wanted = aim.target + self._error
        rough: list[tuple[float, int, Encoded, float]] = []
        for plan in shapes.values():
            plan, fidelity, spent = aimed(plan, wanted, _ROUGH_NOTCH)
            spent += _PRICE_OF_A_MISS * max(wanted - fidelity, 0.0) / (1.0 - aim.target + 1e-9)
            rough.append((spent, len(rough), plan, fidelity))
        for spent, _, plan, fidelity in sorted(rough)[:_SHAPES_EVALUATED]:
            if spent > min(rough)[0] + _CLOSE and best.expense < math.inf:
                break
            finalist = evaluated(self._table, plan, aim)
            for notch in _FINE_NOTCHES:
                best = best_of((best, finalist))
                # Overshoot a little, so as to end on the feasible side.
                miss = aim.target - finalist.fidelity
                wanted = fidelity + miss + 0.1 * abs(miss) + 1e-5 * (1.0 - aim.target)
                plan, fidelity, _ = aimed(plan, wanted, notch)
                if (
                    np.array_equal(plan.settings, finalist.encoded.settings)
                    and np.isin(plan.settings, (0.0, math.inf)).all()
                ):
                    break
                finalist = evaluated(self._table, plan, aim)
            best = best_of((best, finalist))
        return best
