"""The search over plan trees, under the operational model.

The frontier of a span comes from swapping the frontiers of its two sides at each split, and purifying the
results. Short paths try every split. Long ones are halved down to small blocks, so that a path of N links
has about 2N spans and each link lies in about log N of them.

A coarse pass finds some feasible plan first. No part of the best plan can be dearer than that, so a fine pass
spends all its bins below this limit.

Only the search of the whole path sees the exact target. The spans below it see its order of magnitude and
the rounded limit, so a new target nearby is answered from their cached frontiers.
"""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.models.figures import prediction
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import decode
from apcd.core.search import bins
from apcd.core.search.finalists import Finalist, Finalists, best_of, evaluated
from apcd.core.search.pareto import undominated
from apcd.core.search.passes import Pass, Passes
from apcd.core.search.tuning import Aim
from apcd.protocol.plans.plan import Alternative, Objective

# Time keeps a trace of weight, to break ties in cost.
_COST_WEIGHTS: dict[Objective, float] = {"cost": 1.0 - 1e-6, "pareto": 0.5}
_KEY_ERROR = 0.1
"""About the error at which secret key rates peak."""
_FLOOR_PER_ERROR = 0.1
_ENOUGH = 5.0
"""For the coarse pass, in floors: about half of the target's error."""
_LIMIT_STEP = 0.15
_LONGEST_THOROUGH = 3
_LONGEST_TO_TUNE = 32


class _Effort(NamedTuple):
    longest_path: float
    block: int
    off_middle: int
    coarse: int
    """The bins of the first pass, or 0 if one pass must do."""
    eager: int
    """Those of a second look, if the first finds nothing feasible."""
    fine: int


_EFFORTS = (
    _Effort(3, 3, 0, 15, 36, 60),
    _Effort(5, 5, 0, 9, 24, 42),
    _Effort(12, 4, 1, 9, 18, 33),
    _Effort(32, 4, 1, 12, 18, 27),
    _Effort(64, 4, 0, 15, 18, 30),
    _Effort(math.inf, 3, 0, 0, 0, 30),
)


class TreeSearch(Passes):
    def __init__(self, length: int, options: PlannerOptions) -> None:
        super().__init__(length, options)
        self._effort = next(effort for effort in _EFFORTS if length <= effort.longest_path)

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        # Ranking by cost alone is blind to ageing, and can miss what the search by time finds.
        objectives: tuple[Objective, ...] = ("time", "cost") if objective in _COST_WEIGHTS else (objective,)
        found = [self._best_by(table, _aim(target, each)) for each in objectives]
        if objective == "pareto":
            found += self._survey(table, _aim(target, objective))
        feasible = [each for each in found if each.expense < math.inf]
        points = np.array([(each.figures.seconds, each.figures.raw_pairs) for each in feasible]).reshape(
            -1, 2
        )
        front = [feasible[i] for i in undominated(points[:, 0], points[:, 1])] or found[:1]
        return [
            _alternative(route, table, each, target)
            for each in (front if objective == "pareto" else front[-1:])
        ]

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first."""
        found = self._survey(table, _aim(target, "goodput"))
        seconds, fidelities = np.array([(each.figures.seconds, each.fidelity) for each in found]).T
        kept = [i for i in undominated(seconds, -fidelities) if seconds[i] < math.inf]
        return [_alternative(route, table, found[i], target) for i in kept]

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        """As estimated, to tell which noise is the limit."""
        how = self._fine(_aim(target, "goodput"))._replace(block=2, off_middle=0, thorough=False)
        return float(self.run(table, how, target).rows["pair"]["state"]["fidelity"].max(initial=0.0))

    def _fine(self, aim: Aim) -> Pass:
        error = min(1.0 - aim.target, _KEY_ERROR) if aim.secret_key else 1.0 - aim.target
        floor, effort = _FLOOR_PER_ERROR * 2.0 ** round(math.log2(max(error, 1e-9))), self._effort
        bins, thorough = self._options.frontier_width or effort.fine, self._length <= _LONGEST_THOROUGH
        return Pass(floor, aim.cost_weight, bins, effort.block, thorough, effort.off_middle)

    def _finalists(self, table: Table, how: Pass, aim: Aim) -> Finalists | None:
        root = self.run(table, how, aim.target, aim.secret_key)
        return Finalists(table, root, aim) if root.size else None

    def _best_by(self, table: Table, aim: Aim) -> Finalist:
        fine, effort, cutoffs = self._fine(aim), self._effort, self._options.cutoffs
        coarse = Pass(
            fine.floor, aim.cost_weight, min(effort.coarse, fine.bins), 2, False, enough=_ENOUGH * fine.floor
        )
        finalists = self._finalists(table, coarse if effort.coarse else fine, aim)
        assert finalists, "without a limit, there is always some way to join the path"
        found = finalists.best
        if effort.coarse and found.expense == math.inf:
            eager = fine._replace(eager=True, bins=self._options.frontier_width or effort.eager)
            finalists = self._finalists(table, eager, aim) or finalists
            found = finalists.tuned(found, cutoffs)
            if found.expense == math.inf:
                return found
        if effort.coarse:
            # Rounded, so that small changes of the links or the target leave the cache valid.
            limit = (found.expense // _LIMIT_STEP + 2.0) * _LIMIT_STEP
            finalists = self._finalists(table, fine._replace(limit=limit), aim) or finalists
        return (
            finalists.tuned(found, cutoffs)
            if self._length <= _LONGEST_TO_TUNE
            else best_of((found, finalists.best))
        )

    def _survey(self, table: Table, aim: Aim) -> list[Finalist]:
        root = self.run(table, self._fine(aim), aim.target)
        rows, pairs = root.rows_in_role(bins.IN_SPAN), root.rows["pair"]
        if not aim.cost_weight:
            rows = rows[undominated(pairs["mean_s"][rows], -pairs["state"]["fidelity"][rows])]
        return [Finalists(table, root, aim).best, *(evaluated(table, root.encoded(row), aim) for row in rows)]


def _aim(target: float, objective: Objective) -> Aim:
    return Aim(target, _COST_WEIGHTS.get(objective, 0.0), objective == "secret_key")


def _alternative(route: Route, table: Table, finalist: Finalist, target: float) -> Alternative:
    return Alternative(decode(route, finalist.encoded), prediction(table, finalist.figures, target))
