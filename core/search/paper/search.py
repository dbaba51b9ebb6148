"""The search over the paper's plans: a choice of protocol and depth for each link.

A short path is folded from left to right, as in the paper. The swaps cost the same whatever is chosen, so
runs of links can be joined in any order: a long path is halved down to such folds, which keeps the thinning
errors from piling up and a changed link's work small.

The search combines generation times by their maximum, which bounds the expected maximum from below. The
final candidates are then rated exactly, best bound first, until no bound can beat what has been found.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.records import Floats, Indices, dtype_of, new_rows, picked, view_of
from apcd.core.models.figures import prediction
from apcd.core.models.paper.choices import chain_steps
from apcd.core.models.paper.model import finish_tallies, paper_figures, tally_choices
from apcd.core.models.paper.tallies import Choices, Tallies, TallyRow
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.search.cache import SpanCache
from apcd.core.search.paper import frontiers, heuristic
from apcd.core.search.paper.frontiers import Bin, Weights
from apcd.core.search.pareto import undominated
from apcd.protocol.plans.plan import Alternative, Objective

Keys = Callable[[Tallies], tuple[Floats, Floats]]
"""Two figures to minimise. An infinite first one rules the candidate out."""

_BLOCK = 16  # The most links in one fold. Thinning errors pile up along it.
_TIE = 1e-9  # Only enough weight for the other figure to break a tie.
_GOODPUT = Weights(1.0, 1.0, 0.0)
# A trace of the other figure, so that thinning keeps the better of two near equals.
_TIME = Weights(1.0, 0.0, 1e-3)
_COST = Weights(1e-3, 0.0, 1.0)
_WEIGHTS: dict[Objective, tuple[Weights, ...]] = {
    "time": (_TIME,),
    "cost": (_COST,),
    "pareto": (_TIME, Weights(1.0, 0.0, 1.0), _COST),
}


class _Run(NamedTuple):
    tallies: Tallies
    choices: Choices

    @property
    def nbytes(self) -> int:
        return len(self.tallies) * dtype_of(TallyRow).itemsize + self.choices.nbytes


class ChainSearch:
    def __init__(self, length: int, options: PlannerOptions) -> None:
        self.cache = SpanCache[_Run](length)
        self._length = length
        self._options = options
        self._width = options.frontier_width or (4096 if length <= 4 else 256 if length <= _BLOCK else 32)
        self._allowed = heuristic.choices(options.repeatable_protocols, options.max_rounds)
        self._endings = heuristic.choices(
            options.repeatable_protocols, options.end_to_end_rounds if length > 1 else 0
        )

    def best(self, route: Route, table: Table, target: float, objective: Objective) -> list[Alternative]:
        """The plans that the objective asks for, or else the one that comes closest to the target."""
        floor = self._options.min_link_fidelity

        def feasible_keys(rows: Tallies) -> tuple[Floats, Floats]:
            first, second = _objective_keys(rows, objective)
            feasible = (rows["state"]["fidelity"] >= target) & (rows["worst_link"] >= floor)
            return np.where(feasible, first, np.inf), second

        def closest_keys(rows: Tallies) -> tuple[Floats, Floats]:
            miss = (rows["worst_link"] < floor) - rows["state"]["fidelity"]
            return miss + 1e-12 * np.log(rows["time_s"]), np.zeros(len(rows))

        finalists = self._finalists(table, _WEIGHTS.get(objective, (_GOODPUT,)))
        rows = finalists.undominated(feasible_keys) or finalists.undominated(closest_keys)
        return [finalists.alternative(row, route, target) for row in rows]

    def frontier(self, route: Route, table: Table, target: float) -> list[Alternative]:
        """Rate against fidelity, fastest first."""
        finalists = self._finalists(table, (_GOODPUT,))
        rows = finalists.undominated(
            lambda rows: (_objective_keys(rows, "goodput")[0], -rows["state"]["fidelity"])
        )
        return [finalists.alternative(row, route, target) for row in rows]

    def highest_fidelity(self, route: Route, table: Table, target: float) -> float:
        return self.best(route, table, math.inf, "goodput")[0].predicted.fidelity

    def _finalists(self, table: Table, weightings: tuple[Weights, ...]) -> "_Finalists":
        runs = [self._root(table, weights) for weights in weightings]
        if self._options.policy == "all":
            # Thinning may have lost a static policy, and the plan must never be worse than one.
            statics = np.repeat(self._allowed.astype(np.uint8)[:, None], self._length, axis=1)
            bound = self._options.generation_time.removeprefix("expected_")
            runs.append(_Run(tally_choices(table, statics, bound), statics))
        rows = b"".join([run.tallies.tobytes() for run in runs])
        choices = np.concatenate([run.choices for run in runs])
        return _Finalists(table, _Run(view_of(TallyRow, rows), choices), self._endings, self._options)

    def _root(self, table: Table, weights: Weights) -> _Run:
        in_turn = self._options.generation_time == "sum"

        def join(span: tuple[int, int, int], left: _Run, right: _Run, width: int) -> _Run:
            width = min(width, len(left.tallies) * len(right.tallies))
            bins, tallies = new_rows(Bin, width), new_rows(TallyRow, width)
            choices = np.empty((width, span[2] - span[0]), dtype=np.uint8)
            count = frontiers.join_runs(table, *span, weights, in_turn, *left, *right, bins, tallies, choices)
            return _Run(tallies[:count], choices[:count])

        def search(start: int, end: int, sides: list[tuple[int, _Run, _Run]]) -> _Run:
            if sides:
                middle, left, right = sides[0]
                return join((start, middle, end), left, right, self._width)
            run = self._link(table, start)
            for link in range(start + 1, end):
                # The last candidates need no thinning, as nothing is built on them.
                width = sys.maxsize if start == 0 and link == self._length - 1 else self._width
                run = join((start, link, link + 1), run, self._link(table, link), width)
            return run

        return self.cache.whole_path(weights, _splits, search)

    def _link(self, table: Table, link: int) -> _Run:
        options = self._options
        allowed = self._allowed if options.policy == "all" else heuristic.link_choices(table[link], options)
        tallies, choices = new_rows(TallyRow, len(allowed)), np.empty((len(allowed), 1), dtype=np.uint8)
        count = frontiers.link_frontier(
            table, link, allowed, options.min_link_fidelity, self._length > _BLOCK, tallies, choices
        )
        return _Run(tallies[:count], choices[:count])


def _splits(start: int, end: int) -> Sequence[int]:
    return ((start + end) // 2,) if end - start > _BLOCK else ()


def _objective_keys(rows: Tallies, objective: Objective) -> tuple[Floats, Floats]:
    time, cost = np.log(rows["time_s"]), np.log(rows["raw_pairs"])
    if objective == "pareto":
        return time, cost
    if objective in ("time", "cost"):
        expense = time + _TIE * cost if objective == "time" else cost + _TIE * time
    else:
        expense = time - rows["log_success"]
    if objective == "secret_key":
        with np.errstate(divide="ignore"):
            expense -= np.log(rows["secret_fraction"])
    return expense, np.zeros(len(rows))


class _Finalists:
    """Each whole-path candidate with each ending, rated by its bound until its exact figures are needed."""

    def __init__(self, table: Table, run: _Run, endings: Indices, options: PlannerOptions) -> None:
        self._table, self._options, self._choices = table, options, run.choices
        self._endings = np.tile(endings, len(run.choices))
        self._endings_each = len(endings)
        self._rows = finish_tallies(
            table, picked(run.tallies, np.arange(len(self._endings)) // len(endings)), self._endings
        )
        self._exact: NDArray[np.bool_] = np.full(len(self._rows), options.generation_time != "expected_max")

    def undominated(self, keys: Keys) -> list[int]:
        first, second = keys(self._rows)
        open_rows = np.flatnonzero(first < math.inf)
        open_rows = open_rows[np.argsort(first[open_rows], kind="stable")]
        found = np.empty(0, dtype=np.int64)
        size = 1
        while len(open_rows):
            batch, open_rows, size = open_rows[:size], open_rows[size:], size + size // 2 + 1
            self._rate_exactly(batch[~self._exact[batch]])
            first[batch], second[batch] = keys(picked(self._rows, batch))
            found = np.concatenate((found, batch[first[batch] < math.inf]))
            if len(found):
                found = found[undominated(first[found], second[found])]
                rival = np.searchsorted(first[found], first[open_rows], side="right") - 1
                open_rows = open_rows[(rival < 0) | (second[open_rows] < second[found][rival])]
        kept: list[int] = found.tolist()
        return kept

    def alternative(self, row: int, route: Route, target: float) -> Alternative:
        steps = chain_steps(
            route, self._choices[row // self._endings_each].tolist(), int(self._endings[row]), paper=True
        )
        return Alternative(
            steps, prediction(self._table, paper_figures(self._rows, row, self._options), target)
        )

    def _rate_exactly(self, rows: Indices) -> None:
        if len(rows):
            tallies = tally_choices(self._table, self._choices[rows // self._endings_each], "expected_max")
            self._rows[rows] = finish_tallies(self._table, tallies, self._endings[rows])
            self._exact[rows] = True
