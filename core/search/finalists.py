"""From the whole path's estimated frontier to one plan, by evaluating a few of its candidates."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from apcd.core.evaluation.operational import evaluate
from apcd.core.evaluation.pairs import MEAN_S, NEVER_S, PAIR_COLUMNS, RAW_PAIRS
from apcd.core.physics import maps
from apcd.core.physics.hardware import Table
from apcd.core.plans.program import Program
from apcd.core.search import grid
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import undominated
from apcd.core.search.tuning import tuned

_MOST_EVALUATED = 6
_SHAPES_ESTIMATED, _SHAPES_EVALUATED = 4, 2
_ROUGH_NOTCH, _FINE_NOTCHES = 0.3, (0.2, 0.1, 0.04, 0.015)
_PRICE_OF_A_MISS = 20.0
_CLOSE = 0.02


class Aim(NamedTuple):
    target: float
    cost_weight: float
    secret_key: bool

    def expense(self, row: Table) -> float:
        """What the objective minimises."""
        spent = self.cost_weight * math.log(row[RAW_PAIRS]) + (1.0 - self.cost_weight) * math.log(row[MEAN_S])
        if not self.secret_key:
            return spent
        fraction = maps.secret_fraction((row[0], row[1], row[2], row[3]))
        return spent - math.log(fraction) if fraction > 0.0 else math.inf


class Finalist(NamedTuple):
    program: Program
    row: Table
    """What it delivers, as evaluated."""
    expense: float
    """Infinite unless it is feasible."""

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Lower is better: the feasible by expense, and then the others by how close they come."""
        return (self.expense, self.row[MEAN_S] >= NEVER_S, -self.row[0])


def evaluated(table: Table, program: Program, aim: Aim) -> Finalist:
    row = evaluate(table, program)[-1]
    feasible = row[0] >= aim.target and row[MEAN_S] < NEVER_S
    return Finalist(program, row, aim.expense(row) if feasible else math.inf)


def best_of(finalists: Iterable[Finalist]) -> Finalist:
    return min(finalists, key=lambda finalist: finalist.rank)


class Finalists:
    """The candidates that trade expense against fidelity, cheapest first, and the best before tuning."""

    def __init__(self, table: Table, root: Frontier, aim: Aim) -> None:
        self._table, self._root, self._aim = table, root, aim
        rows = root.rows_in_role(grid.AS_FINAL | grid.IN_SPAN)
        expenses = np.array([aim.expense(row) for row in root.rows[rows, :PAIR_COLUMNS].tolist()])
        self._rows = rows[undominated(np.minimum(expenses, NEVER_S), -root.rows[rows, 0])]
        self._place, self._error = 0, 0.0
        self.best = best_of(self._walk().values())

    def _walk(self) -> dict[int, Finalist]:
        """Look for the first candidate that meets the target, correcting the estimates by the last error."""
        estimates, found = self._root.rows[self._rows, 0], dict[int, Finalist]()
        low, high = 0, len(estimates) - 1
        while low <= high and len(found) < _MOST_EVALUATED:
            # The last try has twice the correction, if nothing has met the target so far.
            caution = 2.0 if len(found) >= _MOST_EVALUATED - 2 and high == len(estimates) - 1 else 1.0
            place = int(np.searchsorted(estimates, self._aim.target + caution * self._error))
            if found and place > high and found[self._place].expense < math.inf:
                break
            self._place = place = min(max(place, low), high)
            found[place] = evaluated(self._table, self._root.program(self._rows[place]), self._aim)
            self._error = estimates[place] - found[place].row[0]
            low, high = (low, place - 1) if found[place].expense < math.inf else (place + 1, high)
        return found

    def tuned(self, rival: Finalist, cutoffs: bool) -> Finalist:
        """The best after tuning the few shapes of plan that are nearest to the target."""
        aim, best = self._aim, best_of((self.best, rival))
        objective = (aim.cost_weight, aim.secret_key, cutoffs)
        shapes = {best.program.code.tobytes(): best.program}
        for place in sorted(range(len(self._rows)), key=lambda place: abs(place - self._place))[
            : 4 * _SHAPES_ESTIMATED
        ]:
            program = self._root.program(self._rows[place])
            shapes.setdefault(program.code.tobytes(), program)
            if len(shapes) == _SHAPES_ESTIMATED:
                break
        wanted = aim.target + self._error
        rough: list[tuple[float, int, Program, float]] = []
        for program in shapes.values():
            program, fidelity, spent = tuned(self._table, program, wanted, _ROUGH_NOTCH, objective)
            spent += _PRICE_OF_A_MISS * max(wanted - fidelity, 0.0) / (1.0 - aim.target + 1e-9)
            rough.append((spent, len(rough), program, fidelity))
        for spent, _, program, fidelity in sorted(rough)[:_SHAPES_EVALUATED]:
            if spent > min(rough)[0] + _CLOSE and best.expense < math.inf:
                break
            finalist = evaluated(self._table, program, aim)
            for notch in _FINE_NOTCHES:
                best = best_of((best, finalist))
                # Overshoot a little, so as to end on the feasible side.
                miss = aim.target - finalist.row[0]
                wanted = fidelity + miss + 0.1 * abs(miss) + 1e-5 * (1.0 - aim.target)
                program, fidelity, _ = tuned(self._table, program, wanted, notch, objective)
                if (
                    np.array_equal(program.settings, finalist.program.settings)
                    and np.isin(program.settings, (0.0, math.inf)).all()
                ):
                    break
                finalist = evaluated(self._table, program, aim)
            best = best_of((best, finalist))
        return best
