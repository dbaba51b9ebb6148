"""The grid behind the models' interface."""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from apcd.core.kernels.jit import brief_kernel
from apcd.core.kernels.records import Floats, Indices, Rows, new_rows
from apcd.core.models.figures import Figures, prediction
from apcd.core.models.forecast import Forecast, Formula
from apcd.core.models.grid.estimate import estimate_plan
from apcd.core.models.grid.evaluation import evaluate, figures_of
from apcd.core.models.grid.pairs import PairRow
from apcd.core.models.model import Links
from apcd.core.models.path import PathModel
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import Encoded, Line, encode
from apcd.protocol.plans.circuits import CIRCUITS
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.tree import Tree

# A forecast serves while no step's error or time has moved by this fraction. Its own error is then at most
# this part of the plan's error times that move, beside the grid's noise. The tests hold it to both.
_REACH, _ERROR_PER_MOVE, _GRID_NOISE = 0.05, 0.1, 2e-5
_FEW_CUTOFFS = 4  # The chance to beat each is only estimated, so more of them shorten the reach.


class GridModel(PathModel):
    def __init__(self, route: Route, tree: Tree, options: PlannerOptions) -> None:
        super().__init__(route, tree, options)
        self.encoded = encode(tree)
        self._steps = np.flatnonzero(self.encoded.lines["circuit"] < len(CIRCUITS))  # Checks are no steps.
        self._is_multiplexed = max(tree.modes.values()) > 1
        self._forecast: Forecast | None = None
        cutoffs = sum(step.cutoff_s is not None for step in tree.steps)
        self._reach = _REACH * _FEW_CUTOFFS / max(cutoffs, _FEW_CUTOFFS)

    def table(self, links: Sequence[Link]) -> Table:
        return super().table(
            [link.multiplexed(self.tree.modes[link.name]) for link in links]
            if self._is_multiplexed
            else links
        )

    def figures(self, table: Table) -> Figures:
        return figures_of(evaluate(table, self.encoded))

    def _with_passes(self, table: Table) -> tuple[Figures, list[float]]:
        delivered = evaluate(table, self.encoded)
        return figures_of(delivered), delivered["passes"][self._steps].tolist()

    def each_step(self, links: Sequence[Link]) -> list[Prediction]:
        delivered = evaluate(table := self.table(links), self.encoded)
        return [prediction(table, figures_of(delivered, step), 0.0) for step in self._steps.tolist()]

    def ages_s(self, table: Table) -> tuple[float, float]:
        """Roughly, those of a delivered pair's qubits. They are 0 where decay is exponential."""
        pairs = new_rows(PairRow, len(self.encoded.lines))
        _estimate(table, *self.encoded, pairs, pairs, np.empty(len(pairs), np.int64))
        return pairs.item(-1)[-2:]

    def glance(self, plan: Plan, links: Links, *fidelities: float) -> Plan:
        own = self.route.with_values(links).links
        if self._lacking or plan.objective == "secret_key" or not all(link.is_usable for link in own):
            return self.assess(plan, links)
        table = self.table(own)
        if self._forecast:
            figures, moved = self._forecast.on(table)
            fidelity = figures.state[0]
            error = _GRID_NOISE + _ERROR_PER_MOVE * moved * (1.0 - fidelity)
            is_clear = all(abs(fidelity - other) > error for other in fidelities)
            if moved <= self._reach and fidelity - error >= plan.target_fidelity and is_clear:
                predicted = prediction(table, figures, plan.target_fidelity)
                return structs.replace(
                    plan, feasible=True, reason=None, predicted=predicted, share=1.0, frontier=()
                )
        actual = self.assess(plan, links)
        exact = actual.predicted
        figures = Figures(
            exact.bell, exact.makespan_s or 0.0, exact.raw_pairs, exact.makespan_sd_s, exact.makespan_skew
        )
        self._forecast = Forecast(table, figures, estimated(table, self.encoded)) if actual.feasible else None
        return actual


def estimated(table: Table, encoded: Encoded) -> Formula:
    """The search's quick estimate as a formula, which starts from these values."""
    before, now = (new_rows(PairRow, len(encoded.lines)) for _ in range(2))
    spoilt = np.empty(len(now), np.int64)

    def formula(table: Table, pairs: Rows[PairRow] = now) -> tuple[Figures, float]:
        moved = _estimate(table, *encoded, before, pairs, spoilt)
        state, raw_pairs, seconds, *_ = pairs.item(-1)
        return Figures(state, seconds, raw_pairs), moved

    formula(table, before)
    return formula


@brief_kernel
def _estimate(
    table: Table,
    lines: Rows[Line],
    settings: Floats,
    before: Rows[PairRow],
    now: Rows[PairRow],
    spoilt: Indices,
) -> float:
    estimate_plan(table, lines, settings, -1, now, now, spoilt)
    moved = 0.0
    for i in range(len(now)):
        old, new = before[i].state, now[i].state
        errors = abs(new.x - old.x) + abs(new.y - old.y) + abs(new.z - old.z)
        moved = max(moved, errors / (1.0 - old.fidelity + 1e-9), abs(now[i].mean_s / before[i].mean_s - 1.0))
    return moved
