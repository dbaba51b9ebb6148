"""The search over plan trees, under the operational model.

The frontier of a span comes from swapping the frontiers of its two sides at each split, and purifying the
results. Short paths try every split. Long ones are halved down to small blocks, so that a path of N links
has about 2N spans and each link lies in about log N of them.

A coarse pass finds some feasible plan first. No part of the best plan can be dearer than that, so a fine pass
spends all its bins below this limit. Where fidelity turns out to be dear, a deep pass follows.

Only the search of the whole path sees the exact target. The spans below it see its order of magnitude and
the rounded limit, so a new target nearby is answered from their cached frontiers.
"""

import math
from typing import NamedTuple

from apcd.core.models.figures import prediction
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import PURIFY, decode
from apcd.core.search import bins
from apcd.core.search.cache import SpanCache
from apcd.core.search.finalists import Finalist, Finalists, best_of, evaluated
from apcd.core.search.frontier import Frontier
from apcd.core.search.pareto import front, undominated
from apcd.core.search.passes import run_pass
from apcd.core.search.span import Pass, bits_of
from apcd.core.search.tuning import Aim
from apcd.protocol.plans.plan import Alternative, Objective

# Time keeps a trace of weight, to break ties in cost.
_COST_WEIGHTS: dict[Objective, float] = {"cost": 1.0 - 1e-6, "pareto": 0.5}
_KEY_ERROR = 0.1
"""About the error at which secret key rates peak."""
_FLOOR_PER_ERROR = 0.1  # A tenth of the target's error: purer pairs would only take up bins.
_ENOUGH = 5.0
"""For the coarse pass, in floors: about half of the target's error."""
_EAGER_BINS = 0.6  # Of the deep pass's, for a second look if the first finds nothing feasible.
_LIMIT_STEP = 0.15  # In expense. Finer steps spoil the cache more often, and coarser ones waste bins.
# These four are for an ordinary pass, and for a deep one.
_LONGEST_THOROUGH = (3, 5)  # In links. Trying every method is too slow on more.
_MOST_BINS = (bins.MOST_BINS, 60)  # More would take a deep pass seconds, and exchanging makes up for them.
_FINEST_CUTOFF = (0.07, 0.02)
_CLASSES = (3, bins.MOST_CLASSES)
_LONGEST_TO_IMPROVE = 32  # In links. That estimates the plan again for every move of every step.
# What thinning loses shows in the rate where fidelity has this price, or a plan so many rounds for each link.
_DEAR, _MANY_ROUNDS = 3.0, 2.6
_WITHIN_REACH = 1.3  # Times the allowed error. Exchanging inputs seldom gains more.
_DOUBLES = bits_of("double")  # They take as long to try as all the rest, and gain only in a deep pass.


class _Effort(NamedTuple):
    longest_path: float
    block: int
    off_middle: int
    coarse: int
    """The bins of the first pass, or 0 if one pass must do."""
    fine: int


# A longer path has more spans, so each gets fewer splits and bins, to bound the time of a plan.
_EFFORTS = (
    _Effort(3, 3, 0, 15, 60),
    _Effort(5, 5, 0, 9, 42),
    _Effort(12, 4, 1, 9, 33),
    _Effort(32, 4, 1, 12, 27),
    _Effort(64, 4, 0, 15, 30),
    _Effort(math.inf, 3, 0, 0, 30),
)


class TreeSearch:
    def __init__(self, length: int, options: PlannerOptions) -> None:
        self.cache, self._options = SpanCache[Frontier](length), options
        self._circuits = bits_of(*options.protocols)
        self._effort = next(effort for effort in _EFFORTS if length <= effort.longest_path)

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        # Ranking by cost alone is blind to ageing, and can miss what the search by time finds.
        objectives: tuple[Objective, ...] = ("time", "cost") if objective in _COST_WEIGHTS else (objective,)
        found = [self._best_by(route, table, _aim(target, each)) for each in objectives]
        if objective == "pareto":
            found += self._survey(route, table, _aim(target, objective))
        feasible = [each for each in found if each.expense < math.inf]
        kept = front(feasible, lambda each: (each.figures.seconds, each.figures.raw_pairs)) or found[:1]
        return _alternatives(route, table, kept if objective == "pareto" else kept[-1:], target)

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first."""
        found = self._survey(route, table, _aim(target, "goodput"))
        kept = front(found, lambda each: (each.figures.seconds, -each.fidelity))
        return _alternatives(route, table, [each for each in kept if each.figures.seconds < math.inf], target)

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        """As estimated, to tell which noise is the limit."""
        aim = _aim(target, "goodput")
        root = run_pass(self.cache, route, table, _narrow(self.fine(table, aim, deep=True)), aim)
        return float(root.rows["pair"]["state"]["fidelity"][root.rows_in_role(bins.IN_SPAN)].max(initial=0.0))

    def fine(self, table: Table, aim: Aim, *, deep: bool = False) -> Pass:
        error = min(1.0 - aim.target, _KEY_ERROR) if aim.secret_key else 1.0 - aim.target
        floor = _FLOOR_PER_ERROR * 2.0 ** round(math.log2(max(error, 1e-9)))
        thorough, options = self.cache.length <= _LONGEST_THOROUGH[deep], self._options
        double = (deep or not options.repeatable_protocols) and table["may_double"].all()
        circuits = self._circuits if double else self._circuits & ~_DOUBLES
        return Pass(
            floor=floor,
            cost_weight=aim.cost_weight,
            bins=min(options.frontier_width or self._effort.fine, _MOST_BINS[deep]),
            block=self._effort.block,
            off_middle=self._effort.off_middle,
            thorough=thorough,
            rounds=options.max_rounds,
            cutoffs=options.cutoffs,
            circuits=circuits,
            finest=_FINEST_CUTOFF[deep],
            classes=_CLASSES[deep],
        )

    def _best_by(self, route: Route, table: Table, aim: Aim) -> Finalist:
        effort, is_long = self._effort, self.cache.length > _LONGEST_TO_IMPROVE

        def run(how: Pass, found: Finalist | None = None) -> Finalists | None:
            if found:  # Rounded, so that small changes of the links or the target leave the cache valid.
                how = how._replace(limit=(found.expense // _LIMIT_STEP + 2.0) * _LIMIT_STEP)
            root = run_pass(self.cache, route, table, how, aim)
            return Finalists(table, root, aim, how) if root.size else None

        fine = self.fine(table, aim)
        coarse = _narrow(fine)._replace(bins=min(effort.coarse, fine.bins), enough=_ENOUGH * fine.floor)
        finalists = run(coarse if effort.coarse else fine)
        assert finalists, "without a limit, there is always some way to join the path"
        found = finalists.best
        if found.expense == math.inf:
            eager = self.fine(table, aim, deep=True)._replace(eager=True)
            finalists = run(eager._replace(bins=round(_EAGER_BINS * eager.bins))) or finalists
            found = best_of((found, finalists.best)) if is_long else finalists.tuned(found)
            if not is_long and found.expense == math.inf and _is_within_reach(found, aim):
                found = finalists.exchanged(found)
        if found.expense == math.inf or not effort.coarse:
            return found
        finalists = run(fine, found) or finalists
        if is_long:
            return best_of((found, finalists.best))
        found = finalists.tuned(found)
        rounds = int((found.encoded.lines["kind"] == PURIFY).sum()) / self.cache.length
        is_thinned = self.cache.length > fine.block and rounds >= 1.0
        # Where not every split is tried, a deep pass gains little over touching up unless fidelity is dear.
        if finalists.price < _DEAR and (rounds < _MANY_ROUNDS or is_thinned):
            return finalists.touched_up(found) if is_thinned else found
        return (run(self.fine(table, aim, deep=True), found) or finalists).exchanged(found)

    def _survey(self, route: Route, table: Table, aim: Aim) -> list[Finalist]:
        for deep in (False, True):
            root = run_pass(self.cache, route, table, how := self.fine(table, aim, deep=deep), aim)
            if (best := Finalists(table, root, aim, how).best).expense < math.inf:
                break
        rows, pairs = root.rows_in_role(bins.IN_SPAN), root.rows["pair"]
        if not aim.cost_weight:
            rows = rows[undominated(pairs["mean_s"][rows], -pairs["state"]["fidelity"][rows])]
        return [best, *(evaluated(table, root.encoded(row), aim) for row in rows)]


def _aim(target: float, objective: Objective) -> Aim:
    return Aim(target, _COST_WEIGHTS.get(objective, 0.0), objective == "secret_key")


def _is_within_reach(closest: Finalist, aim: Aim) -> bool:
    return 1.0 - closest.fidelity < _WITHIN_REACH * (1.0 - aim.target)


def _narrow(how: Pass) -> Pass:
    """With one split of each span, and only the likely methods."""
    return how._replace(block=2, off_middle=0, thorough=False)


def _alternatives(route: Route, table: Table, found: list[Finalist], target: float) -> list[Alternative]:
    return [Alternative(decode(route, one.encoded), prediction(table, one.figures, target)) for one in found]
