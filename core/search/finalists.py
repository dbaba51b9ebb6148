"""From the whole path's estimated frontier to one plan, by evaluating a few of its candidates."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from apcd.core.models.figures import Figures
from apcd.core.models.grid.evaluation import evaluate, figures_of
from apcd.core.models.grid.pairs import NEVER_S
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import Encoded
from apcd.core.search import bins
from apcd.core.search.exchange import Exchange, Terms, charged
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import undominated
from apcd.core.search.span import Pass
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

_STARTS, _SWEEPS = (0.0, 0.15, 0.5, 1.0), 6  # In slacks. Each ends at another local best.
_CLOSING = 0.7  # While each sweep leaves less than this of the miss, the price is right.
_SLACK = 0.2  # The part of the error over which the frontier's slope is taken, and the starts are spread.
_LEAST_PRICE, _MOST_PRICE = 0.7, 300.0  # At the most, 1% less error is worth twenty times the time.
_RISE = 10.0  # Any steeper, and the first steps of a sweep take all of the miss upon themselves.
_QUICK_TERMS = ((3.0, 30.0), (1e3, 1e4))  # The first lets a sweep cross the target, and the second does not.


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

    def __init__(self, table: Table, root: Frontier, aim: Aim, how: Pass) -> None:
        self._table, self._root, self._aim, self._how = table, root, aim, how
        rows, pairs = root.rows_in_role(bins.AS_FINAL | bins.IN_SPAN), root.rows["pair"]
        columns = (pairs[field][rows].tolist() for field in ("state", "raw_pairs", "mean_s"))
        expenses = np.array([_expense(aim, *pair) for pair in zip(*columns, strict=True)])
        expenses = np.minimum(expenses, NEVER_S)
        kept = undominated(expenses, -pairs["state"]["fidelity"][rows])
        self._rows, self._expenses = rows[kept], expenses[kept]
        self._estimates = pairs["state"]["fidelity"][self._rows]
        self._place, self._error, self._allowed = 0, 0.0, 1.0 - aim.target + 1e-9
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
            self._error = float(estimates[place]) - found[place].fidelity
            low, high = (low, place - 1) if found[place].expense < math.inf else (place + 1, high)
        return found

    @property
    def price(self) -> float:
        """Of fidelity near the target, as in ``Terms``."""
        saved = float(self._expenses[self._place] - self._expenses[self._cheaper(1.0)])
        return min(max(saved / _SLACK, _LEAST_PRICE), _MOST_PRICE)

    def _cheaper(self, slack: float) -> int:
        fidelity = self._estimates[self._place]
        return int(np.searchsorted(self._estimates, fidelity - slack * _SLACK * (1.0 - fidelity)))

    def _shapes(self, best: Finalist, places: Iterable[int], most: int) -> list[Encoded]:
        shapes = {best.encoded.lines.tobytes(): best.encoded}
        for place in places:
            if len(shapes) == most:
                break
            plan = self._root.encoded(self._rows[place])
            shapes.setdefault(plan.lines.tobytes(), plan)
        return list(shapes.values())

    def tuned(self, rival: Finalist) -> Finalist:
        """The best after tuning the few shapes of plan that are nearest to the target."""
        best, wanted = best_of((self.best, rival)), self._aim.target + self._error
        nearest = sorted(range(len(self._rows)), key=lambda place: abs(place - self._place))
        rough: list[tuple[float, int, Encoded, float]] = []
        for shape in self._shapes(best, nearest[: 4 * _SHAPES_ESTIMATED], _SHAPES_ESTIMATED):
            plan, fidelity, spent = self._aimed(shape, wanted, _ROUGH_NOTCH)
            spent += _PRICE_OF_A_MISS * max(wanted - fidelity, 0.0) / self._allowed
            rough.append((spent, len(rough), plan, fidelity))
        for spent, _, plan, fidelity in sorted(rough)[:_SHAPES_EVALUATED]:
            if spent > min(rough)[0] + _CLOSE and best.expense < math.inf:
                break
            best = best_of((best, *self._closing_in(evaluated(self._table, plan, self._aim), fidelity)))
        return best

    def touched_up(self, best: Finalist) -> Finalist:
        """The best after two quick sweeps from either side of the target."""
        exchange, found = Exchange(self._table, self._root, self._how), [best]
        for plan in self._shapes(best, [max(self._place - 1, 0)], 2):
            for price, rise in _QUICK_TERMS:
                aim = self._aim._replace(target=self._aim.target + self._error)
                plan, _ = exchange.swept(plan, Terms(aim, price, rise))
            found.append(evaluated(self._table, plan, self._aim))
        return best_of(found)

    def exchanged(self, rival: Finalist) -> Finalist:
        """The best after sweeps from a few starts, with a price that follows the target, and then tuning."""
        aim, exchange = self._aim, Exchange(self._table, self._root, self._how)
        best, price, found = best_of((self.best, rival)), self.price, list[tuple[Finalist, float]]()

        def merit(each: tuple[Finalist, float]) -> float:
            state, seconds, raw_pairs, *_ = each[0].figures
            return charged(Terms(aim, price, _RISE), state[0], _expense(aim, state, raw_pairs, seconds))

        def sweep(plan: Encoded, error: float) -> None:
            nonlocal price
            before = math.inf
            for _ in range(_SWEEPS):
                plan, estimate = exchange.swept(
                    plan, Terms(aim._replace(target=aim.target + error), price, _RISE)
                )
                found.append((finalist := evaluated(self._table, plan, aim), estimate))
                error, miss = estimate - finalist.fidelity, (aim.target - finalist.fidelity) / self._allowed
                if not 0.0 < miss / before < _CLOSING:
                    price = min(
                        price * min(max(math.exp(min(_PRICE_OF_A_MISS * miss, 1.0)), 0.5), 2.0), _MOST_PRICE
                    )
                before = miss or math.inf

        for plan in self._shapes(best, map(self._cheaper, _STARTS), len(_STARTS)):
            price = math.sqrt(price * self.price)
            sweep(plan, self._error)
        leader, estimate = min(found, key=merit)
        sweep(leader.encoded, estimate - leader.fidelity)
        closed = [
            each for one in sorted(found, key=merit)[:_SHAPES_EVALUATED] for each in self._closing_in(*one)
        ]
        return best_of((best, *(finalist for finalist, _ in found), *closed))

    def _aimed(self, plan: Encoded, fidelity: float, notch: float) -> tuple[Encoded, float, float]:
        return tuned(self._table, plan, self._aim._replace(target=fidelity), notch, self._how.cutoffs)

    def _closing_in(self, finalist: Finalist, estimate: float) -> Iterator[Finalist]:
        yield finalist
        for notch in _FINE_NOTCHES:
            # Overshoot a little, so as to end on the feasible side.
            miss, settings = self._aim.target - finalist.fidelity, finalist.encoded.settings
            wanted = estimate + miss + 0.1 * abs(miss) + 1e-5 * self._allowed
            plan, estimate, _ = self._aimed(finalist.encoded, wanted, notch)
            if np.array_equal(plan.settings, settings) and np.isin(settings, (0.0, math.inf)).all():
                break
            yield (finalist := evaluated(self._table, plan, self._aim))
