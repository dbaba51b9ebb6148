"""A Kalman filter over named variables, which also looks out for sudden changes.

Every count depends on the variables through one number, their sum by its slopes. The count updates that
number as its own law has it, and the variables follow by their covariance with it.

Beside that, each variable has the odds that it has lately jumped by each of a few sizes (Shiryaev's rule).
Time raises the odds and counts bear them out or not. Once they are high, the variables that may have jumped
are doubted by as much, so the next counts set them anew. The others keep what is known of them.
"""

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apcd.core.belief.laws import Count
from apcd.core.belief.variables import Key, Prior
from apcd.core.kernels.records import Floats, Indices

Slopes = Mapping[Key, float]

_SIZES = np.array([0.25, 1.0, 3.5, 15.0, -0.25, -1.0, -3.5, -15.0])
"""Of a jump, in units of the variable's usual one. One of them is near enough to any jump to find it."""
_ALARM_ODDS = 20.0  # With less, a steady lab has a false alarm in most days' work.
_SUSPECT_ODDS = 0.1  # Time alone seldom raises the odds so far.
_ODDS_LAST_S = 1800.0  # By then the filter has itself followed a jump that was too small to be found.
_DRIFT_PER_HOUR = 0.15  # Of a usual jump, for hardware that has shown no change.
_HASTE_PER_ALARM, _MOST_HASTE = math.log(4.0), math.log(1e5)
"""Each change that is found raises the drift's variance by a factor. These are logarithms."""
_HASTE_LASTS_S = 3 * 3600.0
_LEARNING_RATE = 1.0  # Of the haste. With more, chance alone would move it by over a factor of three.
_MOST_JOINED = 400
"""Variables, or those of some 50 links. An update takes time by the square of this."""

VARIABLE = np.dtype(
    [(name, float) for name in ("mean", "shown", "held", "haste", "trend", "jumps", *Prior._fields)]
    + [("odds", float, len(_SIZES))]
)
"""``held`` is as much of ``mean`` as the planners' links hold. It was set when the mean was ``shown``.
``haste`` is the logarithm of a factor on the drift, and ``trend`` is the sum of the latest corrections.
``jumps`` counts the sudden changes that it may have had a part in."""


def _drift(rows: np.ndarray) -> Floats:
    """The variance that an hour adds."""
    variance: Floats = (_DRIFT_PER_HOUR * rows["jump"]) ** 2 * np.exp(rows["haste"])
    return variance


def _unwatched_odds(rows: np.ndarray) -> Floats:
    odds: Floats = rows["jumps_per_hour"][:, None] / len(_SIZES) * _ODDS_LAST_S / 3600.0
    return odds


class Block:
    """Variables that are correlated. ``cov`` is replaced and never written to, so copies can share it."""

    def __init__(self, keys: Sequence[Key], rows: np.ndarray, cov: Floats, at: float) -> None:
        self.index = {key: place for place, key in enumerate(keys)}
        self.rows, self.cov, self.at = rows, cov, at
        self.is_saved = False

    def advance(self, now: float) -> None:
        if (seconds := now - self.at) > 0.0:
            rows, self.at = self.rows, now
            drift = _drift(rows) * seconds / 3600.0
            # However long it is left alone, a value is not less known than before the first count.
            self.doubt(np.minimum(drift, np.maximum(rows["sd"] ** 2 - self.cov.diagonal(), 0.0)))
            rows["haste"] *= math.exp(-seconds / _HASTE_LASTS_S)
            kept = math.exp(-seconds / _ODDS_LAST_S)
            rows["odds"] = kept * rows["odds"] + (1.0 - kept) * _unwatched_odds(rows)

    def doubt(self, variances: Floats) -> None:
        self.cov = self.cov + np.diag(variances)


class _Part(NamedTuple):
    """Where some keys are in a block, and in the list that they came in."""

    block: Block
    places: Indices
    columns: Indices


class Filter:
    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.blocks = dict.fromkeys(blocks)

    @cached_property
    def homes(self) -> dict[Key, Block]:
        return {key: block for block in self.blocks for key in block.index}

    def snapshot(self) -> "Filter":
        """For another thread."""
        copies = [copy.copy(block) for block in self.blocks]
        for block in copies:
            block.rows = block.rows.copy()
        return Filter(copies)

    def add(self, key: Key, prior: Prior, now: float) -> None:
        row = np.zeros(1, VARIABLE)
        row[list(Prior._fields)] = prior
        # It may have jumped since the config was written. The prior covers all but the largest jumps.
        row["odds"] = _unwatched_odds(row) * (np.abs(_SIZES) == _SIZES.max())
        self._replace((), Block([key], row, np.array([[prior.sd**2]]), now))

    def forget(self, keys: Collection[Key]) -> None:
        for block, places, _ in self._parts(keys):
            kept, names = np.setdiff1d(np.arange(len(block.rows)), places), list(block.index)
            rest = Block([names[i] for i in kept], block.rows[kept], block.cov[np.ix_(kept, kept)], block.at)
            self._replace([block], rest)

    def fade(self, keys: Collection[Key], kept: float) -> list[Block]:
        """With the chance ``kept`` these are as they were, and otherwise as their priors have them.

        The next counts can then undo just what was learnt, or bring it back, and need blame nothing else.
        """
        parts = self._parts(keys)
        for block, places, _ in parts:
            rows, factors, learnt = block.rows, np.ones(len(block.rows)), np.zeros(len(block.rows))
            factors[places], learnt[places] = kept, rows["mean"][places]
            rows["mean"] *= factors
            block.cov = block.cov * np.minimum.outer(factors, factors)
            block.cov, block.is_saved = block.cov + kept * (1.0 - kept) * np.outer(learnt, learnt), False
            block.doubt((1.0 - factors) * rows["sd"] ** 2)
        return [part.block for part in parts]

    def take(
        self, keys: Sequence[Key], slopes: Floats, counts: Sequence[Count], now: float
    ) -> tuple[list[Block], bool]:
        """``slopes`` has a row for each count. Returns the blocks that moved, and whether it was a jump."""
        parts = self._joined(keys, now)
        for row, count in zip(slopes, counts, strict=True):
            excess, variance, _ = self._along(parts, row)
            for block, places, columns in parts:
                steps = np.outer(row[columns] * block.rows["jump"][places], _SIZES)
                block.rows["odds"][places] *= np.exp(np.clip(count.support(excess, variance, steps), -50, 50))
            # Many counts that each multiply them must not overflow the odds.
            for block, _, _ in parts:
                np.minimum(block.rows["odds"], 1e200, out=block.rows["odds"])
        has_jumped = self._allow_for_jumps(parts)
        for row, count in zip(slopes, counts, strict=True):
            excess, variance, covariances = self._along(parts, row)
            if variance > 0.0:
                shift, left = count.update(excess, variance)
                trend = self._learn_drift(parts, row, shift / variance)
                for (block, _, _), own in zip(parts, covariances, strict=True):
                    block.rows["mean"] += own * (shift / variance)
                    block.rows["trend"] += own * ((shift - (1.0 - left / variance) * trend) / variance)
                    block.cov = block.cov - np.outer(own, own * ((variance - left) / variance**2))
        return [part.block for part in parts], has_jumped

    def estimate(self, slopes: Slopes, now: float) -> tuple[float, float]:
        """Of the sum by these slopes: what the planners' links do not hold of it, and its variance."""
        parts = self._parts(slopes, now)
        excess, variance, _ = self._along(parts, np.array(list(slopes.values())))
        return excess, variance

    def covariances(self, slopes: Slopes, now: float) -> dict[Key, float]:
        """Of that sum with the variables, jumps that are only suspected included."""
        parts, row, found = self._parts(slopes, now), np.array(list(slopes.values())), dict[Key, float]()
        odds = [np.maximum(block.rows["odds"][places] - _SUSPECT_ODDS, 0.0) for block, places, _ in parts]
        total = 1.0 + sum(one.sum() for one in odds)
        for (block, places, columns), own, its in zip(parts, self._along(parts, row)[2], odds, strict=True):
            own[places] += row[columns] * block.rows["jump"][places] ** 2 * (its @ _SIZES**2) / total
            found.update(zip(block.index, own.tolist(), strict=True))
        return found

    def _along(self, parts: list[_Part], row: Floats) -> tuple[float, float, list[Floats]]:
        excess, variance, covariances = 0.0, 0.0, []
        for block, places, columns in parts:
            slopes, rows = row[columns], block.rows
            covariances.append(slopes @ block.cov[places])
            excess += float(slopes @ (rows["mean"][places] - rows["held"][places]))
            variance += float(slopes @ covariances[-1][places])
        return excess, max(variance, 0.0), covariances

    def _learn_drift(self, parts: list[_Part], row: Floats, surprise: float) -> float:
        """A filter that lags is corrected the same way again and again. Returns the trend along the row.

        The product of the trend and the next surprise is the slope of the likelihood by the filter's gain.
        """
        trend = sum(float(row[columns] @ block.rows["trend"][places]) for block, places, columns in parts)
        drifts = [row[columns] ** 2 * _drift(block.rows[places]) for block, places, columns in parts]
        step = _LEARNING_RATE * min(max(trend * surprise, -1.0), 1.0) / (sum(map(np.sum, drifts)) or 1.0)
        for (block, places, _), drift in zip(parts, drifts, strict=True):
            block.rows["haste"][places] = np.clip(
                block.rows["haste"][places] + step * drift, 0.0, _MOST_HASTE
            )
        return trend

    def _allow_for_jumps(self, parts: list[_Part]) -> bool:
        if (total := sum(block.rows["odds"][places].sum() for block, places, _ in parts)) < _ALARM_ODDS:
            return False
        for block, places, _ in parts:
            rows, doubts = block.rows, np.zeros(len(block.rows))
            chances, jumps = rows["odds"][places] / total, rows["jump"][places]
            rows["mean"][places] += jumps * (chances @ _SIZES)
            doubts[places] = jumps**2 * (chances @ _SIZES**2)
            block.doubt(doubts)
            haste = rows["haste"][places] + _HASTE_PER_ALARM * chances.sum(axis=1)
            rows["haste"][places], rows["odds"][places] = np.minimum(haste, _MOST_HASTE), 0.0
            rows["trend"][places] = 0.0
            rows["jumps"][places] += 1
        return True

    def _parts(self, keys: Iterable[Key], now: float = -math.inf) -> list[_Part]:
        """Keys that it does not have are skipped."""
        found: dict[Block, list[tuple[int, int]]] = {}
        for column, key in enumerate(keys):
            if block := self.homes.get(key):
                found.setdefault(block, []).append((block.index[key], column))
        for block in found:
            block.advance(now)
        return [_Part(block, *np.array(pairs).T) for block, pairs in found.items()]

    def _joined(self, keys: Sequence[Key], now: float) -> list[_Part]:
        """A count correlates its variables. Between blocks that are too large to join, that is left out."""
        joined: list[Block] = []
        size = 0
        for block in sorted((part.block for part in self._parts(keys, now)), key=lambda one: len(one.rows)):
            block.is_saved = False
            if size + len(block.rows) <= _MOST_JOINED:
                joined.append(block)
                size += len(block.rows)
        if len(joined) > 1:
            cov, start = np.zeros((size, size)), 0
            for block in joined:
                end = start + len(block.rows)
                cov[start:end, start:end], start = block.cov, end
            rows = np.concatenate([block.rows for block in joined])
            self._replace(joined, Block([key for block in joined for key in block.index], rows, cov, now))
        return self._parts(keys)

    def _replace(self, old: Iterable[Block], new: Block) -> None:
        homes = self.homes
        for block in old:
            del self.blocks[block]
            for key in block.index:
                del homes[key]
        if new.index:
            self.blocks[new] = None
            homes.update(dict.fromkeys(new.index, new))
