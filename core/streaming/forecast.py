"""What a streaming plan delivers: simulated on one set of values, and worked out from that for others.

The simulation tells how long the qubits of each step wait, and how much of the critical path each link is.
For other values the states are worked out anew from those waits, and the time follows each link by its share.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table
from apcd.core.physics.maps import GENERATE
from apcd.core.plans.program import FIRST, KIND, SECOND, START
from apcd.core.streaming.run import Outcome, Run
from apcd.core.streaming.simulation import mean_states
from apcd.core.streaming.stages import COLUMNS, DELIVERED, MODES, TAKER, Stages

RATE_ERROR, FIDELITY_ERROR = 0.007, 0.0003
"""The standard errors at which a prediction's run ends."""
_FEWEST_PAIRS, _FEWEST_EVENTS, _MOST_EVENTS = 1000, 150_000, 1_600_000
_SEED = 1 << 62
"""Not one that a user would give to ``apcd simulate``, which is to be an independent run."""
_NEAR = 0.05
_FORECASTS_KEPT = 8


def settled(table: Table, stages: Stages) -> Outcome:
    """The run that a prediction rests on. The same values always give the same one."""
    return _settled(table.tobytes(), stages.code.tobytes(), stages.cutoffs.tobytes())


@lru_cache(maxsize=256)
def _settled(table: bytes, code: bytes, cutoffs: bytes) -> Outcome:
    stages = Stages(np.frombuffer(code, np.int64).reshape(-1, COLUMNS), np.frombuffer(cutoffs))
    run = Run(np.frombuffer(table).reshape(-1, hw.COLUMNS), stages, _SEED, patience=_MOST_EVENTS / 12)
    run.advance(_FEWEST_EVENTS, 1 << 20)
    pairs = _FEWEST_PAIRS
    while True:
        run.advance(_MOST_EVENTS, pairs)
        outcome = run.outcome()
        is_precise = outcome.rate_error <= RATE_ERROR and outcome.fidelity_error <= FIDELITY_ERROR
        if is_precise or run.is_swamped or run.events >= _MOST_EVENTS:
            return outcome
        pairs = run.delivered * 3 // 2


def states_after(table: Table, stages: Stages, aged_s: Table) -> tuple[Table, Table]:
    """Each step's state if its qubits wait so long, and the tries of it that a delivered pair takes."""
    states, tries = np.empty((len(aged_s), 4)), np.empty(len(aged_s))
    mean_states(table, hw.idealised(table, memory=True), stages.code, aged_s, states, tries)
    return states, tries


class Figures(NamedTuple):
    """Of one step."""

    state: Table
    seconds: float
    sd_s: float | None
    raw_pairs: float


class Forecast:
    def __init__(self, table: Table, stages: Stages) -> None:
        self.outcome = outcome = settled(table, stages)
        self._table, self._stages = table.copy(), stages
        generators = np.flatnonzero(stages.code[:, KIND] == GENERATE)
        self._generators = generators[np.argsort(stages.code[generators, START])]
        self._states, tries = states_after(table, stages, outcome.aged_s)
        self._tries = tries[self._generators]
        takers = stages.code[:, TAKER : TAKER + 2]
        self._is_cut = (stages.cutoffs[takers] < math.inf) & (takers != DELIVERED)
        raw_s = table[:, hw.ATTEMPT_S] / table[:, hw.ATTEMPT_SUCCESS] / stages.code[self._generators, MODES]
        self.usage = np.minimum(outcome.made[self._generators] * raw_s / outcome.seconds, 1.0)
        """The part of each link's raw rate that the plan takes."""

    def is_near(self, table: Table) -> bool:
        """Whether ``last`` is about as good on these values as a new simulation."""
        return bool(np.abs(np.log(self._changes(table)[0])).max() <= _NEAR)

    def last(self, table: Table) -> Figures:
        return self._figures(table)[0]

    def each_step(self, table: Table) -> list[Figures]:
        last, states = self._figures(table)
        code, made = self._stages.code.tolist(), self.outcome.made.tolist()
        raw: list[float] = []
        for step, row in enumerate(code):
            sources = () if row[KIND] == GENERATE else {row[FIRST], row[SECOND]}
            raw.append(sum(raw[source] for source in sources) if sources else made[step])
        for step in reversed(range(len(code))):  # A swap that news passes through is counted with its group.
            for source in () if code[step][KIND] == GENERATE else (code[step][FIRST], code[step][SECOND]):
                made[source] = made[source] or made[step]
        counts = [max(count, 1e-9) for count in made[:-1]]
        earlier = zip(states, counts, raw, strict=False)
        return [*(Figures(state, last.seconds / n, None, used / n) for state, n, used in earlier), last]

    def _changes(self, table: Table) -> tuple[Table, Table]:
        """The factors on each link's time, and on the raw pairs that are taken from it."""
        tries = states_after(table, self._stages, self.outcome.aged_s)[1][self._generators]
        factors = np.nan_to_num(tries / self._tries, nan=1.0, posinf=1e100)
        was, now = self._table[:, hw.ATTEMPT_S : hw.ATTEMPT_SUCCESS + 1], table
        return factors * now[:, hw.ATTEMPT_S] / was[:, 0], factors * now[:, hw.ATTEMPT_SUCCESS] / was[:, 1]

    def _figures(self, table: Table) -> tuple[Figures, Table]:
        outcome, (times, pairs) = self.outcome, self._changes(table)
        # What is not a link's share is news and gates, which are needed as often as pairs are.
        rest = float(pairs.mean()) - 1.0
        along_path = 1.0 + rest + float(outcome.link_shares @ (times - 1.0 - rest))
        slower = max(along_path, float((self.usage * times).max()))
        aged_s = np.where(self._is_cut, outcome.aged_s, outcome.aged_s * slower)
        states = states_after(table, self._stages, aged_s)[0]
        state = np.array(outcome.state) + (states[-1] - self._states[-1])
        raw_pairs = max(float(outcome.made[self._generators] @ pairs), 1.0)
        return Figures(state, outcome.seconds * slower, outcome.sd_s * slower, raw_pairs), states


class Forecasts:
    """Of one plan. It is simulated again when the values have moved far, unless it is pinned."""

    def __init__(self, stages: Stages) -> None:
        self._stages, self._is_pinned = stages, False
        self._known: list[Forecast] = []

    def pin(self, table: Table) -> Forecast:
        self._known, self._is_pinned = [Forecast(table, self._stages)], True
        return self._known[0]

    def on(self, table: Table) -> Forecast:
        found = next((each for each in self._known if self._is_pinned or each.is_near(table)), None)
        found = found or Forecast(table, self._stages)
        self._known = [found, *(each for each in self._known if each is not found)][:_FORECASTS_KEPT]
        return found
