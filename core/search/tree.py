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
from functools import partial
from typing import NamedTuple

from apcd.core.models.figures import prediction
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import decode
from apcd.core.search import bins
from apcd.core.search.cache import SpanCache
from apcd.core.search.finalists import Finalist, Finalists, best_of, evaluated
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import front, undominated
from apcd.core.search.passes import run_pass
from apcd.core.search.span import Pass
from apcd.core.search.tuning import Aim
from apcd.protocol.plans.plan import Alternative, Objective

# Time keeps a trace of weight, to break ties in cost.
_COST_WEIGHTS: dict[Objective, float] = {"cost": 1.0 - 1e-6, "pareto": 0.5}
_KEY_ERROR = 0.1
"""About the error at which secret key rates peak."""
_FLOOR_PER_ERROR = 0.1  # A tenth of the target's error: purer pairs would only take up bins.
_ENOUGH = 5.0
"""For the coarse pass, in floors: about half of the target's error."""
_LIMIT_STEP = 0.15  # In expense. Finer steps spoil the cache more often, and coarser ones waste bins.
_LONGEST_THOROUGH = 3  # In links. Trying every method is too slow on more.
_LONGEST_TO_TUNE = 32  # In links. Tuning estimates the plan again for every move of every step.


class _Effort(NamedTuple):
    longest_path: float
    block: int
    off_middle: int
    coarse: int
    """The bins of the first pass, or 0 if one pass must do."""
    eager: int
    """Those of a second look, if the first finds nothing feasible."""
    fine: int


# A longer path has more spans, so each gets fewer splits and bins, to bound the time of a plan.
_EFFORTS = (
    _Effort(3, 3, 0, 15, 36, 60),
    _Effort(5, 5, 0, 9, 24, 42),
    _Effort(12, 4, 1, 9, 18, 33),
    _Effort(32, 4, 1, 12, 18, 27),
    _Effort(64, 4, 0, 15, 18, 30),
    _Effort(math.inf, 3, 0, 0, 0, 30),
)


class TreeSearch:
    def __init__(self, length: int, options: PlannerOptions) -> None:
        self.cache, self._options = SpanCache[Frontier](length), options
        self._run = partial(run_pass, self.cache, options)
        self._effort = next(effort for effort in _EFFORTS if length <= effort.longest_path)

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        # Ranking by cost alone is blind to ageing, and can miss what the search by time finds.
        objectives: tuple[Objective, ...] = ("time", "cost") if objective in _COST_WEIGHTS else (objective,)
        found = [self._best_by(table, _aim(target, each)) for each in objectives]
        if objective == "pareto":
            found += self._survey(table, _aim(target, objective))
        feasible = [each for each in found if each.expense < math.inf]
        kept = front(feasible, lambda each: (each.figures.seconds, each.figures.raw_pairs)) or found[:1]
        return _alternatives(route, table, kept if objective == "pareto" else kept[-1:], target)

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first."""
        found = self._survey(table, _aim(target, "goodput"))
        kept = front(found, lambda each: (each.figures.seconds, -each.fidelity))
        return _alternatives(route, table, [each for each in kept if each.figures.seconds < math.inf], target)

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        """As estimated, to tell which noise is the limit."""
        aim = _aim(target, "goodput")
        root = self._run(table, _narrow(self._fine(aim)), aim)
        return float(root.rows["pair"]["state"]["fidelity"].max(initial=0.0))

    def _fine(self, aim: Aim) -> Pass:
        error = min(1.0 - aim.target, _KEY_ERROR) if aim.secret_key else 1.0 - aim.target
        return Pass(
            floor=_FLOOR_PER_ERROR * 2.0 ** round(math.log2(max(error, 1e-9))),
            cost_weight=aim.cost_weight,
            bins=self._options.frontier_width or self._effort.fine,
            block=self._effort.block,
            off_middle=self._effort.off_middle,
            thorough=self.cache.length <= _LONGEST_THOROUGH,
            rounds=self._options.max_rounds,
            cutoffs=self._options.cutoffs,
        )

    def _finalists(self, table: Table, how: Pass, aim: Aim) -> Finalists | None:
        root = self._run(table, how, aim)
        return Finalists(table, root, aim) if root.size else None

    def _best_by(self, table: Table, aim: Aim) -> Finalist:
        fine, effort, cutoffs = self._fine(aim), self._effort, self._options.cutoffs
        coarse = _narrow(fine)._replace(bins=min(effort.coarse, fine.bins), enough=_ENOUGH * fine.floor)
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
        if self.cache.length > _LONGEST_TO_TUNE:
            return best_of((found, finalists.best))
        return finalists.tuned(found, cutoffs)

    def _survey(self, table: Table, aim: Aim) -> list[Finalist]:
        root = self._run(table, self._fine(aim), aim)
        rows, pairs = root.rows_in_role(bins.IN_SPAN), root.rows["pair"]
        if not aim.cost_weight:
            rows = rows[undominated(pairs["mean_s"][rows], -pairs["state"]["fidelity"][rows])]
        return [Finalists(table, root, aim).best, *(evaluated(table, root.encoded(row), aim) for row in rows)]


def _aim(target: float, objective: Objective) -> Aim:
    return Aim(target, _COST_WEIGHTS.get(objective, 0.0), objective == "secret_key")


def _narrow(how: Pass) -> Pass:
    """With one split of each span, and only the likely methods."""
    return how._replace(block=2, off_middle=0, thorough=False)


def _alternatives(route: Route, table: Table, found: list[Finalist], target: float) -> list[Alternative]:
    return [Alternative(decode(route, one.encoded), prediction(table, one.figures, target)) for one in found]
