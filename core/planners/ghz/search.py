"""Picks one point of each arm's frontier, and the number of passes, for the highest goodput.

The solutions of a knapsack problem, and then the neighbours of the best, are ranked on a coarse lattice, and
the leaders are judged on the fine one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.pairs import Pairs
from apcd.core.models.ghz.star import Star
from apcd.core.models.ghz.times import COARSE, FINE, Lattice
from apcd.core.planners.ghz.knapsack import Picks, best_mixes, promising_picks

_FINALISTS = 2  # For each error below. The fine lattice has 33 times the points.
_COARSE_ERRORS = (0.0, 0.001, 0.004)  # In fidelity: by how much the coarse lattice may underrate a rival.
_POLISH_ROUNDS = 4  # A bound on the time. The polish ends at the first round that gains nothing.
_REACH = 4  # Places along a frontier. The knapsack's answer is already near the best.
_POLISH_BUDGET = 1024  # A round of polish costs reach × arms².
_INFEASIBLE = -1e6  # Far below the logarithm of any rate.


class Choice(NamedTuple):
    merit: float
    """Any choice that meets the target outranks any that misses it."""
    passes: int
    picks: tuple[int, ...]


class ArmSearch:
    """``frontiers`` holds each arm's options, fastest first, as ``tabulate`` gives them."""

    def __init__(self, star: Star, frontiers: Sequence[Floats], passes: range, target: float) -> None:
        self._star, self._frontiers, self._passes, self._target = star, frontiers, passes, target
        self._sizes = np.array([frontier.shape[1] for frontier in frontiers])[:, None]
        self._offsets = np.cumsum(self._sizes, axis=0) - self._sizes
        self._table = np.concatenate(frontiers, axis=1)

    def best(self) -> Choice:
        best = self._best_of(promising_picks(self._star, [Pairs(*table) for table in self._frontiers]))
        reach = min(_REACH, _POLISH_BUDGET // len(self._frontiers) ** 2)
        for _ in range(_POLISH_ROUNDS if reach else 0):
            rival = self._best_of(self._neighbours(best, reach))
            if rival.merit <= best.merit:
                break
            best = rival
        return best

    def _best_of(self, picks: Picks) -> Choice:
        picks = np.array(list(dict.fromkeys(zip(*picks.tolist(), strict=True)))).T  # Without repeats.
        fidelity, log_rate = self._evaluate(picks, COARSE)
        # Similar candidates share most of the coarse lattice's error, so measure it on the leader.
        leader = [self._merit(fidelity, log_rate).max(axis=0).argmax()]
        fidelity += self._evaluate(picks[:, leader], FINE)[0] - fidelity[:, leader]
        chosen = [*leader, fidelity.max(axis=0).argmax()]
        for error in _COARSE_ERRORS:  # A near miss may turn out to meet the target.
            hoped = self._merit(fidelity + error, log_rate).max(axis=0)
            chosen += np.argsort(-hoped, kind="stable")[:_FINALISTS].tolist()
        finalists = picks[:, np.unique(chosen)]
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

    def _neighbours(self, centre: Choice, reach: int) -> Picks:
        """Each arm moved alone along its frontier, and the mixes of those moves that promise the most."""
        here = np.array(centre.picks)[:, None]
        windows = [
            np.arange(max(pick - reach, 0), min(pick + reach + 1, size))
            for pick, size in zip(centre.picks, self._sizes.ravel(), strict=True)
        ]
        lengths = list(map(len, windows))
        singles = np.repeat(here, sum(lengths), axis=1)
        singles[np.repeat(np.arange(len(here)), lengths), np.arange(sum(lengths))] = np.concatenate(windows)
        row, ends = self._passes.index(centre.passes), np.cumsum(lengths)[:-1]
        fidelity, log_rate = (np.split(each[row], ends) for each in self._evaluate(singles, COARSE))
        mixes = best_mixes([1.0 + each.max() - each for each in log_rate], fidelity)
        return np.hstack([singles, mixes + [window[:1] for window in windows]])
