"""What a streaming plan delivers: simulated on one set of values, and worked out from that for others.

The simulation tells how long the qubits of each step wait, and how much of the critical path each link is.
For other values the states are worked out anew from those waits, and the time follows each link by its share.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.jit import kernel
from apcd.core.kernels.primitives import bell, get, put
from apcd.core.kernels.records import Floats
from apcd.core.models.figures import Figures, prediction
from apcd.core.models.forecast import Forecast
from apcd.core.models.model import Links
from apcd.core.models.path import PathModel
from apcd.core.models.stream.run import settled
from apcd.core.models.stream.stages import DELIVERED, Stages, encode_stages
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table, at_ends, copied, idealised
from apcd.core.physics.lines import GENERATE, PURIFY
from apcd.core.physics.operations import apply, operation
from apcd.protocol.plans import maps
from apcd.protocol.plans.plan import Prediction
from apcd.protocol.plans.tree import Tree

_REACH = 0.05
"""While no link's time has moved by this fraction, a forecast is about as good as a new simulation."""
_SAME_TIME = 0.01
"""A message or a gate that is slower by this fraction moves the figures by about a run's own error."""
_RUNS_KEPT = 8
"""Enough for the few sets of values that a search for a cautious plan goes back and forth between."""


class Means(NamedTuple):
    """For each step."""

    states: Floats
    tries: Floats
    """Those that a delivered pair takes."""
    passes: Floats
    """The chance that a try succeeds."""


class StreamModel(PathModel):
    """It simulates again when the values have moved far, unless it is pinned."""

    def __init__(self, route: Route, tree: Tree, options: PlannerOptions) -> None:
        self.stages = encode_stages(tree)
        super().__init__(route, tree, options)
        self._runs: list[_Simulated] = []
        self._reach = _REACH

    def pin(self, links: Links) -> None:
        self._runs, self._reach = (
            [_Simulated(self.table(self.route.with_values(links).links), self.stages)],
            math.inf,
        )

    def figures(self, table: Table) -> Figures:
        """The run that they rest on becomes the first."""
        for place, run in enumerate(self._runs):
            figures, moved = run.forecast.on(table)
            if self._reach == math.inf or (not moved > self._reach and run.has_times_of(table)):
                self._runs.insert(0, self._runs.pop(place))
                return figures
        self._runs = [_Simulated(table, self.stages), *self._runs][:_RUNS_KEPT]
        return self._runs[0].forecast.on(table)[0]

    def _with_passes(self, table: Table) -> tuple[Figures, list[float]]:
        figures, run = self.figures(table), self._runs[0]
        return figures, np.clip(run.states(table)[0].passes + run.passes_missed, 0.0, 1.0).tolist()

    def each_step(self, links: Sequence[Link]) -> list[Prediction]:
        last = self.figures(table := self.table(links))
        made, states = self._runs[0].outcome.made.tolist(), self._runs[0].states(table)[0].states.tolist()
        raw: list[float] = []
        for index, step in enumerate(self.tree.steps):
            raw.append(sum(raw[source] for source in set(step.inputs)) if step.inputs else made[index])
        for branch in reversed(self.tree.branches):  # A swap that news passes through counts with its group.
            for source in branch.step.inputs:
                made[source] = made[source] or made[branch.index]
        earlier = zip(states, (max(count, 1e-9) for count in made[:-1]), raw, strict=False)
        each = [*(Figures(state, last.seconds / count, used / count) for state, count, used in earlier), last]
        return [prediction(table, figures, 0.0) for figures in each]

    def delays(self, links: Sequence[Link]) -> tuple[float, float, float]:
        outcome = settled(self.table(links), self.stages)
        attempts = float(outcome.link_shares.sum())
        return attempts, max(1.0 - attempts - outcome.gate_share, 0.0), outcome.gate_share


class _Simulated:
    """One run, and the formula that it gives for other values."""

    def __init__(self, table: Table, stages: Stages) -> None:
        self.outcome = outcome = settled(table, stages)
        self._table, self._stages, self._times = copied(table), stages, _node_times(table)
        lines, takers = stages["line"], stages["ends"]["taker"]
        raw = np.flatnonzero(lines["kind"] == GENERATE)
        self._raw = raw = raw[np.argsort(lines["start"][raw])]
        self._tries = states_after(table, stages, outcome.aged_s).tries[raw]
        self._is_cut = (stages["cutoff_s"][takers] < math.inf) & (takers != DELIVERED)
        self._raw_s = _raw_s(table)
        used = np.sqrt(outcome.made[raw] * self._tries * table["attempt_success"])
        self._usage = np.minimum(used * self._raw_s / stages["modes"][raw] / outcome.seconds, 1.0)
        """The part of each link's raw rate that the plan needs. Pairs that are dropped count in part."""
        means, _, raw_pairs, _ = self.states(table)
        self.passes_missed = np.nan_to_num(outcome.passes - means.passes)
        """What the formula misses, since waits that vary do less harm than their mean."""
        exact = Figures(outcome.state, outcome.seconds, raw_pairs, outcome.sd_s)
        self.forecast = Forecast(table, exact, self._formula)

    def has_times_of(self, table: Table) -> bool:
        """Those of messages and gates, which the formula does not follow."""
        return bool((abs(_node_times(table) - self._times) <= _SAME_TIME * self._times).all())

    def states(self, table: Table) -> tuple[Means, float, float, float]:
        """Each step's means, the factor on the time, the raw pairs, and how far a link's time has moved."""
        outcome, was = self.outcome, self._table
        tries = states_after(table, self._stages, outcome.aged_s).tries[self._raw]
        factors = np.nan_to_num(tries / self._tries, nan=1.0, posinf=1e100)
        pairs = factors * table["attempt_success"] / was["attempt_success"]
        times = np.nan_to_num(pairs * _raw_s(table) / self._raw_s, nan=1e100, posinf=1e100)
        # What is not a link's share is news and gates, which are needed as often as pairs are.
        rest = float(pairs.mean()) - 1.0
        along_path = 1.0 + rest + float(outcome.link_shares @ (times - 1.0 - rest))
        slower = max(along_path, float((self._usage * times).max()))
        aged_s = np.where(self._is_cut, outcome.aged_s, outcome.aged_s * slower)
        return (
            states_after(table, self._stages, aged_s),
            slower,
            max(float(outcome.made[self._raw] @ pairs), 1.0),
            float(np.abs(np.log(times)).max()),
        )

    def _formula(self, table: Table) -> tuple[Figures, float]:
        means, slower, raw_pairs, moved = self.states(table)
        return Figures(means.states[-1].tolist(), slower, raw_pairs), moved


def _raw_s(table: Table) -> Floats:
    return np.asarray(table["attempt_s"] / table["attempt_success"] + at_ends(table, "store_s").max(axis=1))


def _node_times(table: Table) -> Floats:
    return np.array([at_ends(table, field) for field in ("delay_s", "round_s", "swap_s", "store_s")])


def states_after(table: Table, stages: Stages, aged_s: Floats) -> Means:
    """If each step's qubits wait so long."""
    means = Means(np.empty((len(aged_s), 4)), *np.empty((2, len(aged_s))))
    _mean_states(table, idealised(table, memory=True), stages, aged_s, *means)
    return means


@kernel
def _mean_states(
    table: Table,
    ageless: Table,
    stages: Stages,
    aged_s: Floats,
    states: Floats,
    needs: Floats,
    passes: Floats,
) -> None:
    for step in range(len(stages)):
        line = stages[step].line
        if line.kind == GENERATE:
            state, passes[step] = bell(table[line.start].state), table[line.start].attempt_success
        else:
            op = operation(ageless, line.kind, line.circuit, line.start, line.middle, line.end, 0, 0.0)
            state, passes[step] = apply(
                op, get(states, line.first), get(states, line.second), (1.0, 1.0), 0.0
            )
        left, right = table[line.start].left, table[line.end - 1].right
        parity = aged_s[step, 0] * left.parity_hz + aged_s[step, 1] * right.parity_hz
        phase = aged_s[step, 0] * left.phase_hz + aged_s[step, 1] * right.phase_hz
        put(states, step, maps.decohere(state, math.exp(-parity), math.exp(-phase)))
    needs[-1] = 1.0 / passes[-1]
    for step in range(len(stages) - 1, -1, -1):
        line = stages[step].line
        if line.kind == PURIFY:
            needs[line.first] = 2.0 * needs[step] / passes[line.first]
        elif line.kind != GENERATE:
            for source in (line.first, line.second):
                needs[source] = needs[step] / passes[source]
