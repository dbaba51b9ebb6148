"""Picks one point of each arm's frontier, and the number of passes, for the highest goodput.

To first order the logarithm of the fidelity is a sum over the arms, and the time is close to a p-norm of
theirs. That makes a knapsack problem, solved arm by arm on a thinned Pareto frontier. Its solutions, and then
the neighbours of the best, are ranked on a coarse lattice, and the leaders are judged on the fine one.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apcd.core.ghz.fusion import Floats
from apcd.core.ghz.star import COARSE, FINE, Lattice, Pairs, Star

Picks = NDArray[np.intp]
"""Indices into the arms' frontiers, of shape (arms, candidates)."""

_WIDTH = 96
_NORM = 3.0
_FINALISTS = 3
_POLISH_ROUNDS = 4
_NEIGHBOUR_BUDGET = 2048  # Arms × candidates.
_INFEASIBLE = -1e6


class Choice(NamedTuple):
    merit: float
    """Any choice that meets the target outranks any that misses it."""
    passes: int
    picks: tuple[int, ...]


class _Partial(NamedTuple):
    cost: Floats
    value: Floats
    picks: Picks


class ArmSearch:
    """``frontiers`` holds each arm's options, fastest first, as ``tabulate`` gives them."""

    def __init__(self, star: Star, frontiers: Sequence[Floats], passes: range, target: float) -> None:
        self._star, self._frontiers, self._passes, self._target = star, frontiers, passes, target
        self._sizes = np.array([frontier.shape[1] for frontier in frontiers])[:, None]
        self._offsets = np.cumsum(self._sizes, axis=0) - self._sizes
        self._table = np.concatenate(frontiers, axis=1)

    def best(self) -> Choice:
        best = self._best_of(self._knapsack())
        for _ in range(_POLISH_ROUNDS):
            rival = self._best_of(self._neighbours(best.picks))
            if rival.merit <= best.merit:
                break
            best = rival
        return best

    def _best_of(self, picks: Picks) -> Choice:
        fidelity, log_rate = self._evaluate(picks, COARSE)
        # Similar candidates share most of the coarse lattice's error, so measure it on the leader.
        leader = [self._merit(fidelity, log_rate).max(axis=0).argmax()]
        fidelity += self._evaluate(picks[:, leader], FINE)[0] - fidelity[:, leader]
        ranked = np.argsort(-self._merit(fidelity, log_rate).max(axis=0), kind="stable")
        finalists = picks[:, np.unique([*leader, *ranked[:_FINALISTS], fidelity.max(axis=0).argmax()])]
        merit = self._merit(*self._evaluate(finalists, FINE))
        row, column = np.unravel_index(merit.argmax(), merit.shape)
        return Choice(float(merit[row, column]), self._passes[row], tuple(finalists[:, column].tolist()))

    def _evaluate(self, picks: Picks, lattice: Lattice) -> tuple[Floats, Floats]:
        pairs = Pairs(*self._table[:, self._offsets + picks])
        outcome = self._star.evaluate(pairs, self._passes[-1], lattice)
        return outcome.fidelity[self._passes[0] :], outcome.log_rate[self._passes[0] :]

    def _merit(self, fidelity: Floats, log_rate: Floats) -> Floats:
        return np.where(
            fidelity >= self._target, np.maximum(log_rate, _INFEASIBLE / 2), _INFEASIBLE + fidelity
        )

    def _knapsack(self) -> Picks:
        lanes: dict[int, list[int]] = {}
        for arm, earlier in enumerate(self._star.after):
            lanes[arm] = [*(lanes.pop(earlier) if earlier is not None else ()), arm]
        partials = [reduce(_combine, map(self._single, lane)) for lane in lanes.values()]
        if not self._star.paper:
            unit = max(partial.cost[0] for partial in partials)
            partials = [part._replace(cost=np.minimum(part.cost / unit, 1e30) ** _NORM) for part in partials]
        order = [arm for lane in lanes.values() for arm in lane]
        return reduce(_combine, partials).picks[np.argsort(order)]

    def _single(self, arm: int) -> _Partial:
        pairs = Pairs(*self._frontiers[arm])
        # Time spent making a pair is time that it does not spend waiting.
        parity_hz, phase_hz = self._star.pair_decay_hz[:, arm]
        value = np.log(np.maximum(pairs.fidelity, 1e-9)) + (parity_hz / 4.0 + phase_hz / 2.0) * pairs.mean_s
        cost = pairs.mean_s
        if self._star.paper:
            cost = np.log(pairs.mean_s) / len(self._frontiers) - pairs.log_success
            cost += 1.0 - cost.min()
        return _Partial(cost, value, np.arange(len(cost))[None, :])

    def _neighbours(self, picks: tuple[int, ...]) -> Picks:
        """One arm moved a few points along its frontier, or one moved up and another down."""
        arms = len(picks)
        unit = np.eye(arms, dtype=np.intp)
        moves = [unit * step for step in (-1, 1, -2, 2, -3, 3, -4, 4)]
        if arms**3 <= _NEIGHBOUR_BUDGET:
            moves += [unit[:, [up]] * far - unit * near for up, (far, near) in _exchanges(arms)]
        moved = np.array(picks)[:, None] + np.concatenate([unit[:, :1] * 0, *moves], axis=1)
        valid = moved[:, ((moved >= 0) & (moved < self._sizes)).all(axis=0)]
        return valid[:, :: math.ceil(valid.size / _NEIGHBOUR_BUDGET)]


def _exchanges(arms: int) -> list[tuple[int, tuple[int, int]]]:
    reach = range(1, 4 if arms <= 4 else 2)
    return list(itertools.product(range(arms), itertools.product(reach, reach)))


def _combine(left: _Partial, right: _Partial) -> _Partial:
    cost, value = np.add.outer(left.cost, right.cost).ravel(), np.add.outer(left.value, right.value).ravel()
    order = np.argsort(cost, kind="stable")
    record = np.maximum.accumulate(value[order])
    kept = order[np.append(True, record[1:] > record[:-1])]
    if len(kept) > _WIDTH:
        marks = np.geomspace(cost[kept[0]], cost[kept[-1]], _WIDTH)
        kept = kept[np.unique(np.searchsorted(cost[kept], marks, side="right").clip(1) - 1)]
    rows, columns = np.divmod(kept, len(right.cost))
    return _Partial(cost[kept], value[kept], np.vstack([left.picks[:, rows], right.picks[:, columns]]))
