"""One run of the simulation: its arrays, its warm-up, and what it has shown."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats, view_of
from apcd.core.models.stream import simulation as sim
from apcd.core.models.stream.events import KINDS
from apcd.core.models.stream.stages import Stage, Stages
from apcd.core.models.stream.state import LOGGED, new_state
from apcd.core.physics.hardware import LinkRow, Table, idealised
from apcd.protocol.plans.maps import Bell

BATCHES = 24
"""Pairs that follow each other are not independent, so standard errors come from the means of batches."""
_LEAST_WARM_UP, _MOST_WARM_UP = 16, 2048
"""In pairs. The most suits buffers of 32 qubits."""

RATE_ERROR, FIDELITY_ERROR = 0.007, 0.0003
"""The standard errors at which a prediction's run ends."""
_FEWEST_PAIRS, _FEWEST_EVENTS, MOST_EVENTS = 1000, 150_000, 1_600_000
"""The fewest make those errors believable, and the most take about a tenth of a second."""
_SEED = 1 << 62
"""Not one that a user would give to ``apcd simulate``, which is to be an independent run."""


class Outcome(NamedTuple):
    events: int
    seconds: float
    """From one pair to the next, on average. It is infinite if there were fewer than ``BATCHES``."""
    sd_s: float
    state: Bell
    rate_error: float
    """The standard error, as a fraction."""
    fidelity_error: float
    made: Floats
    """For each delivered pair, the pairs that each step made. A swap that news passes through has none."""
    passes: Floats
    """For each step, the mean chance of its rounds. It is NaN if there were none."""
    aged_s: Floats
    """For each step and end, the mean wait of the qubits that are used there."""
    link_shares: Floats
    """The part of the critical path that is spent on each link's attempts."""
    gate_share: float


class Run:
    def __init__(self, table: Table, stages: Stages, seed: int, patience: float = math.inf) -> None:
        """Buffers start empty, so the first pairs are left out. ``patience`` events end that warm-up."""
        self._state, self._seed = new_state(table, stages), seed % 2**63
        self._steps = self._state["steps"][0, : len(stages)]
        self._ageless = idealised(table, memory=True)
        # Between equal links a buffer fills like a random walk.
        most_qubits = int(stages["ends"]["qubits"].max())
        self._warm_up, self._patience = min(_LEAST_WARM_UP + 2 * most_qubits**2, _MOST_WARM_UP), patience
        self._path_s = np.zeros((len(stages), KINDS))
        self._bursts = [np.zeros((1, 6))]
        self._is_warm = self.is_swamped = False
        """Tiny cut-offs can put more messages under way than there is room for. It then has no pairs."""
        self.delivered = self.events = 0

    def advance(self, events: float, pairs: int) -> None:
        """Go on until it has handled about so many events in all, or has so many pairs after its warm-up."""
        while not self.is_swamped and self.events < events and (self.delivered < pairs or not self._is_warm):
            if self._is_warm:
                burst = self._burst(pairs - self.delivered, events)
                self._bursts.append(burst)
                self.delivered += len(burst)
                continue
            late = self.events >= self._patience
            if len(burst := self._burst(1 if late else self._warm_up, events if late else self._patience)):
                self._bursts, self._warm_up = [burst[-1:]], self._warm_up - len(burst)
            if (self._warm_up <= 0 or self.events >= self._patience) and self._bursts[0].any():
                sides = self._steps["sides"]
                self._steps["made"] = sides["aged_s"] = sides["used"] = self._path_s[:] = 0
                self._steps["rounds"] = self._steps["passes"] = self._steps["expected"] = 0
                self._is_warm = True

    def _burst(self, pairs: int, until: float) -> Floats:
        state, events = self._state, math.ceil(min(until - self.events, LOGGED))
        count = sim.advance(state, self._ageless, len(self._steps), self._seed, pairs, events, self._path_s)
        if count < 0:
            self.is_swamped, self._bursts = True, [np.zeros((1, 6))]
            return np.empty((0, 6))
        self.events = int(state["scheduled"][0])
        # Its Bell weights and its two times make a row.
        return np.array(state["delivered"][0, :count].view(np.float64)).reshape(count, 6)

    def pairs(self) -> tuple[Floats, Floats]:
        """The Bell weights of each, and the seconds since the one before."""
        rows = np.concatenate(self._bursts)
        self._bursts = [rows]
        return rows[1:, :4], np.diff(rows[:, 4])

    def outcome(self) -> Outcome:
        sums, (states, seconds) = self._steps, self.pairs()
        if len(seconds) < BATCHES or not seconds.any():
            states, seconds = np.full((1, 4), 0.25), np.zeros(1)
            mean_s, state, errors = math.inf, states[0], (math.inf, math.inf)
        else:
            lost_s = np.diff(self._bursts[0][:, 5])
            # Bad luck also ages the pairs that wait, by as much as the batches show.
            luck, weights = _batches(lost_s), _batches(states)
            spread = luck - luck.mean()
            slopes = spread @ weights / (spread @ spread + 1e-300)
            mean_s, state = float((seconds - lost_s).mean()), states.mean(axis=0) - slopes * lost_s.mean()
            errors = (
                standard_error(seconds - lost_s) / mean_s,
                standard_error(weights[:, 0] - slopes[0] * luck),
            )
        a, b, c, d = state.clip(0.0, 1.0).tolist()
        path = self._path_s / (self._path_s.sum() or 1.0)
        # News of a round takes its gates' time and then a message's.
        gate_s, news_s = sums["gate_s"], sums["news_s"]
        rounds = path[:, [sim.PURIFIED, sim.SPOILT]].sum(axis=1) @ (gate_s / (gate_s + news_s + 1e-300))
        return Outcome(
            self.events,
            mean_s,
            float(seconds.std()),
            (a, b, c, d),
            *errors,
            sums["made"] / len(seconds),
            sums["passes"] / np.where(sums["rounds"], sums["rounds"], np.nan),
            sums["sides"]["aged_s"] / np.maximum(sums["sides"]["used"], 1),
            path[: len(self._ageless), sim.HERALD],
            float(rounds + path[:, [sim.SWAPPED, sim.RELEASE]].sum()),
        )


def _batches(values: Floats) -> Floats:
    count = min(BATCHES, len(values))
    whole = values[: len(values) // count * count]
    return np.asarray(whole.reshape(count, -1, *values.shape[1:]).mean(axis=1))


def standard_error(values: Floats) -> float:
    """Of the mean."""
    means = _batches(values)
    return float(means.std(ddof=1)) / math.sqrt(len(means))


def settled(table: Table, stages: Stages) -> Outcome:
    """The run that a prediction rests on. The same values always give the same one."""
    return _settled(table.tobytes(), stages.tobytes())


@lru_cache(maxsize=256)
def _settled(table: bytes, stages: bytes) -> Outcome:
    run = Run(view_of(LinkRow, table), view_of(Stage, stages), _SEED, patience=MOST_EVENTS / 12)
    run.advance(_FEWEST_EVENTS, 1 << 20)
    pairs = _FEWEST_PAIRS
    while True:
        run.advance(MOST_EVENTS, pairs)
        outcome = run.outcome()
        is_precise = outcome.rate_error <= RATE_ERROR and outcome.fidelity_error <= FIDELITY_ERROR
        if is_precise or run.is_swamped or run.events >= MOST_EVENTS:
            return outcome
        pairs = run.delivered * 5 // 4
