"""One run of the simulation: its arrays, its warm-up, and what it has shown."""

import math
from typing import NamedTuple

import numpy as np

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Table
from apcd.core.streaming import simulation as sim
from apcd.core.streaming.stages import QUBITS, Stages
from apcd.core.streaming.work import LOGGED, SCHEDULED, new_work

BATCHES = 24
"""Pairs that follow each other are not independent, so standard errors come from the means of batches."""
_LEAST_WARM_UP, _MOST_WARM_UP = 16, 2048


class Outcome(NamedTuple):
    events: int
    seconds: float
    """From one pair to the next, on average. It is infinite if there were fewer than ``BATCHES``."""
    sd_s: float
    state: Bell
    rate_error: float
    """The standard error, as a fraction."""
    fidelity_error: float
    made: Table
    """For each delivered pair, the pairs that each step made. A swap that news passes through has none."""
    aged_s: Table
    """For each step and end, the mean wait of the qubits that are used there."""
    link_shares: Table
    """The part of the critical path that is spent on each link's attempts."""
    gate_share: float


class Run:
    def __init__(self, table: Table, stages: Stages, seed: int, patience: float = math.inf) -> None:
        """Buffers start empty, so the first pairs are left out. ``patience`` events end that warm-up."""
        self._work, self._steps, self._seed = new_work(table, stages), len(stages.code), seed % 2**63
        self._ageless = hw.idealised(table, memory=True)
        # Between equal links a buffer fills like a random walk.
        most_qubits = int(stages.code[:, QUBITS : QUBITS + 2].max())
        self._warm_up, self._patience = min(_LEAST_WARM_UP + 2 * most_qubits**2, _MOST_WARM_UP), patience
        self._path_s = np.zeros((self._steps, 8))
        self._bursts = [np.zeros((1, 5))]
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
                self._work.step_numbers[: self._steps, sim.MADE :] = self._path_s[:] = 0.0
                self._is_warm = True

    def _burst(self, pairs: int, until: float) -> Table:
        work, events = self._work, math.ceil(min(until - self.events, LOGGED))
        count = sim.advance(work, self._ageless, self._steps, self._seed, pairs, events, self._path_s)
        if count < 0:
            self.is_swamped, self._bursts = True, [np.zeros((1, 5))]
            return np.empty((0, 5))
        self.events = int(work.counts[SCHEDULED])
        return np.array(work.delivered[:count])

    def pairs(self) -> tuple[Table, Table]:
        """The Bell weights of each, and the seconds since the one before."""
        rows = np.concatenate(self._bursts)
        self._bursts = [rows]
        return rows[1:, :4], np.diff(rows[:, 4])

    def outcome(self) -> Outcome:
        sums, (states, seconds) = np.array(self._work.step_numbers[: self._steps]), self.pairs()
        if len(seconds) < BATCHES or not seconds.any():
            states, seconds, errors = np.full((1, 4), 0.25), np.zeros(1), (math.inf, math.inf)
        else:
            errors = (standard_error(seconds) / float(seconds.mean()), standard_error(states[:, 0]))
        a, b, c, d = states.mean(axis=0).tolist()
        path = self._path_s / (self._path_s.sum() or 1.0)
        # News of a round takes its gates' time and then light's.
        gate_s, light_s = sums[:, sim.GATE_S], sums[:, sim.LIGHT_S]
        rounds = path[:, [sim.PURIFIED, sim.SPOILT]].sum(axis=1) @ (gate_s / (gate_s + light_s + 1e-300))
        return Outcome(
            self.events,
            float(seconds.mean()) or math.inf,
            float(seconds.std()),
            (a, b, c, d),
            *errors,
            sums[:, sim.MADE] / len(seconds),
            sums[:, sim.AGED_S : sim.AGED_S + 2] / np.maximum(sums[:, sim.USED : sim.USED + 2], 1.0),
            path[: len(self._ageless), sim.HERALD],
            float(rounds + path[:, [sim.SWAPPED, sim.RELEASE]].sum()),
        )


def standard_error(values: Table) -> float:
    """Of the mean."""
    batches = min(BATCHES, len(values))
    means = values[: len(values) // batches * batches].reshape(batches, -1).mean(axis=1)
    return float(means.std(ddof=1)) / math.sqrt(batches)
