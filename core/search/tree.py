"""The search over plan trees, under the operational model.

The frontier of a span comes from swapping the frontiers of its two sides at each split, and purifying the
results. Short paths try every split. Long ones are halved down to small blocks, so that a path of N links
has about 2N spans and each link lies in about log N of them.

On all but the longest paths a quick, coarse scout finds some feasible plan first. No part of the best plan
can be slower than that, so the fine pass spends its whole width below this limit.

Only the search of the whole path sees the exact target. The spans below it see its order of magnitude and
the rounded limit, so a new target nearby is answered from their cached frontiers.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from apcd.core.evaluation import operational
from apcd.core.evaluation.predictions import operational_prediction
from apcd.core.evaluation.predictor import Predictor
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import Objective
from apcd.core.network.topology import Route
from apcd.core.physics import hardware
from apcd.core.physics.hardware import Table
from apcd.core.plans.choices import static_steps
from apcd.core.plans.plan import Alternative
from apcd.core.search import grid
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import undominated
from apcd.core.search.passes import Pass, Passes
from apcd.core.search.polishing import polished
from apcd.core.search.vetting import vetted

# Time keeps a trace of weight, to break ties in cost.
_COST_WEIGHTS: dict[Objective, float] = {"cost": 1.0 - 1e-6, "pareto": 0.5}
_KEY_ERROR = 0.1
"""About the error at which secret key rates peak."""
_FLOOR_PER_ERROR = 0.1
_SCOUT_WIDTH = 10
_LIMIT_STEP = 0.15
_LONGEST_THOROUGH = 3
_LONGEST_TO_POLISH = 32
_LONGEST_WITH_STATICS = 12


class _Effort(NamedTuple):
    longest_path: float
    block: int
    off_middle: int
    width: int
    limited_width: int | None
    """The width below a scout's limit. None for no scouting."""


_EFFORTS = (
    _Effort(3, 3, 0, 48, 100),
    _Effort(12, 12, 0, 16, 80),
    _Effort(32, 5, 1, 16, 48),
    _Effort(64, 4, 0, 16, 48),
    _Effort(math.inf, 3, 0, 20, None),
)


class TreeSearch(Passes):
    def __init__(self, length: int, options: PlannerOptions) -> None:
        super().__init__(length, options)
        self._effort = next(effort for effort in _EFFORTS if length <= effort.longest_path)

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        if objective not in ("cost", "pareto"):
            return [self._best_by(route, table, target, objective)]
        # Ranking by cost alone is blind to ageing, and can miss what the search by time finds.
        found = [self._best_by(route, table, target, each) for each in ("time", "cost")]
        if objective == "pareto":
            middle = self.run(table, self._pass(target, objective)._replace(only_exact=True), target)
            rows = np.flatnonzero(middle.rows[:, 0] >= target).tolist()
            found += [_alternative(middle, row, route, target) for row in rows]
        if not (feasible := [each for each in found if each.predicted.goodput_hz > 0.0]):
            return found[:1]
        points = np.array([(each.predicted.makespan_s, each.predicted.raw_pairs) for each in feasible])
        front = [feasible[i] for i in undominated(points[:, 0], points[:, 1])]
        return front if objective == "pareto" else front[-1:]

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first. There are too many plans to audit, so none needs it."""
        root = self.run(
            table, self._pass(target, "goodput")._replace(only_exact=True, thorough=len(table) == 1), target
        )
        rows = undominated(root.rows[:, operational.MEAN_S], -root.rows[:, 0])
        return [_alternative(root, row, route, target) for row in rows]

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        return float(self.run(table, _scouting(self._pass(target, "goodput")), target).rows[:, 0].max())

    def _pass(self, target: float, objective: Objective) -> Pass:
        error = min(1.0 - target, _KEY_ERROR) if objective == "secret_key" else 1.0 - target
        floor = _FLOOR_PER_ERROR * 2.0 ** round(math.log2(max(error, 1e-9)))
        width = self._options.frontier_width or self._effort.width
        return Pass(
            floor,
            _COST_WEIGHTS.get(objective, 0.0),
            width,
            self._effort.block,
            self._length <= _LONGEST_THOROUGH,
        )

    def _best_by(self, route: Route, table: Table, target: float, objective: Objective) -> Alternative:
        usual, secret_key = self._pass(target, objective), objective == "secret_key"

        def search(*, margin: float, only_exact: bool) -> Alternative:
            how = usual._replace(only_exact=only_exact)
            found = self._best_tree(route, table, how, target + margin, secret_key)
            if margin:
                predictor = Predictor(route, found.steps, self._options)
                return Alternative(found.steps, predictor.predict_on(table, target))
            if objective in ("goodput", "time") and len(table) <= _LONGEST_WITH_STATICS:
                return _or_better_static(found, route, table, target, self._options)
            return found

        best = vetted(search, partial(_worth, objective=objective), route, table, target)
        return best or _nearest_miss(self._root(table, usual, target, secret_key), route, target)

    def _best_tree(
        self, route: Route, table: Table, how: Pass, target: float, secret_key: bool
    ) -> Alternative:
        root = self._root(table, how, target, secret_key)
        tunable = (
            self._options.cutoffs
            and not (how.cost_weight or how.only_exact)
            and len(table) <= _LONGEST_TO_POLISH
        )
        if tunable and (tuned := polished(root, route, table, target, secret_key)):
            return tuned
        return _alternative(root, root.closest if root.champion is None else root.champion, route, target)

    def _root(self, table: Table, usual: Pass, target: float, secret_key: bool) -> Frontier:
        if self._effort.limited_width is None:
            return self.run(table, usual, target, secret_key)
        scout = self.run(table, _scouting(usual), target, secret_key)
        if scout.champion is None:
            scout = self.run(table, usual._replace(eager=True), target, secret_key)
        if (to_beat := _merit(scout, usual, secret_key)) == math.inf:
            return scout
        # Rounded, so that small changes of the links or the target leave the cache valid.
        limit = math.ceil((to_beat + grid.ROUGH_EXPENSE_ERROR) / _LIMIT_STEP) * _LIMIT_STEP
        width = self._options.frontier_width or self._effort.limited_width
        fine = usual._replace(width=width, off_middle=self._effort.off_middle, limit=limit)
        root = self.run(table, fine, target, secret_key)
        return root if _merit(root, usual, secret_key) <= to_beat + 1e-9 else scout


def _worth(plan: Alternative, objective: Objective) -> float:
    predicted = plan.predicted
    if objective == "secret_key" and predicted.goodput_hz:
        return predicted.secret_key_hz
    return 1.0 / predicted.raw_pairs if objective == "cost" and predicted.goodput_hz else predicted.goodput_hz


def _nearest_miss(root: Frontier, route: Route, target: float) -> Alternative:
    fidelities = root.rows[:, 0]
    return _alternative(
        root, int(np.where(fidelities < target, fidelities, -fidelities).argmax()), route, target
    )


def _or_better_static(
    best: Alternative, route: Route, table: Table, target: float, options: PlannerOptions
) -> Alternative:
    """Thinning may have lost a static policy that is a hair faster."""
    slowest_raw_s = (table[:, hardware.ATTEMPT_S] / table[:, hardware.ATTEMPT_SUCCESS]).max()
    for rounds in range(min(options.max_rounds + 1, int(table[:, hardware.QUBITS].min()))):
        if best.predicted.goodput_hz * slowest_raw_s * 2**rounds >= 1.0:
            break
        for protocol in options.repeatable_protocols if rounds else options.repeatable_protocols[:1]:
            steps = static_steps(route, protocol, rounds)
            predicted = Predictor(route, steps, options).predict_on(table, target)
            if predicted.goodput_hz > best.predicted.goodput_hz * (1.0 + 1e-9):
                best = Alternative(steps, predicted)
    return best


def _scouting(usual: Pass) -> Pass:
    return usual._replace(width=min(usual.width, _SCOUT_WIDTH), block=2, thorough=False)


def _alternative(root: Frontier, row: int, route: Route, target: float) -> Alternative:
    return Alternative(root.steps(row, route), operational_prediction(root.rows[row], target))


def _merit(root: Frontier, how: Pass, secret_key: bool) -> float:
    if root.champion is None:
        return math.inf
    row = root.rows[root.champion].tolist()
    spent = grid.expense(how.cost_weight, row[operational.MEAN_S], row[operational.RAW_PAIRS])
    return grid.merit(secret_key, (row[0], row[1], row[2], row[3]), spent)
